/*
 * For the tests of libasf-tm. With the argument "exact", each transaction is repeated until it has
 * run in the way that the test expects. Injected aborts thereby get through all of it.
 */
#include <asf.h>
#include <asf_tm.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>

#include "claim.h"

#define OPAQUE __attribute__((noipa))
#define SAFE __attribute__((transaction_safe, noinline))
#define PURE __attribute__((transaction_pure, noipa))

enum { IN_HARDWARE = -1 };

static int exact;

static uint64_t count_of(int outcome)
{
	struct asf_tm_counts counts = asf_tm_count();

	return outcome == IN_HARDWARE ? counts.hardware : counts.serial[outcome];
}

static void repeat(void (*test)(void), int outcome)
{
	uint64_t before = count_of(outcome);
	int tries = 0;

	do {
		CHECK(tries++ < 1000);
		test();
		CHECK(_ITM_inTransaction() == outsideTransaction);
	} while (exact && count_of(outcome) == before);
}

#define CLAIM_RUNS(name, outcome) (repeat(name, outcome), printf("PASS %s\n", #name), fflush(stdout))

static void *call(void *test)
{
	((void (*)(void))test)();
	return NULL;
}

/* A thread's end frees the runtime's spare blocks, so that leaks can be counted. */
static inline void on_a_thread(void (*test)(void))
{
	pthread_t thread;

	CHECK(!pthread_create(&thread, NULL, call, (void *)test) && !pthread_join(thread, NULL));
}
