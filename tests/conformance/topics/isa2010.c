/* Where --asf-isa 2010 differs from the specification, and where it does not. */
#include "forms.h"

#define INVERTED(body) "begin speculate_inv;" body "; commit"

#define CHECK_STORE(name, size, instruction)                                                     \
	reset_memory();                                                                          \
	run_snippet(SNIPPET(REGION(ONES "lock;" instruction "; abort")), ON_MEM1);               \
	EXPECT(stored(0), true);                                                                 \
	EXPECT_STATUS(run_snippet(SNIPPET(REGION(ONES "lock;" instruction)), ON_MEM1), 0);       \
	EXPECT(stored(size), true);

CLAIM(store_declares)
{
	STORES(CHECK_STORE)
	if (mode & CODE64) {
		WIDE_STORES(CHECK_STORE)
	}
}

CLAIM(straddling_store_declares_both_lines)
{
	EXPECT_STATUS(RUN(REGION("store mem2-2; abort")), ABORTED);
	EXPECT(stored(0), true);
	EXPECT(mem2, OLD);
}

/* Under the specification's ISA, the declarator before such a store has already contended. */
CLAIM(store_contends)
{
	const struct labels *storer = SNIPPET(REGION("meet; store mem1+4; meet"));

	EXPECT_STATUS(run_pair(SNIPPET(REGION("declare mem1; meet; meet")), storer), CONTENTION);
	EXPECT_STATUS(run_pair(SNIPPET(REGION("store mem1; meet; meet")), storer), CONTENTION);
	EXPECT_STATUS(peer, 0);
	EXPECT(mem1, OLD);
}

CLAIM(store_is_checked_like_a_declarator)
{
	const struct run *run =
		RUN(REGION("1: store esi; inc ebx; add esi, 64; jmp 1b"), .si = FREE_RAM);

	EXPECT_STATUS(run, CAPACITY);
	EXPECT(run->end.bx, 256);
	map_page(window, FREE_RAM, PAGE_OPEN | PAGE_PCD);
	EXPECT_IMPRECISE(RUN(REGION("nop; site; store WINDOW")), VECTOR_GP, 0, FAR);
}

CLAIM(plain_store_to_protected_line_faults)
{
	EXPECT_IMPRECISE(RUN(REGION("store mem1; site; plain_store mem1")), VECTOR_GP, 0, FAR);
}

CLAIM(lock_mov_outside_is_gp)
{
	expect_every_form_faults(VECTOR_GP, 1);
}

CLAIM(disallowed_raises_nothing)
{
	uint64_t site = read_msr(MSR_ASF_EXCEPTION_IP);

	EXPECT_STATUS(RUN(REGION("store mem1; push 0; pause")), DISALLOWED);
	EXPECT_STATUS(RUN(REGION("store mem1; ud2")), DISALLOWED);
	EXPECT_STATUS(RUN(REGION("store mem1; syscall")), DISALLOWED);
	EXPECT_STATUS(RUN(REGION("store mem1; speculate; hlt")), 1 << 8 | DISALLOWED);
	EXPECT_STATUS(RUN(REGION("sgdt [mem1]")), DISALLOWED);
	EXPECT(mem1, OLD);
	EXPECT(read_msr(MSR_ASF_EXCEPTION_IP), site);
}

/* The interrupt arrives in the endless loop at `site`. */
CLAIM(interrupt_writes_the_msr)
{
	const struct run *run = RUN(REGION("interrupt; site; jmp 8b"), .flags = FLAG_IF);

	EXPECT(run->traps, 1);
	EXPECT_AT_ROLLBACK(run, 0, TEST_VECTOR, FAR);
	EXPECT(read_msr(MSR_ASF_EXCEPTION_IP), run->at.site);
}

CLAIM(inverted_plain_stores_are_speculative)
{
	EXPECT_STATUS(RUN(INVERTED("plain_store mem1; inc dword ptr [mem2]; lea esp, [mem4];"
				   "push 0; abort")),
		      ABORTED);
	EXPECT(mem1 == OLD && mem2 == OLD && lines[2].dword[15] == OLD, true);
	EXPECT_STATUS(RUN(INVERTED("plain_store mem1")), 0);
	EXPECT(mem1, NEW);
}

CLAIM(inverted_lock_stores_are_immediate)
{
	EXPECT_STATUS(RUN(INVERTED("modify mem1; abort")), ABORTED);
	EXPECT(mem1, NEW);
}

#define AGAINST_WRITER(access)                                                                   \
	RUN_PAIR(INVERTED(access "; meet lock; meet lock"), "meet; plain_store mem1; meet")

CLAIM(inverted_loads)
{
	EXPECT_STATUS(AGAINST_WRITER("mov ebx, [mem1]"), CONTENTION);
	EXPECT_STATUS(AGAINST_WRITER("lock; mov ebx, [mem1]"), 0);
}

CLAIM(inverted_prefetches_still_declare)
{
	EXPECT_STATUS(AGAINST_WRITER("lock; prefetch [mem1]"), CONTENTION);
	EXPECT_STATUS(AGAINST_WRITER("lock; prefetchw [mem1]"), CONTENTION);
}

CLAIM(inverted_lock_store_to_protected_line_faults)
{
	EXPECT_IMPRECISE(RUN(INVERTED("mov ebx, [mem1]; site; store mem1")), VECTOR_GP, 0, FAR);
}

CLAIM(inversion_is_per_level)
{
	EXPECT_STATUS(RUN(REGION("speculate_inv; plain_store mem1; commit; plain_store mem2;"
				 "abort")),
		      ABORTED);
	EXPECT_STATUS(RUN(INVERTED("speculate; plain_store mem3; commit; plain_store mem4; abort")),
		      ABORTED);
	EXPECT(mem1, OLD);
	EXPECT(mem2, NEW);
	EXPECT(mem3, NEW);
	EXPECT(mem4, OLD);
	EXPECT_STATUS(RUN(REGION("plain_store mem5; abort")), ABORTED);
	EXPECT(mem5, NEW);
}
