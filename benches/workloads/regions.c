/*
 * Usage: regions THREADS REGIONS LINES [shared|called]
 *
 * Each thread commits REGIONS regions that add one to each of LINES lines: its own, or with
 * `shared` the same for all. A CPU without ASF does one LOCK CMPXCHG for each region instead, and
 * prints the same totals. Two lines of its own take a loop in assembly, as the LOCK CMPXCHG does
 * not make a call either. The rest, and `called`, go through asf_region.
 */
#include "threads.h"

#define MAX_LINES 256

static long regions, lines;
static bool shared, called;
static struct line counters[MAX_THREADS][MAX_LINES];

static void add_to_two(void *first)
{
	struct line *line = first;
	long a = asf_load(&line[0].value), b = asf_load(&line[1].value);

	asf_store(&line[0].value, a + 1);
	asf_store(&line[1].value, b + 1);
}

static void loop_over_two(struct line *line, long left)
{
	long a, b;

	for (; left > 0; left--)
		__asm__ volatile("1: " ASF_SPECULATE "jnz 1b\n\t"
				 ASF_LOCK "mov %[first], %[a]\n\t"
				 ASF_LOCK "mov %[second], %[b]\n\t"
				 "inc %[a]; inc %[b]\n\t"
				 ASF_LOCK "mov %[a], %[first]\n\t"
				 ASF_LOCK "mov %[b], %[second]\n\t"
				 ASF_COMMIT
				 : [a] "=&r"(a), [b] "=&r"(b), [first] "+m"(line[0].value),
				   [second] "+m"(line[1].value)
				 : : "rax", "cc");
}

static void add_to_all(void *first)
{
	for (struct line *line = first, *end = line + lines; line < end; line++)
		asf_store(&line->value, asf_load(&line->value) + 1);
}

static void *with_asf(void *thread)
{
	struct line *own = counters[shared ? 0 : (long)thread];
	void (*body)(void *) = lines == 2 ? add_to_two : add_to_all;

	if (lines == 2 && !shared && !called)
		loop_over_two(own, regions);
	else
		for (long left = regions; left > 0;)
			left -= !asf_region(body, own);
	return NULL;
}

static void *with_cmpxchg(void *thread)
{
	struct line *own = counters[shared ? 0 : (long)thread];

	for (long left = regions, seen = 0; left > 0;) {
		if (__atomic_compare_exchange_n(&own->value, &seen, seen + 1, false,
						__ATOMIC_SEQ_CST, __ATOMIC_SEQ_CST))
			left--, seen++;
	}
	for (long i = 1; i < lines; i++)
		__atomic_fetch_add(&own[i].value, regions, __ATOMIC_SEQ_CST);
	return NULL;
}

int main(int count, char **arguments)
{
	if (count < 4 || (lines = atol(arguments[3])) < 1 || lines > MAX_LINES)
		errx(2, "usage: regions THREADS REGIONS LINES [shared|called], with 1 to %d lines", MAX_LINES);
	regions = atol(arguments[2]);
	shared = count > 4 && !strcmp(arguments[4], "shared");
	called = count > 4 && !strcmp(arguments[4], "called");
	run_threads(atol(arguments[1]), asf_capacity() ? with_asf : with_cmpxchg);
	for (int thread = 0; thread < atol(arguments[1]); thread++) {
		long total = 0;

		for (long i = 0; i < lines; i++)
			total += counters[thread][i].value * (i + 1);
		printf("%ld\n", total);
	}
}
