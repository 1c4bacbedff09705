/* The order in which stores become visible (6.5), and atomicity among four CPUs. */
#include "snippet.h"

#define ROUNDS 200

/* The example of 6.5, with ECX for its zeros. */
#define EXAMPLE(before_commit)                                                                   \
	"mov [mem1], ecx; speculate; jnz 2f; declare mem3; mov [mem2], ecx;"                     \
	"lock; mov [mem3], ecx; mov [mem4], ecx;" before_commit "; commit; mov [mem5], ecx; 2:"

CLAIM(unprotected_stores_show_before_commit)
{
	EXPECT_STATUS(RUN_PAIR(EXAMPLE("meet; meet"),
			       "meet; mov ebx, [mem1]; or ebx, [mem2]; or ebx, [mem4];"
			       "mov edx, [mem5]; meet"),
		      0);
	EXPECT(peer->end.bx, 0);
	EXPECT(peer->end.dx, OLD);
	EXPECT(mem3 | mem5, 0);
}

/* Repeats the example with rising values, and each value until it commits. */
#define WRITER(before_commit)                                                                    \
	"meet; 1: inc ecx; 3: pause;" EXAMPLE(before_commit) "jnz 3b;"                           \
	"cmp ecx, " TEXT(ROUNDS) "; jb 1b"
/* Counts in EBX how often `earlier`, read second, has not caught up with `later`. */
#define ORDERED(earlier, later) "mov eax, [" later "]; cmp [" earlier "], eax; adc ebx, 0;"
#define OBSERVER(checks)                                                                         \
	"meet; 1: pause;" checks "cmp dword ptr [mem5], " TEXT(ROUNDS) "; jb 1b"

static void race(const struct labels *writer, const struct labels *observer)
{
	mem1 = mem2 = mem3 = mem4 = mem5 = 0;
	EXPECT_STATUS(run_pair(writer, observer), 0);
	EXPECT(peer->traps, 0);
	EXPECT(peer->end.bx, 0);
}

CLAIM_IN(ONCE, example)
{
	race(SNIPPET(WRITER("")),
	     SNIPPET(OBSERVER(ORDERED("mem1", "mem2") ORDERED("mem2", "mem3")
			      ORDERED("mem2", "mem4") ORDERED("mem3", "mem5")
			      ORDERED("mem4", "mem5"))));
}

CLAIM_IN(ONCE, example_with_sfence)
{
	race(SNIPPET(WRITER("sfence")), SNIPPET(OBSERVER(ORDERED("mem4", "mem3"))));
}

/* What follows is C, through asf.h. */

static volatile unsigned arrived ASF_OWN_LINE, statuses[MAX_CPUS] ASF_OWN_LINE;

static void arrive_and_wait(unsigned count)
{
	__atomic_add_fetch(&arrived, 1, __ATOMIC_SEQ_CST);
	while (arrived < count)
		continue;
}

static void hold_shared(void *unused)
{
	(void)unused;
	asf_prefetch(&mem1);
	arrive_and_wait(cpu_count);
}

static void share_or_write(void *unused)
{
	unsigned cpu = this_cpu();

	if (cpu) {
		statuses[cpu] = asf_region(hold_shared, unused);
		return;
	}
	while (arrived < cpu_count - 1)
		pause();
	mem1 = NEW;
	arrive_and_wait(0);
}

CLAIM_IN(ONCE, write_aborts_every_sharer)
{
	EXPECT(cpu_count, 4);
	arrived = 0;
	run_on_all(share_or_write, NULL);
	for (unsigned cpu = 1; cpu < cpu_count; cpu++)
		EXPECT(statuses[cpu], CONTENTION);
}

static void increment_both(void *unused)
{
	(void)unused;
	asf_store(&mem1, asf_load(&mem1) + 1);
	asf_store(&mem2, asf_load(&mem2) + 1);
}

static unsigned torn;

static void increment_or_observe(void *unused)
{
	const uint32_t last = OLD + (cpu_count - 1) * ROUNDS;

	arrive_and_wait(cpu_count);
	if (this_cpu()) {
		for (unsigned round = 0; round < ROUNDS; round++)
			while (asf_region(increment_both, unused))
				pause();
		arrive_and_wait(0);
		return;
	}
	while (arrived < 2 * cpu_count - 1) {
		uint32_t first = mem1, second = mem2, third = mem1;

		torn += second < first || third < second;
		pause();
	}
	EXPECT(mem1, last);
	EXPECT(mem2, last);
}

CLAIM_IN(ONCE, commit_is_atomic)
{
	arrived = 0;
	run_on_all(increment_or_observe, NULL);
	EXPECT(torn, 0);
}
