/* What the threaded workloads share. */
#define _GNU_SOURCE
#include <asf.h>
#include <err.h>
#include <pthread.h>
#include <sched.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define MAX_THREADS 64

struct line {
	long value;
} ASF_OWN_LINE;

/* Runs work(0) to work(count - 1) on threads, which are spread over the CPUs that we may use. */
static void run_threads(long count, void *(*work)(void *))
{
	pthread_t threads[MAX_THREADS];
	cpu_set_t allowed, own;
	pthread_attr_t attributes;
	int cpu = -1;

	if (count < 1 || count > MAX_THREADS)
		errx(2, "there must be 1 to %d threads", MAX_THREADS);
	sched_getaffinity(0, sizeof(allowed), &allowed);
	pthread_attr_init(&attributes);
	for (long i = 0; i < count; i++) {
		do
			cpu = (cpu + 1) % CPU_SETSIZE;
		while (!CPU_ISSET(cpu, &allowed));
		CPU_ZERO(&own);
		CPU_SET(cpu, &own);
		if (count > 1)
			pthread_attr_setaffinity_np(&attributes, sizeof(own), &own);
		if (pthread_create(&threads[i], &attributes, work, (void *)i))
			errx(1, "cannot start a thread");
	}
	for (long i = 0; i < count; i++)
		pthread_join(threads[i], NULL);
}
