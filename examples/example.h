/* What the examples share: PROGRAM [THREADS [SIZE [OPERATIONS]]], threads and random numbers. */
#ifndef EXAMPLE_H
#define EXAMPLE_H

#include <asf.h>
#include <asf_tm.h>
#include <err.h>
#include <errno.h>
#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define MAX_THREADS 64
#define CHECK(claim) ((claim) ? (void)0 : errx(1, "line %d: not true: %s", __LINE__, #claim))

struct worker {
	/* Its share of the operations. */
	unsigned operations;
	unsigned index, random;
	/* The example's own. run_workers returns the sum. */
	long tally;
	void (*work)(struct worker *);
	pthread_t thread;
} ASF_OWN_LINE;

static unsigned threads, size, operations;
static atomic_uint workers_awaited;

static inline unsigned parse(const char *text, const char *name, unsigned most)
{
	char *end;
	unsigned long value = strtoul(text, &end, 10);

	if (*end || value < 1 || value > most)
		errx(2, "%s must be from 1 to %u, not '%s'\nusage: %s [THREADS [SIZE [OPERATIONS]]]", name,
		     most, text, program_invocation_name);
	return value;
}

static inline void parse_arguments(int argc, char **argv, unsigned usual_size, unsigned usual_operations)
{
	if (argc > 4)
		errx(2, "usage: %s [THREADS [SIZE [OPERATIONS]]]", program_invocation_name);
	threads = argc > 1 ? parse(argv[1], "THREADS", MAX_THREADS) : 4;
	size = argc > 2 ? parse(argv[2], "SIZE", 1000000) : usual_size;
	operations = argc > 3 ? parse(argv[3], "OPERATIONS", 1000000000) : usual_operations;
}

static inline void need_asf(void)
{
	if (!asf_capacity())
		errx(1, "this CPU has no ASF; use asfvm run");
}

/* Zeroed memory that shares no line with anything else. */
static inline void *allocate(size_t count, size_t each)
{
	size_t bytes = (count * each + ASF_LINE_SIZE - 1) & -ASF_LINE_SIZE;
	void *block = aligned_alloc(ASF_LINE_SIZE, bytes);

	if (!block)
		errx(1, "out of memory");
	return memset(block, 0, bytes);
}

/* Marsaglia's xorshift. */
static inline unsigned random_below(struct worker *worker, unsigned limit)
{
	worker->random ^= worker->random << 13;
	worker->random ^= worker->random >> 17;
	worker->random ^= worker->random << 5;
	return worker->random % limit;
}

static inline void *worker_main(void *argument)
{
	struct worker *worker = argument;
	cpu_set_t cpu;

	/* A short run would end before Linux has spread the threads. */
	CPU_ZERO(&cpu);
	CPU_SET(worker->index % sysconf(_SC_NPROCESSORS_ONLN), &cpu);
	sched_setaffinity(0, sizeof(cpu), &cpu);
	for (workers_awaited--; workers_awaited;)
		sched_yield();
	worker->work(worker);
	return NULL;
}

static inline long run_workers(void (*work)(struct worker *))
{
	static struct worker workers[MAX_THREADS];
	long tally = 0;

	workers_awaited = threads;
	for (unsigned i = 0; i < threads; i++) {
		workers[i] = (struct worker){ .operations = (operations + i) / threads, .index = i,
					      .random = 0x9e3779b9u * (i + 1), .work = work };
		if (pthread_create(&workers[i].thread, NULL, worker_main, &workers[i]))
			errx(1, "cannot start a thread");
	}
	for (unsigned i = 0; i < threads; i++) {
		pthread_join(workers[i].thread, NULL);
		tally += workers[i].tally;
	}
	return tally;
}

/* Ends the line of a transactional example. */
#define print_transactions() print_counts(asf_tm_count())

static inline void print_counts(struct asf_tm_counts counts)
{
	unsigned long serial = 0;

	for (int reason = 0; reason < ASF_TM_REASONS; reason++)
		serial += counts.serial[reason];
	printf("; transactions: %lu in hardware, %lu serial", counts.hardware, serial);
	printf(" (%lu for capacity, %lu for contention, %lu for interrupts and page faults)\n",
	       counts.serial[ASF_TM_CAPACITY], counts.serial[ASF_TM_CONTENTION], counts.serial[ASF_TM_FAR]);
}

#endif
