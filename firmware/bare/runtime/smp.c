/* Starts the other CPUs and hands them work. */
#include "internal.h"

#define WAKE_VECTOR 0x7e

unsigned cpu_count;

/* A line each, so that waiting for one CPU contends with nothing else. */
static volatile struct __attribute__((aligned(64))) job {
	void (*function)(void *);
	void *argument;
	bool busy;
} jobs[MAX_CPUS];

static volatile unsigned starting_cpu;
static char stacks[MAX_CPUS - 1][STACK_SIZE] __attribute__((aligned(PAGE_SIZE)));

static void wake(struct frame *frame)
{
	(void)frame;
	apic_write(APIC_EOI, 0);
}

static void serve(void)
{
	volatile struct job *job = &jobs[starting_cpu];

	load_tables(starting_cpu);
	init_apic();
	for (;;) {
		job->busy = false;
		/* Taking the wake-up first keeps it from interrupting the job. */
		do
			wait_for_interrupt();
		while (!job->busy);
		job->function(job->argument);
	}
}

void start_on(unsigned cpu, void (*function)(void *), void *argument)
{
	if (cpu == 0 || cpu >= cpu_count || jobs[cpu].busy)
		panic("CPU %u of %u cannot take work", cpu, cpu_count);
	jobs[cpu].function = function;
	jobs[cpu].argument = argument;
	jobs[cpu].busy = true;
	send_ipi(cpu, WAKE_VECTOR);
}

void wait_for(unsigned cpu)
{
	while (jobs[cpu].busy)
		pause();
}

void run_on_all(void (*function)(void *), void *argument)
{
	for (unsigned cpu = 1; cpu < cpu_count; cpu++)
		start_on(cpu, function, argument);
	function(argument);
	for (unsigned cpu = 1; cpu < cpu_count; cpu++)
		wait_for(cpu);
}

void start_real_mode(unsigned cpu, const char *code, const char *end)
{
	/* Virtual CPUs need neither the delays nor the second start-up IPI of real ones. */
	send_ipi(cpu, IPI_INIT);
	memcpy((void *)TRAMPOLINE, code, end - code);
	send_ipi(cpu, IPI_STARTUP | TRAMPOLINE / PAGE_SIZE);
}

void restart_cpu(unsigned cpu)
{
	starting_cpu = cpu;
	start_function = serve;
	start_stack = stacks[cpu - 1] + STACK_SIZE;
	jobs[cpu].busy = true;
	start_real_mode(cpu, trampoline, trampoline_end);
	wait_for(cpu);
}

void init_smp(void)
{
	cpu_count = fw_cfg(FW_CFG_CPUS, 2);
	if (cpu_count > MAX_CPUS)
		panic("fw_cfg reports %u CPUs, and the limit is %u", cpu_count, MAX_CPUS);
	set_handler(WAKE_VECTOR, wake);
	for (unsigned cpu = 1; cpu < cpu_count; cpu++)
		restart_cpu(cpu);
}
