/* A region whose every instruction is known, so that a guest can tell where it was aborted. */
#ifndef PROBE_H
#define PROBE_H

#include "asf.h"

struct attempt {
	unsigned long status, steps;
};

/*
 * Defines a function whose region has seven boundaries, from offset 0 before
 * the JNZ to offset 6 before the COMMIT. NAME_middle is at offset 3.
 *
 *   offset  0 1 2 3 4 5 6
 *   steps   0 0 1 2 3 4 5
 */
#define PROBE(name)                                                                              \
	struct attempt name(void);                                                               \
	__asm__(".text; .globl " #name "; .type " #name ", @function\n"                          \
		#name ": xor %edx, %edx\n"                                                       \
		ASF_SPECULATE                                                                    \
		"jnz 1f\n"                                                                       \
		"mov $1, %dl\n"                                                                  \
		"mov $2, %dl\n"                                                                  \
		#name "_middle: mov $3, %dl\n"                                                   \
		"mov $4, %dl\n"                                                                  \
		"mov $5, %dl\n"                                                                  \
		ASF_COMMIT                                                                       \
		"1: ret\n"                                                                       \
		".size " #name ", . - " #name)

#endif
