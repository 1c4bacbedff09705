/*
 * Regions beside a lock (specification 7.3). Updates to SIZE counters elide the lock, and so run in
 * parallel. Now and then a thread takes it for a job that no region could hold.
 */
#include "example.h"

static struct asf_spinlock lock;
static struct counter {
	long value;
} ASF_OWN_LINE *counters;

struct pair {
	long *from, *to;
};

static void move_two(void *argument, int speculative)
{
	struct pair *pair = argument;

	asf_write(speculative, pair->from, asf_read(speculative, pair->from) - 2);
	asf_write(speculative, pair->to, asf_read(speculative, pair->to) + 2);
}

/* Plain code, which gathers everything in the first counter. */
static void rebalance(void)
{
	asf_spin_lock(&lock);
	for (unsigned i = 1; i < size; i++) {
		counters[0].value += counters[i].value;
		counters[i].value = 0;
	}
	CHECK(counters[0].value == 0);
	asf_spin_unlock(&lock);
}

static void work(struct worker *worker)
{
	for (unsigned i = 0; i < worker->operations; i++) {
		struct pair pair = { &counters[random_below(worker, size)].value,
				     &counters[random_below(worker, size)].value };

		worker->tally += asf_elide(&lock, move_two, &pair);
		if (i % 500 == 499)
			rebalance();
	}
}

int main(int argc, char **argv)
{
	long elided;

	parse_arguments(argc, argv, 512, 8000);
	lock.never_elide = !asf_capacity();
	counters = allocate(size, sizeof(*counters));
	elided = run_workers(work);
	rebalance();
	printf("elision: ok, %ld of %u critical sections took no lock\n", elided, operations);
}
