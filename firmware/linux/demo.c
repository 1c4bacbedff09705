/* The program of `asfvm demo`: threads move nodes between lock-free queues. */
#define _GNU_SOURCE
#include <stdio.h>
#include <sys/utsname.h>

#include "fifo.h"
#include "workers.h"

enum { QUEUES = 4, NODES = 64, MOVES = 40000 };

static struct fifo queues[QUEUES];
static struct node nodes[NODES];
static unsigned threads;
static atomic_uint moves_made;

/* Each node counts its own moves, in the region that moves it. */
static void move_and_count(void *argument)
{
	struct transfer *transfer = argument;

	fifo_move(transfer);
	if (transfer->node)
		asf_store(&transfer->node->value, transfer->node->value + 1);
}

static void shuffle(struct worker *worker)
{
	unsigned moved = 0;

	while (moved < (MOVES + worker->index) / threads) {
		struct transfer transfer = { .from = &queues[next_random(worker) % QUEUES],
					     .to = &queues[next_random(worker) % QUEUES] };

		atomically(worker, move_and_count, &transfer);
		moved += transfer.node != NULL;
	}
	moves_made += moved;
}

static void check_queues(void)
{
	unsigned char seen[NODES] = { 0 };
	unsigned found = 0, moves = 0;

	for (unsigned i = 0; i < QUEUES; i++) {
		for (struct node *node = queues[i].head; node; node = node->next) {
			if (seen[node - nodes]++)
				errx(1, "node %td is queued twice", node - nodes);
			found++;
			moves += node->value;
		}
	}
	if (found != NODES || moves != moves_made)
		errx(1, "found %u of %d nodes and %u of %u moves", found, NODES, moves, moves_made);
	printf("Checked: each of the %u nodes is queued once, and they count %u moves.\n", found, moves);
}

int main(void)
{
	unsigned cpus = sysconf(_SC_NPROCESSORS_ONLN);
	struct utsname system;

	if (!asf_capacity())
		errx(1, "this CPU has no ASF");
	threads = cpus < 2 ? 2 : cpus > MAX_WORKERS ? MAX_WORKERS : cpus;
	uname(&system);
	printf("%s %s on %u vCPU%s with ASF, %u lines guaranteed to a region.\n", system.sysname,
	       system.release, cpus, cpus == 1 ? "" : "s", asf_capacity());
	printf("%u threads make %d moves between %d lock-free queues, each move in one region.\n",
	       threads, MOVES, QUEUES);
	fflush(stdout);

	for (unsigned i = 0; i < NODES; i++) {
		struct transfer transfer = { .to = &queues[i % QUEUES], .node = &nodes[i] };

		while (try_region(fifo_enqueue, &transfer))
			;
	}
	run_workers(threads, shuffle);
	check_queues();
	return 0;
}
