/*
 * Runs first() three times and second() once, each until it commits or fails hard, and prints
 * every abort and every trap. The command line chooses a variation.
 */
#include "bare.h"
#include "probe.h"

#define TIMER_VECTOR 0x50
#define MANY 2000

PROBE(first);
PROBE(second);

/* The SPECULATE of a probe ends this far into it. */
#define CHECKPOINT 7

static bool told(const char *text)
{
	return !strcmp(boot.command_line, text);
}

static void trap(struct frame *frame)
{
	print("vector %lu code %lx", frame->vector, frame->error);
	if (frame->vector == VECTOR_PF)
		print(read_register(cr2) == frame->sp ? " cr2 rsp" : " cr2 %lx", read_register(cr2));
	if (frame->ip == (word)first + CHECKPOINT)
		print(" checkpoint");
	if (frame->flags & ASF_IMPRECISE)
		print(" site first+%lu", (word)read_msr(MSR_ASF_EXCEPTION_IP) - (word)first);
	print("\n");
	if (frame->vector >= FIRST_INTERRUPT)
		apic_write(APIC_EOI, 0);
}

static void operate(const char *name, struct attempt (*probe)(void))
{
	struct attempt attempt;

	do {
		attempt = probe();
		if (attempt.status)
			print("%s: status %lx after %lu\n", name, attempt.status, attempt.steps);
	} while (attempt.status && !(attempt.status & ASF_HARD_ERROR));
}

__attribute__((noipa)) static void interlude(void)
{
	print("interlude\n");
}

static unsigned aborts[MAX_CPUS][6];

static void tally(void *counts)
{
	for (unsigned i = 0; i < MANY; i++)
		for (struct attempt attempt; (attempt = first()).status;)
			((unsigned *)counts)[attempt.steps]++;
}

/* The last CPU works in ring 3. */
static void tally_here(void *unused)
{
	(void)unused;
	if (this_cpu() == cpu_count - 1)
		call_user(tally, aborts[this_cpu()]);
	else
		tally(aborts[this_cpu()]);
}

static int tally_everywhere(void)
{
	run_on_all(tally_here, NULL);
	for (unsigned cpu = 0; cpu < cpu_count; cpu++) {
		print("cpu %u:", cpu);
		for (unsigned steps = 0; steps < COUNT(aborts[0]); steps++)
			print(" %u", aborts[cpu][steps]);
		print("\n");
	}
	return 0;
}

static void hang(struct frame *frame)
{
	for (;;)
		pause();
	(void)frame;
}

int main(void)
{
	for (unsigned vector = 0; vector <= TIMER_VECTOR; vector++)
		set_handler(vector, told("hang") ? hang : trap);
	if (told("many"))
		return tally_everywhere();
	if (told("timer"))
		set_timer(TIMER_VECTOR, 0);
	if (told("asffault"))
		write_msr(MSR_ASF_CFG, ASF_CFG_FAULT);
	if (told("debugabort"))
		write_msr(MSR_DEBUG_CTL, DEBUG_CTL_DEBUG_ABORT);
	if (told("priority"))
		apic_write(APIC_TASK_PRIORITY, 0xf0);
	if (!told("masked"))
		__asm__ volatile("sti");

	operate("1", first);
	operate("2", first);
	interlude();
	operate("3", first);
	operate("4", second);
	return told("broken");
}
