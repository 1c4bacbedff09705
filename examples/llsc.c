/*
 * Load locked and store conditional (specification 7.1.2), pipelined over three words. Each
 * operation takes SIZE steps of a sequence in which a term is the sum of the three before it.
 */
#include "example.h"

static struct term {
	unsigned long value;
} ASF_OWN_LINE terms[3] = { { 0 }, { 0 }, { 1 } };

static void advance(unsigned long *a, unsigned long *b, unsigned long *c)
{
	for (unsigned i = 0; i < size; i++) {
		unsigned long sum = *a + *b + *c;

		*a = *b, *b = *c, *c = sum;
	}
}

static void update(void *unused)
{
	unsigned long a = asf_load(&terms[0].value);
	unsigned long b = asf_load(&terms[1].value);
	unsigned long c = asf_load(&terms[2].value);

	(void)unused;
	advance(&a, &b, &c);
	asf_store(&terms[0].value, a);
	asf_store(&terms[1].value, b);
	asf_store(&terms[2].value, c);
}

static void work(struct worker *worker)
{
	for (unsigned i = 0; i < worker->operations; i++) {
		struct asf_backoff backoff = { 0, 0 };
		unsigned status;

		/* This loop is what asf_atomic does. */
		while (asf_retry(&backoff, status = asf_region(update, NULL)))
			worker->tally++;
		CHECK(status == 0);
	}
}

int main(int argc, char **argv)
{
	unsigned long a = 0, b = 0, c = 1;
	long failures;

	parse_arguments(argc, argv, 2, 8000);
	need_asf();
	failures = run_workers(work);
	for (unsigned i = 0; i < operations; i++)
		advance(&a, &b, &c);
	CHECK(terms[0].value == a && terms[1].value == b && terms[2].value == c);
	printf("llsc: ok, %ld conditional stores failed\n", failures);
}
