/*
 * Runs a region of its own and one of a library twice each, and prints their aborts. Then it runs
 * one that faults by itself at first, and fails if contention aborts that after its work.
 */
#include <stdio.h>
#include <sys/mman.h>

#include "probe.h"

PROBE(in_program);
struct attempt in_library(void);

static void operate(const char *name, struct attempt (*probe)(void))
{
	/* The kernel's own interrupts abort regions too. */
	for (struct attempt attempt; (attempt = probe()).status;)
		if (attempt.status != ASF_FAR)
			printf("%s: status %lx after %lu\n", name, attempt.status, attempt.steps);
}

static volatile int reached;

__attribute__((noipa)) static void touch(void *page)
{
	asf_load((long *)page);
	reached = 1;
}

int main(void)
{
	void *page = mmap(NULL, 1, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

	for (int i = 0; i < 2; i++) {
		operate(i ? "program 2" : "program 1", in_program);
		operate(i ? "library 2" : "library 1", in_library);
	}
	reached = 0;
	for (unsigned status; (status = asf_region(touch, page));)
		if (status == ASF_CONTENTION && reached)
			return 3;
	return 0;
}
