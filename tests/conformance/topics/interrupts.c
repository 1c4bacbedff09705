/* Interrupts and NMIs inside a region (6.4). */
#include "snippet.h"

#define TIMER_VECTOR 0x41
#define NMI "0x400"

static void check(const struct run *run, unsigned vector)
{
	EXPECT(run->traps, 1);
	EXPECT_AT_ROLLBACK(run, 0, vector, FAR);
	EXPECT(run->trap[0].first_line, OLD);
	EXPECT(run->end.ax, FAR);
}

CLAIM(interrupt_aborts)
{
	check(RUN(REGION("modify mem1; push 0; interrupt; spin PATIENCE"), .flags = FLAG_IF),
	      TEST_VECTOR);
}

CLAIM(nmi_aborts)
{
	check(RUN(REGION("modify mem1; push 0; interrupt " NMI "; spin PATIENCE")), VECTOR_NMI);
}

CLAIM(from_another_cpu)
{
	const struct labels *endless = SNIPPET(REGION("modify mem1; meet; 1: jmp 1b"));

	check(run_pair(endless, SNIPPET("meet; interrupt " NMI)), VECTOR_NMI);
}

static void tick(struct frame *frame)
{
	if (frame->ax == FAR)
		set_timer(TIMER_VECTOR, 0);
	apic_write(APIC_EOI, 0);
}

CLAIM(timer_ends_endless_region)
{
	set_handler(TIMER_VECTOR, tick);
	set_timer(TIMER_VECTOR, 5000000);
	EXPECT_STATUS(RUN(REGION("modify mem1; 1: jmp 1b"), .flags = FLAG_IF), FAR);
	EXPECT(mem1, OLD);
	/* Takes a tick that may have come before the timer stopped. */
	RUN("nop", .flags = FLAG_IF);
}

CLAIM(masked_interrupt_waits)
{
	const struct run *run;

	EXPECT_STATUS(RUN(REGION("modify mem1; interrupt; spin 1000")), 0);
	EXPECT(mem1, NEW);
	run = RUN("spin 1000", .flags = FLAG_IF);
	EXPECT(run->traps, 1);
	EXPECT(run->trap[0].frame.vector, TEST_VECTOR);
}

CLAIM(interrupt_below_task_priority_waits)
{
	apic_write(APIC_TASK_PRIORITY, TEST_VECTOR);
	EXPECT_STATUS(RUN(REGION("modify mem1; interrupt; spin 1000"), .flags = FLAG_IF), 0);
	apic_write(APIC_TASK_PRIORITY, 0);
	EXPECT(RUN("spin 1000", .flags = FLAG_IF)->traps, 1);
}

CLAIM(interrupts_leave_the_msr)
{
	uint32_t site = RUN(REGION("nop; site; div ebx"))->at.site;

	check(RUN(REGION("interrupt; spin PATIENCE"), .flags = FLAG_IF), TEST_VECTOR);
	check(RUN(REGION("interrupt " NMI "; spin PATIENCE")), VECTOR_NMI);
	EXPECT(read_msr(MSR_ASF_EXCEPTION_IP), site);
}

/* Long enough for the monitor to have events of its own. */
CLAIM_IN(ONCE, undisturbed_region_commits)
{
	EXPECT_STATUS(RUN(REGION("modify mem1; spin PATIENCE"), .flags = FLAG_IF), 0);
}
