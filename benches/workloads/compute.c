/*
 * Usage: compute THREADS SORTS [region|syscall EVERY]
 *
 * Each thread sorts SORTS small arrays of random numbers. After EVERY sorts, it adds to a shared
 * counter in a region, or makes a system call. A CPU without ASF makes an atomic addition instead.
 */
#include "threads.h"

#define LENGTH 48

static long sorts, every;
static bool regions, has_asf;
static struct line counter, sums[MAX_THREADS];

static void increment(void *word)
{
	asf_store((long *)word, asf_load((long *)word) + 1);
}

static void interlude(void)
{
	if (!regions)
		getppid();
	if (regions && has_asf) {
		while (asf_region(increment, &counter.value))
			;
	} else {
		__atomic_fetch_add(&counter.value, 1, __ATOMIC_SEQ_CST);
	}
}

static void *work(void *thread)
{
	unsigned long random = (long)thread + 1, sum = 0, items[LENGTH];

	for (long done = 0, until = every; done < sorts; done++) {
		for (int filled = 0; filled < LENGTH; filled++) {
			int at = filled;

			random = random * 6364136223846793005 + 1442695040888963407;
			for (; at > 0 && items[at - 1] > random; at--)
				items[at] = items[at - 1];
			items[at] = random;
		}
		sum = sum * 31 + items[done % LENGTH];
		if (--until == 0) {
			interlude();
			until = every;
		}
	}
	sums[(long)thread].value = sum;
	return NULL;
}

int main(int count, char **arguments)
{
	if (count != 3 && count != 5)
		errx(2, "usage: compute THREADS SORTS [region|syscall EVERY]");
	sorts = atol(arguments[2]);
	if (count == 5) {
		regions = !strcmp(arguments[3], "region");
		every = atol(arguments[4]);
	}
	has_asf = asf_capacity();
	run_threads(atol(arguments[1]), work);
	for (int i = 0; i < atol(arguments[1]); i++)
		printf("%lx\n", sums[i].value);
	printf("%ld\n", counter.value);
}
