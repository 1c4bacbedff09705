/* What another CPU's access does to a region (6.2). CPU 0 is the table's B, and CPU 1 its A. */
#include "snippet.h"

/* A acts between the two meetings. Only a region that went on past them writes mem5. */
#define HOLD(how) REGION(how "; meet; meet; plain_store mem5")
#define ACT(operation) "meet;" operation "; meet"

enum outcome { UNHARMED = 0, ABORTS = CONTENTION };

static void check(const struct labels *holder, const struct labels *actor, enum outcome outcome)
{
	reset_memory();
	EXPECT_STATUS(run_pair(holder, actor), outcome);
	EXPECT(mem5, outcome == ABORTS ? OLD : NEW);
	/* The requester wins. */
	EXPECT(peer->traps, 0);
	EXPECT(peer->end.si, 1);
}

static void against_shared(const struct labels *actor, enum outcome outcome)
{
	check(SNIPPET(HOLD("declare mem1")), actor, outcome);
	check(SNIPPET(HOLD("lock; prefetch [mem1]")), actor, outcome);
}

static void against_owned(const struct labels *actor, enum outcome outcome)
{
	check(SNIPPET(HOLD("lock; prefetchw [mem1]")), actor, outcome);
	check(SNIPPET(HOLD("modify mem1")), actor, outcome);
	EXPECT(mem1, outcome == ABORTS ? OLD : NEW);
}

/* A's snippets. Each ends with 1 in ESI unless it was aborted. */
#define OUTSIDE(operation) SNIPPET(ACT(operation) "; inc esi")
#define INSIDE(operation) SNIPPET(REGION(ACT(operation)) "; inc esi")
/* Commits between the meetings, so that B's last accesses cannot meet A's lines. */
#define COMMITTING(operation) SNIPPET(ACT(REGION(operation)) "; inc esi")

