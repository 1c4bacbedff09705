/*
 * Times the workers of an example in parallel time, and prints that after its own line.
 *
 * The guest's clocks will not do: they add up the instructions of all vCPUs. So a thread on the
 * last vCPU, which the workers must leave free, counts the instructions of a loop that never waits.
 * Every busy vCPU gets the same share of turns, so this is the time of cores that each run one
 * instruction a step. The loop is in a region, which protects nothing but keeps the turns short.
 *
 * Link with -Wl,--wrap=pthread_create,--wrap=sched_setaffinity.
 */
#include <asf.h>
#include <err.h>
#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

/* A turn ends early at each SPECULATE, so short beats would lose time. */
enum { LAPS = 2500, INSTRUCTIONS_A_BEAT = 2 * LAPS + 6 };

int __real_pthread_create(pthread_t *, const pthread_attr_t *, void *(*)(void *), void *);
int __real_sched_setaffinity(pid_t, size_t, const cpu_set_t *);

static struct {
	volatile long beats ASF_OWN_LINE;
	atomic_long began ASF_OWN_LINE, ended;
} metronome;

static int own_cpu(void)
{
	return sysconf(_SC_NPROCESSORS_ONLN) - 1;
}

static void *beat(void *unused)
{
	cpu_set_t cpus;

	CPU_ZERO(&cpus);
	CPU_SET(own_cpu(), &cpus);
	if (__real_sched_setaffinity(0, sizeof(cpus), &cpus))
		err(1, "cannot pin the metronome");
	/* An abort keeps ECX, so an interrupt costs no laps. */
	__asm__ volatile("1: mov %1, %%ecx\n"
			 "2: " ASF_SPECULATE "jnz 2b\n"
			 "3: dec %%ecx; jg 3b\n\t"
			 ASF_COMMIT
			 "incq %0; jmp 1b"
			 : "+m"(metronome.beats) : "i"(LAPS) : "rax", "rcx", "cc");
	return unused;
}

__attribute__((constructor)) static void start(void)
{
	pthread_t thread;

	if (__real_pthread_create(&thread, NULL, beat, NULL))
		errx(1, "cannot start the metronome");
	while (!metronome.beats)
		sched_yield();
}

__attribute__((destructor)) static void report(void)
{
	printf("steps %ld\n", (metronome.ended - metronome.began) * INSTRUCTIONS_A_BEAT);
}

/* The workers begin together, once the last has moved to its vCPU. */
int __wrap_sched_setaffinity(pid_t thread, size_t size, const cpu_set_t *cpus)
{
	if (CPU_ISSET_S(own_cpu(), size, cpus) || __real_sched_setaffinity(thread, size, cpus))
		errx(1, "each worker needs a vCPU, and the metronome one more");
	metronome.began = metronome.beats;
	return 0;
}

struct call {
	void *(*function)(void *), *argument;
};

static void *timed(void *argument)
{
	struct call *call = argument;
	void *result = call->function(call->argument);

	metronome.ended = metronome.beats;
	return result;
}

int __wrap_pthread_create(pthread_t *thread, const pthread_attr_t *attributes,
			  void *(*function)(void *), void *argument)
{
	struct call *call = malloc(sizeof(*call));

	if (!call)
		errx(1, "out of memory");
	*call = (struct call){ function, argument };
	return __real_pthread_create(thread, attributes, timed, call);
}
