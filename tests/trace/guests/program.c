/* Loses a duel over each kind of memory, and then one in a forked process. */
#include <pthread.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

#include "duel.h"

long *library_data(void);
void lose_in_library(struct duel *duel);

static long NAME[8] ASF_OWN_LINE, in_child[8] ASF_OWN_LINE;

static void lose_in_program(struct duel *duel)
{
	while (ASF_STATUS_CODE(asf_region(await_defeat, duel)) != ASF_CONTENTION) /* @program */
		;
	duel->waiting = 2;
}

static void fight(void (*lose)(struct duel *), long *line)
{
	struct duel duel = { &line[1], &line[2], 0 };
	pthread_t thread;

	if (pthread_create(&thread, NULL, attack, &duel))
		exit(1);
	lose(&duel);
	pthread_join(thread, NULL);
}

int main(void)
{
	long on_stack[8] ASF_OWN_LINE = { 0 }, *on_heap = aligned_alloc(64, 64);
	int status;

	fight(lose_in_library, NAME);
	fight(lose_in_program, library_data());
	fight(lose_in_program, on_stack);
	fight(lose_in_program, on_heap);
	if (!fork()) {
		fight(lose_in_program, in_child);
		_exit(0);
	}
	wait(&status);
	return status;
}
