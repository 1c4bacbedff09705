/* Threads, one to a CPU, that retry regions until they commit. Needs _GNU_SOURCE. */
#ifndef WORKERS_H
#define WORKERS_H

#include <asf.h>
#include <err.h>
#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <unistd.h>

#define MAX_WORKERS 64

struct worker {
	unsigned index;
	unsigned random;
	void (*work)(struct worker *);
	pthread_t thread;
} ASF_OWN_LINE;

/* Aborts with ASF_CONTENTION that try_region has seen. */
static atomic_uint contention_aborts;
static atomic_uint workers_awaited;

/* Marsaglia's xorshift. */
static inline unsigned next_random(struct worker *worker)
{
	worker->random ^= worker->random << 13;
	worker->random ^= worker->random >> 17;
	return worker->random ^= worker->random << 5;
}

/* Spins without touching memory. PAUSE is not allowed in a region. */
static inline void spin(unsigned turns)
{
	while (turns--)
		__asm__ volatile("");
}

/* Runs a region once and returns its status. No retry cures a hard error. */
static inline unsigned try_region(void (*body)(void *), void *argument)
{
	unsigned status = asf_region(body, argument);

	if (status & ASF_HARD_ERROR)
		errx(1, "a region ended with the hard error %#x", status);
	if (ASF_STATUS_CODE(status) == ASF_CONTENTION)
		contention_aborts++;
	return status;
}

/* The requester wins every conflict, so retrying at once could livelock: back off at random. */
static inline void atomically(struct worker *worker, void (*body)(void *), void *argument)
{
	for (unsigned limit = 16; try_region(body, argument); limit *= limit < 16384 ? 2 : 1)
		spin(next_random(worker) % limit);
}

static inline void *worker_main(void *argument)
{
	struct worker *worker = argument;
	cpu_set_t cpu;

	CPU_ZERO(&cpu);
	CPU_SET(worker->index % sysconf(_SC_NPROCESSORS_ONLN), &cpu);
	if (sched_setaffinity(0, sizeof(cpu), &cpu))
		err(1, "sched_setaffinity");
	/* Start together: a thread that slept here might wake after the others have finished. */
	for (workers_awaited--; workers_awaited;)
		sched_yield();
	worker->work(worker);
	return NULL;
}

/* Runs `work` on `count` threads and waits for them. */
static inline void run_workers(unsigned count, void (*work)(struct worker *))
{
	static struct worker workers[MAX_WORKERS];

	workers_awaited = count;
	for (unsigned i = 0; i < count; i++) {
		workers[i] = (struct worker){ .index = i, .random = 0x9e3779b9u * (i + 1), .work = work };
		if (pthread_create(&workers[i].thread, NULL, worker_main, &workers[i]))
			errx(1, "cannot start a thread");
	}
	for (unsigned i = 0; i < count; i++)
		pthread_join(workers[i].thread, NULL);
}

#endif
