/* A Linux program for gdb to debug. */
#define _GNU_SOURCE
#include <asf.h>
#include <pthread.h>
#include <sched.h>
#include <stdio.h>
#include <string.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

static struct {
	long balance ASF_OWN_LINE;
} account;
static volatile int stop ASF_OWN_LINE, snooping ASF_OWN_LINE, inside ASF_OWN_LINE;
static int who ASF_OWN_LINE, received;
/* Far from anything that the program touches. */
__attribute__((used)) static const char untouched[1 << 20] = { [1 << 19] = 42 };
static char fresh[1 << 20];

static void visit(int visitor)
{
	who = visitor;
}

static void move_to(int cpu)
{
	cpu_set_t set;

	CPU_ZERO(&set);
	CPU_SET(cpu, &set);
	sched_setaffinity(0, sizeof(set), &set);
}

static void *snoop(void *unused)
{
	for (snooping = 1; !stop;)
		(void)*(volatile long *)&account.balance;
	return unused;
}

static void deposit(void *unused)
{
	(void)unused;
	long balance = asf_load(&account.balance);
	asf_store(&account.balance, balance + 5);
}

static void touch(void *unused)
{
	(void)unused;
	fresh[1 << 19] = 1;
}

static void crash(void *nowhere)
{
	asf_load((long *)nowhere);
}

static double now(void)
{
	struct timespec time;

	clock_gettime(CLOCK_MONOTONIC, &time);
	return time.tv_sec + time.tv_nsec / 1e9;
}

static void wander(void)
{
	move_to(0);
	move_to(1);
	fresh[1 << 19] = 1;
	move_to(0);
	usleep(1000);
}

static void receive(void)
{
	int ends[2], word = 77;

	if (pipe(ends) || write(ends[1], &word, sizeof(word)) < 0 || read(ends[0], &received, sizeof(word)) < 0)
		perror("pipe");
}

int main(int argc, char **argv)
{
	pthread_t rival;
	unsigned status;

	if (argc > 1 && !strcmp(argv[1], "crash")) {
		asf_region(touch, NULL);
		return asf_region(crash, NULL);
	}
	if (argc > 1 && !strcmp(argv[1], "forever")) {
		stop = 0;
		puts("looping");
		fflush(stdout);
		snoop(NULL);
		return 4;
	}
	if (!fork()) {
		visit(1);
		_exit(0);
	}
	wait(NULL);
	double before = now();
	visit(2);
	printf("visit took %f s\n", now() - before);
	wander();
	receive();

	/* The fork has left these pages to be copied, which would abort the region. */
	account.balance = 100;
	inside = 0;
	move_to(1);
	pthread_create(&rival, NULL, snoop, NULL);
	move_to(0);
	while (!snooping)
		;
	/* Once gdb has set `inside`, there is no second try. */
	while ((status = asf_region(deposit, NULL)) && !inside)
		;
	stop = 1;
	pthread_join(rival, NULL);
	printf("status %x, balance %ld\n", status, account.balance);
	return 3;
}
