/* Double compare-and-swap (specification 7.1.1): moves units between SIZE counters. */
#include "example.h"

static struct counter {
	volatile asf_word value;
} ASF_OWN_LINE *counters;

static void work(struct worker *worker)
{
	for (unsigned i = 0; i < worker->operations; i++) {
		unsigned first = random_below(worker, size);
		volatile asf_word *from = &counters[first].value;
		volatile asf_word *to = &counters[(first + 1 + random_below(worker, size)) % (size + 1)].value;

		for (;; worker->tally++) {
			asf_word a = *from, b = *to;

			if (asf_dcas(from, a, a - 1, to, b, b + 2))
				break;
		}
	}
}

int main(int argc, char **argv)
{
	asf_word sum = 0;
	long failures;

	parse_arguments(argc, argv, 4, 8000);
	need_asf();
	/* One more, so that there are always two. */
	counters = allocate(size + 1, sizeof(*counters));
	failures = run_workers(work);
	for (unsigned i = 0; i <= size; i++)
		sum += counters[i].value;
	CHECK(sum == operations);
	printf("dcas: ok, %ld comparisons failed\n", failures);
}
