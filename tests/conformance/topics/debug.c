/* Debug traps inside a region (4.3, 6.4.1.2). */
#include "snippet.h"

/* A breakpoint's type and length in DR7. */
enum kind { EXECUTE = 0x0, WRITE = 0xd, ACCESS = 0xf };
#define ENABLE(index, kind) (1ul << 2 * (index) | (word)(kind) << (16 + 4 * (index)))

enum { B0 = 1, B1 = 2, SINGLE_STEP = 1 << 14, DR6_CAUSES = 0xe00f };

void prepare(void)
{
	write_register(dr7, 0);
	write_register(dr6, 0);
	write_msr(MSR_DEBUG_CTL, 0);
}

static void watch(const volatile void *address, enum kind kind)
{
	stays_interpreted = true;
	write_register(dr6, 0);
	write_register(dr0, address);
	write_register(dr7, ENABLE(0, kind));
}

static const struct run *break_at_site(const struct labels *snippet)
{
	watch((void *)(word)snippet->site, EXECUTE);
	return run_snippet(snippet, (struct inputs){});
}

/* The region committed, and one precise #DB followed before the next instruction. */
static void expect_deferred(const struct run *run, word causes)
{
	EXPECT(run->traps, 1);
	EXPECT(run->trap[0].frame.vector, VECTOR_DB);
	EXPECT(run->trap[0].frame.ip, run->at.end);
	EXPECT(run->trap[0].frame.ax, 0);
	EXPECT(run->trap[0].frame.flags & IMPRECISE, 0);
	EXPECT(run->trap[0].dr6 & DR6_CAUSES, causes);
}

CLAIM(data_breakpoint_is_deferred)
{
	watch(&mem2, WRITE);
	expect_deferred(RUN(REGION("modify mem1; plain_store mem2; nop")), B0);
	EXPECT(mem1, NEW);
	watch(&mem2, WRITE);
	expect_deferred(RUN(REGION("modify mem2; nop")), B0);
	watch(&mem2, ACCESS);
	expect_deferred(RUN(REGION("declare mem2; nop")), B0);
}

CLAIM(single_step_is_deferred)
{
	expect_deferred(RUN(REGION("modify mem1; nop"), .flags = FLAG_TF), SINGLE_STEP);
	EXPECT(mem1, NEW);
}

CLAIM(instruction_breakpoint_is_deferred)
{
	expect_deferred(break_at_site(SNIPPET(REGION("modify mem1; site; nop; nop"))), B0);
	EXPECT(mem1, NEW);
}

CLAIM(nested_commit_delivers_nothing)
{
	watch(&mem2, WRITE);
	expect_deferred(RUN(REGION("speculate; plain_store mem2; commit; nop")), B0);
}

CLAIM(dr6_accumulates)
{
	write_register(dr0, &mem2);
	write_register(dr1, &mem3);
	write_register(dr7, ENABLE(0, WRITE) | ENABLE(1, ACCESS));
	expect_deferred(RUN(REGION("plain_store mem2; nop; declare mem3; nop"), .flags = FLAG_TF),
			B0 | B1 | SINGLE_STEP);
}

CLAIM(delivered_after_abort)
{
	const struct run *run;

	watch(&mem2, WRITE);
	run = RUN(REGION("modify mem2; abort"));
	EXPECT(run->traps, 1);
	EXPECT_AT_ROLLBACK(run, 0, VECTOR_DB, ABORTED);
	EXPECT(run->trap[0].dr6 & DR6_CAUSES, B0);
}

CLAIM(delivered_after_contention)
{
	const struct run *run;

	watch(&mem2, WRITE);
	run = RUN_PAIR(REGION("modify mem2; meet; meet"), "meet; plain_store mem2; meet");
	EXPECT(run->traps, 1);
	EXPECT_AT_ROLLBACK(run, 0, VECTOR_DB, CONTENTION);
}

CLAIM(delivered_before_interrupt)
{
	const struct run *run;

	watch(&mem2, WRITE);
	run = RUN(REGION("plain_store mem2; interrupt; spin PATIENCE"), .flags = FLAG_IF);
	EXPECT(run->traps, 2);
	EXPECT_AT_ROLLBACK(run, 0, VECTOR_DB, FAR);
	EXPECT_AT_ROLLBACK(run, 1, TEST_VECTOR, FAR);
}

CLAIM(dropped_by_exception_with_dr6_kept)
{
	const struct run *run;

	watch(&mem2, WRITE);
	run = RUN(REGION("plain_store mem2; site; div ebx"));
	EXPECT_IMPRECISE(run, VECTOR_DE, 0, FAR);
	EXPECT(run->trap[0].dr6 & DR6_CAUSES, B0);
	EXPECT_STATUS(RUN(REGION("nop")), 0);
}

static void expect_aborted(const struct run *run, word causes)
{
	EXPECT_IMPRECISE(run, VECTOR_DB, 0, FAR);
	EXPECT(run->trap[0].dr6 & DR6_CAUSES, causes);
	EXPECT(mem1, OLD);
}

CLAIM(debug_abort_data_breakpoint)
{
	write_msr(MSR_DEBUG_CTL, DEBUG_CTL_DEBUG_ABORT);
	watch(&mem2, WRITE);
	expect_aborted(RUN(REGION("modify mem1; plain_store mem2; site; nop")), B0);
}

CLAIM(debug_abort_single_step)
{
	write_msr(MSR_DEBUG_CTL, DEBUG_CTL_DEBUG_ABORT);
	expect_aborted(RUN("speculate; 7: site; jnz 9f; modify mem1; commit", .flags = FLAG_TF),
		       SINGLE_STEP);
}

CLAIM(debug_abort_instruction_breakpoint)
{
	write_msr(MSR_DEBUG_CTL, DEBUG_CTL_DEBUG_ABORT);
	expect_aborted(break_at_site(SNIPPET(REGION("modify mem1; site; nop"))), B0);
}

CLAIM(lock_prefetch_hits_data_breakpoints)
{
	static const enum kind kinds[] = { WRITE, ACCESS };

	for (unsigned i = 0; i < COUNT(kinds); i++) {
		watch(&mem2, kinds[i]);
		expect_deferred(RUN(REGION("lock; prefetch [mem2]")), B0);
		watch(&mem2, kinds[i]);
		expect_deferred(RUN(REGION("lock; prefetchw [mem2+3]")), B0);
	}
	write_msr(MSR_DEBUG_CTL, DEBUG_CTL_DEBUG_ABORT);
	watch(&mem2, ACCESS);
	expect_aborted(RUN(REGION("modify mem1; lock; prefetch [mem2]; site; nop")), B0);
}

CLAIM(other_prefetches_miss)
{
	watch(&mem2, ACCESS);
	EXPECT_STATUS(RUN(REGION("prefetch [mem2]; prefetchw [mem2]; lock; prefetch [mem2+4]")), 0);
}
