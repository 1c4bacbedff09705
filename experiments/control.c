/* Checks the metronome: the workers share nothing, and each runs a known number of instructions. */
#include "../examples/example.h"

static void work(struct worker *worker)
{
	unsigned long laps = worker->operations;

	__asm__ volatile("1: dec %0; jnz 1b" : "+r"(laps) : : "cc");
}

int main(int argc, char **argv)
{
	parse_arguments(argc, argv, 1, 1000000);
	run_workers(work);
	printf("control %u\n", 2 * operations / threads);
}
