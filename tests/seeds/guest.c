/* A kernel for the tests of seeds. Its command line, a letter, chooses what it does. */
#include "bare.h"

#define TIMER_VECTOR 0x40
#define INCREMENTS 300

static volatile unsigned counter, ticks;

static uint64_t tsc(void)
{
	return __builtin_ia32_rdtsc();
}

static void tick(struct frame *unused)
{
	(void)unused;
	ticks++;
	apic_write(APIC_EOI, 0);
}

/* Loses an update if another CPU runs between the load and the store. */
static void increment(void *unused)
{
	(void)unused;
	for (unsigned i = 0; i < INCREMENTS; i++)
		counter = counter + 1;
}

static void sleep_for_a_day(void)
{
	set_handler(TIMER_VECTOR, tick);
	set_timer(TIMER_VECTOR, 4000000000u);
	while (ticks < 24 * 900)
		wait_for_interrupt();
	set_timer(TIMER_VECTOR, 0);
}

static unsigned cmos(uint8_t index)
{
	out8(0x70, index);
	return in8(0x71);
}

static void echo_until_dot(void)
{
	char key[2] = "";

	while (*key != '.') {
		while (!(in8(0x3fd) & 1))
			;
		*key = in8(0x3f8);
		print("%s", key);
	}
}

int main(void)
{
	char task = boot.command_line[0];
	uint64_t random, before, after;

	if (task == 'r') {
		run_on_all(increment, NULL);
		print("counted %u\n", counter);
		return counter != cpu_count * INCREMENTS;
	}
	if (task == 's')
		sleep_for_a_day();
	if (task == 'e')
		echo_until_dot();
	before = tsc();
	__asm__ volatile(".rept 100; nop; .endr");
	after = tsc();
	__asm__ volatile("rdrand %0" : "=r"(random));
	print("%x%x-%x-%x\n", cmos(0x32), cmos(9), cmos(8), cmos(7));
	print("%lu\n%lu\n%lx\n", after - before, after, random);
	return 0;
}
