/* A kernel for gdb to debug. Its command line chooses the scene. */
#include "asf.h"
#include "bare.h"

#define TIMER_VECTOR 0x40
#define PORT_RESET 0x64
#define UNMAPPED ((volatile unsigned *)0x40000000)

static struct {
	unsigned balance ASF_OWN_LINE;
} from = { 0x1111 }, to = { 0x2222 }, fee = { 3 };
static volatile unsigned ticks ASF_OWN_LINE, done ASF_OWN_LINE, inside ASF_OWN_LINE, looks ASF_OWN_LINE;

static void tick(struct frame *frame)
{
	(void)frame;
	ticks++;
	apic_write(APIC_EOI, 0);
}

static void start_ticking(void)
{
	set_handler(TIMER_VECTOR, tick);
	set_timer(TIMER_VECTOR, 20000);
	__asm__ volatile("sti");
}

/* Long enough for several ticks to fall due, and for the other CPUs to have many turns. */
static void dawdle(void)
{
	for (volatile unsigned i = 0; i < 50000; i++)
		;
}

static void transfer(void *unused)
{
	(void)unused;
	unsigned amount = asf_load(&fee.balance);
	asf_store(&from.balance, asf_load(&from.balance) - amount);
	dawdle();
	asf_store(&to.balance, asf_load(&to.balance) + amount);
	asf_release(&fee.balance);
}

static void snoop(void *unused)
{
	(void)unused;
	while (!done)
		looks += *(volatile unsigned *)&from.balance != 0;
}

static void spin(void *unused)
{
	(void)unused;
	asf_load(&to.balance);
	for (inside = 1;;)
		;
}

static void intrude(void *unused)
{
	(void)unused;
	while (!inside)
		pause();
	to.balance = 7;
}

static void give_up(void *unused)
{
	(void)unused;
	asf_abort(0x77);
}

static void nest(void *unused)
{
	asf_region(give_up, unused);
}

static void fault(void *unused)
{
	(void)unused;
	asf_load(UNMAPPED);
}

static void load_by_hand(void *unused)
{
	(void)unused;
	__asm__ volatile(".byte 0xf0; mov fee, %%eax" : : : "eax");
}

static void page_fault(struct frame *frame)
{
	(void)frame;
}

static void wait_for_others(void)
{
	start_on(1, snoop, NULL);
	while (!looks) {}
	start_ticking();
	while (!ticks) {}
	done = 1;
}

static void mix(void *cpu)
{
	asf_store(&to.balance, asf_load(&to.balance) * 31 + (word)cpu);
}

/* The result depends on the order of all commits. */
static void race(void *unused)
{
	(void)unused;
	for (unsigned i = 0; i < 50; i++)
		while (asf_region(mix, (void *)(word)this_cpu()))
			;
}

static bool scene(const char *name)
{
	return !strcmp(boot.command_line, name);
}

int main(void)
{
	if (scene("hostile")) {
		start_on(1, snoop, NULL);
		start_ticking();
	}
	if (scene("aborts")) {
		asf_region(nest, NULL);
		set_handler(VECTOR_PF, page_fault);
		map_page(UNMAPPED, 0, 0);
		asf_region(fault, NULL);
		start_on(1, intrude, NULL);
		asf_region(spin, NULL);
	}
	if (scene("endless")) {
		start_ticking();
		/* A tick may come first. */
		while (!inside)
			print("spun until %x\n", asf_region(spin, NULL));
		return 0;
	}
	if (scene("race")) {
		start_ticking();
		run_on_all(race, NULL);
		print("mixed %x in %u ticks\n", to.balance, ticks);
		return 0;
	}
	if (scene("byte"))
		asf_region(load_by_hand, NULL);
	if (scene("waiting")) {
		wait_for_others();
		return 2;
	}
	if (scene("forever")) {
		print("looping\n");
		snoop(NULL);
	}
	if (scene("reboot"))
		out8(PORT_RESET, 0xfe);
	if (scene("crash")) {
		set_gate(VECTOR_DF, 0, 0, 0);
		set_gate(VECTOR_UD, 0, 0, 0);
		set_gate(VECTOR_GP, 0, 0, 0);
		__asm__ volatile("ud2");
	}
	/* Once gdb has set `inside`, there is no second try. */
	unsigned status;
	while ((status = asf_region(transfer, NULL)) && !inside)
		;
	print("status %x, from %x, to %x\n", status, from.balance, to.balance);
	return done ? 2 : 0;
}