/* A row of the table. A uses other bytes of the line than B. */
#define ROW(name, shared, owned, ...)                                                            \
	CLAIM(name##_shared)                                                                     \
	{                                                                                        \
		const struct labels *actors[] = { __VA_ARGS__ };                                 \
		for (unsigned i = 0; i < COUNT(actors); i++)                                     \
			against_shared(actors[i], shared);                                       \
	}                                                                                        \
	CLAIM(name##_owned)                                                                      \
	{                                                                                        \
		const struct labels *actors[] = { __VA_ARGS__ };                                 \
		for (unsigned i = 0; i < COUNT(actors); i++)                                     \
			against_owned(actors[i], owned);                                         \
	}
#define ANY_MODE(operation) OUTSIDE(operation), INSIDE(operation)

ROW(lock_load, UNHARMED, ABORTS, INSIDE("declare mem1+60"))
ROW(lock_store, ABORTS, ABORTS, INSIDE("modify mem1+60"))
ROW(lock_prefetch, UNHARMED, ABORTS, INSIDE("lock; prefetch [mem1+60]"))
ROW(lock_prefetchw, ABORTS, ABORTS, INSIDE("lock; prefetchw [mem1+60]"))
ROW(read, UNHARMED, ABORTS, ANY_MODE("mov ebx, [mem1+60]"))
ROW(write, ABORTS, ABORTS, ANY_MODE("plain_store mem1+60"))
ROW(prefetch, UNHARMED, ABORTS, ANY_MODE("prefetch [mem1+60]"), OUTSIDE("prefetchnta [mem1]"))
ROW(prefetchw, ABORTS, ABORTS, ANY_MODE("prefetchw [mem1+60]"))

CLAIM(commit_shared)
{
	against_shared(COMMITTING("declare mem1; modify mem2"), UNHARMED);
	EXPECT(mem2, NEW);
}

/* A cannot hold a line that B owns. */
CLAIM(commit_owned)
{
	against_owned(COMMITTING("modify mem2"), UNHARMED);
	EXPECT(mem2, NEW);
}

CLAIM(other_writes)
{
	const struct labels *actors[] = {
		OUTSIDE("lock inc dword ptr [mem2]"),
		OUTSIDE("xchg [mem2], ebx"),
		/* It writes even when the comparison fails. */
		OUTSIDE("lock cmpxchg [mem2], ebx"),
		OUTSIDE("movntdq [mem2], xmm0"),
		OUTSIDE("fninit; fnstcw [mem2]"),
		OUTSIDE("lea edi, [mem1]; mov ecx, 192; rep stosb"),
		OUTSIDE("plain_store mem2-3"),
		OUTSIDE("clflush [mem2]"),
	};

	for (unsigned i = 0; i < COUNT(actors); i++)
		check(SNIPPET(HOLD("declare mem2")), actors[i], ABORTS);
}

CLAIM(other_lines_do_not_contend)
{
	check(SNIPPET(HOLD("modify mem2")), OUTSIDE("plain_store mem2-4; plain_store mem3"),
	      UNHARMED);
	check(SNIPPET(HOLD("mov ebx, [mem1]; plain_store mem2")),
	      OUTSIDE("plain_store mem1; plain_store mem2"), UNHARMED);
}

CLAIM(reader_gets_the_old_value)
{
	const struct labels *readers[] = {
		OUTSIDE("mov ebx, [mem2]"),
		INSIDE("lock; mov ebx, [mem2]"),
		OUTSIDE("lock xadd [mem2], ebx"),
		OUTSIDE("movdqu xmm0, [mem2-8]; psrldq xmm0, 8; movd ebx, xmm0"),
		OUTSIDE("lea esi, [mem1]; lea edi, [mem3]; mov ecx, 128; rep movsb; xor esi, esi;"
			"mov ebx, [mem4]"),
	};

	for (unsigned i = 0; i < COUNT(readers); i++) {
		check(SNIPPET(HOLD("modify mem2")), readers[i], ABORTS);
		EXPECT(peer->end.bx, OLD);
	}
}

CLAIM(rollback_spares_the_winners_store)
{
	check(SNIPPET(HOLD("modify mem1; modify mem2")), OUTSIDE("mov byte ptr [mem1], 0"), ABORTS);
	EXPECT(mem1, OLD & ~0xff);
	EXPECT(mem2, OLD);
}

CLAIM(status_has_the_nest_level)
{
	const struct run *run = RUN_PAIR(HOLD("speculate; speculate; declare mem1; push 0"),
					 ACT("plain_store mem1"));

	EXPECT_STATUS(run, 2 << 8 | CONTENTION);
	EXPECT(run->end.flags & ARITHMETIC_FLAGS, 0);
}

CLAIM(released_line_does_not_contend)
{
	check(SNIPPET(HOLD("declare mem1; release mem1")), OUTSIDE("plain_store mem1"), UNHARMED);
	check(SNIPPET(HOLD("modify mem1; release mem1")), OUTSIDE("mov ebx, [mem1]"), ABORTS);
	against_owned(INSIDE("release mem1"), UNHARMED);
}

CLAIM(nested_commit_publishes_nothing)
{
	check(SNIPPET(HOLD("speculate; modify mem1; commit")), OUTSIDE("mov ebx, [mem1]"), ABORTS);
	EXPECT(peer->end.bx, OLD);
}

CLAIM(declaring_again_keeps_ownership)
{
	check(SNIPPET(HOLD("lock; prefetchw [mem1]; declare mem1")), OUTSIDE("mov ebx, [mem1]"),
	      ABORTS);
}

CLAIM(aliases_contend)
{
	map_page(window, (word)lines, PAGE_OPEN);
	against_shared(OUTSIDE("plain_store WINDOW"), ABORTS);
}

CLAIM(faulting_access_does_not_contend)
{
	map_page(window, (word)lines, PAGE_PRESENT | PAGE_USER);
	EXPECT_STATUS(RUN_PAIR(HOLD("declare mem1"), ACT("plain_store WINDOW")), 0);
	EXPECT(peer->trap[0].frame.vector, VECTOR_PF);
	EXPECT_STATUS(RUN_PAIR(HOLD("declare mem1"), REGION(ACT("store mem1"))), 0);
	EXPECT(peer->trap[0].frame.vector, VECTOR_GP);
}

CLAIM(overflowing_declarator_does_not_contend)
{
	EXPECT_STATUS(RUN_PAIR(HOLD("modify mem1"),
			       REGION(ACT("mov ecx, 256 * 64; 1: declare ecx+" TEXT(FREE_RAM) ";"
					  "sub ecx, 64; jnz 1b; declare mem1"))),
		      0);
	EXPECT(peer->end.ax, CAPACITY);
}

/* For B: the address of the line to hold. */
volatile uint32_t target;

/* A has run the function before, so that an engine may have cached it. */
CLAIM(instruction_fetch_contends)
{
	const struct labels *caller = SNIPPET("jmp 1f; .balign 64; site; ret; .balign 64;"
					      "1: call 8b; meet;" ACT("call 8b") "; inc esi");

	target = caller->site;
	check(SNIPPET("meet;" HOLD("mov ebx, [target]; declare ebx")), caller, UNHARMED);
	check(SNIPPET("meet;" HOLD("mov ebx, [target]; modify ebx")), caller, ABORTS);
}

/* Only A uses the page table in question. Its walk reads, and writes to set Accessed. */
CLAIM(page_walk_contends)
{
	const struct labels *shared = SNIPPET(HOLD("mov ebx, [target]; declare ebx"));
	const struct labels *owned = SNIPPET(HOLD("mov ebx, [target]; lock; prefetchw [ebx]"));
	const struct labels *walker = OUTSIDE("mov ebx, [WINDOW]");

	target = (word)page_entry(window);
	map_page(window, FREE_RAM, PAGE_OPEN | PAGE_ACCESSED);
	check(shared, walker, UNHARMED);
	check(owned, walker, ABORTS);
	map_page(window, FREE_RAM, PAGE_OPEN);
	check(shared, walker, ABORTS);
}

/* A replaces a pointer with a bad one, which B would follow or copy if it ran on. */
CLAIM(doomed_region_stops_at_once)
{
	map_page(window, 0, 0);
	mem1 = (word)&mem2;
	EXPECT_STATUS(RUN_PAIR(REGION("declare mem1; meet;"
				      "1: mov ebx, [mem1]; mov [mem3], ebx; mov ecx, [ebx];"
				      "jmp 1b"),
			       "meet; 1: cmp dword ptr [mem3], OLD; je 1b;"
			       "mov dword ptr [mem1], WINDOW"),
		      CONTENTION);
	EXPECT(mem3, (word)&mem2);
}
