/* libasf-tm among threads, processes and signals. */
#include <semaphore.h>
#include <signal.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include "outcome.h"

enum { THREADS = 4, ROUNDS = 150 };

/* Each points into its thread's stack. */
static long *counters[THREADS];
static pthread_barrier_t barrier;

static SAFE void add_to_all(long *spread)
{
	long least = *counters[0], most = least;

	for (int i = 0; i < THREADS; i++) {
		long count = (*counters[i])++;

		least = count < least ? count : least;
		most = count > most ? count : most;
	}
	*spread += most - least;
}

static OPAQUE long add_somehow(int round)
{
	long spread = 0;

	if (round % 10 == 0) {
		__transaction_relaxed {
			add_to_all(&spread);
			sched_yield();
		}
	} else {
		__transaction_atomic {
			add_to_all(&spread);
			if (round % 3 == 0)
				__transaction_cancel;
		}
	}
	return spread;
}

static void *count(void *slot)
{
	long counter = 0, expected = 0;

	/* The stack is private by the time that the others learn of it. */
	__transaction_atomic { *(long **)slot = &counter; }
	pthread_barrier_wait(&barrier);
	for (int round = 1; round <= ROUNDS; round++) {
		CHECK(add_somehow(round) == 0);
		expected += THREADS * (round % 10 == 0 || round % 3 != 0);
	}
	pthread_barrier_wait(&barrier);
	CHECK(counter == expected);
	return NULL;
}

static void variables_on_other_stacks_are_isolated(void)
{
	pthread_t threads[THREADS];

	pthread_barrier_init(&barrier, NULL, THREADS);
	for (int i = 1; i < THREADS; i++)
		CHECK(!pthread_create(&threads[i], NULL, count, &counters[i]));
	count(&counters[0]);
	for (int i = 1; i < THREADS; i++)
		pthread_join(threads[i], NULL);
}

enum { WORDS = 64 };

static long *exposed;
static volatile int looking;

static void *look(void *unused)
{
	for (int round = 0; round < ROUNDS / 5; round++) {
		long seen;

		__transaction_relaxed {
			seen = *exposed;
			sched_yield();
		}
		CHECK(seen == 0);
		usleep(100);
	}
	looking = 0;
	return unused;
}

static SAFE void dirty(long *words)
{
	for (int i = 0; i < WORDS; i++)
		words[i] += i + 1;
}

static OPAQUE void dirty_and_cancel(long *words)
{
	__transaction_atomic {
		dirty(words);
		if (words[0])
			__transaction_cancel;
	}
}

/* The first word is the last to be undone. */
static void a_serial_transaction_waits_for_undo_logs(void)
{
	long words[WORDS] = { 0 };
	pthread_t thread;

	exposed = words;
	looking = 1;
	CHECK(!pthread_create(&thread, NULL, look, NULL));
	while (looking)
		dirty_and_cancel(words);
	pthread_join(thread, NULL);
}

static long total;
static sem_t sleeping;

static void *hold_the_lock(void *unused)
{
	__transaction_relaxed {
		total++;
		sem_post(&sleeping);
		usleep(50000);
		total++;
	}
	return unused;
}

static int status_of_child(void (*work)(void))
{
	int status;

	if (!fork()) {
		work();
		_exit(0);
	}
	wait(&status);
	return WIFSIGNALED(status) ? 128 + WTERMSIG(status) : WEXITSTATUS(status);
}

static void exit_with_total(void)
{
	__transaction_atomic { total += 10; }
	_exit(total);
}

static void a_fork_waits_for_a_serial_transaction(void)
{
	pthread_t thread;

	total = 0;
	sem_init(&sleeping, 0, 0);
	CHECK(!pthread_create(&thread, NULL, hold_the_lock, NULL));
	sem_wait(&sleeping);
	CHECK(status_of_child(exit_with_total) == 12);
	pthread_join(thread, NULL);
}

static long *nowhere;

static void crash(void)
{
	nowhere = (long *)(uintptr_t)getpagesize();
	__transaction_atomic { ++*nowhere; }
}

static void send_sigsegv(void)
{
	__transaction_atomic { total++; }
	raise(SIGSEGV);
}

static void on_sigsegv(int number, siginfo_t *info, void *context)
{
	(void)number, (void)context;
	_exit(info->si_addr == nowhere && _ITM_inTransaction() == inIrrevocableTransaction ? 42 : 1);
}

static void crash_with_a_handler(void)
{
	sigaction(SIGSEGV, &(struct sigaction){ .sa_sigaction = on_sigsegv, .sa_flags = SA_SIGINFO }, NULL);
	crash();
}

/* This comes before the process's first transaction. */
static void real_faults_reach_the_program(void)
{
	setrlimit(RLIMIT_CORE, &(struct rlimit){ 0, 0 });
	CHECK(status_of_child(crash) == 128 + SIGSEGV);
	CHECK(status_of_child(send_sigsegv) == 128 + SIGSEGV);
	CHECK(status_of_child(crash_with_a_handler) == 42);
}

int main(int argc, char **argv)
{
	exact = argc > 1 && !strcmp(argv[1], "exact");
	CLAIM(real_faults_reach_the_program);
	CLAIM(a_serial_transaction_waits_for_undo_logs);
	CLAIM_RUNS(variables_on_other_stacks_are_isolated, IN_HARDWARE);
	CLAIM(a_fork_waits_for_a_serial_transaction);
}
