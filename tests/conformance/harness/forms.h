/*
 * Every encoding of LOCK MOVx (5.2.1, 5.3.1), as X(name, bytes moved, instruction without LOCK).
 * The memory operand is mem1, directly or through rSI, and the register is rAX or XMM0.
 */
#ifndef FORMS_H
#define FORMS_H

#include "snippet.h"

#define AT_SI(...) ".byte " #__VA_ARGS__ ", 0x06"
#define AT_OFFSET(...) ".byte " #__VA_ARGS__ "; pointer mem1"

#define LOADS(X)                                                                                 \
	X(load_8a, 1, AT_SI(0x8a))                                                               \
	X(load_8b_16, 2, AT_SI(0x66, 0x8b))                                                      \
	X(load_8b_32, 4, AT_SI(0x8b))                                                            \
	X(load_a0, 1, AT_OFFSET(0xa0))                                                           \
	X(load_a1_16, 2, AT_OFFSET(0x66, 0xa1))                                                  \
	X(load_a1_32, 4, AT_OFFSET(0xa1))                                                        \
	X(load_movd, 4, AT_SI(0x66, 0x0f, 0x6e))                                                 \
	X(load_movq, 8, AT_SI(0xf3, 0x0f, 0x7e))                                                 \
	X(load_movdqa, 16, AT_SI(0x66, 0x0f, 0x6f))                                              \
	X(load_movdqu, 16, AT_SI(0xf3, 0x0f, 0x6f))

#define STORES(X)                                                                                \
	X(store_88, 1, AT_SI(0x88))                                                              \
	X(store_89_16, 2, AT_SI(0x66, 0x89))                                                     \
	X(store_89_32, 4, AT_SI(0x89))                                                           \
	X(store_a2, 1, AT_OFFSET(0xa2))                                                          \
	X(store_a3_16, 2, AT_OFFSET(0x66, 0xa3))                                                 \
	X(store_a3_32, 4, AT_OFFSET(0xa3))                                                       \
	X(store_c6, 1, AT_SI(0xc6) ", -1")                                                       \
	X(store_c7_16, 2, AT_SI(0x66, 0xc7) "; .word -1")                                        \
	X(store_c7_32, 4, AT_SI(0xc7) "; .long -1")                                              \
	X(store_movd, 4, AT_SI(0x66, 0x0f, 0x7e))                                                \
	X(store_movq, 8, AT_SI(0x66, 0x0f, 0xd6))                                                \
	X(store_movdqa, 16, AT_SI(0x66, 0x0f, 0x7f))                                             \
	X(store_movdqu, 16, AT_SI(0xf3, 0x0f, 0x7f))

/* With REX.W, in 64-bit code only. */
#define WIDE_LOADS(X)                                                                            \
	X(load_8b_64, 8, AT_SI(0x48, 0x8b))                                                      \
	X(load_a1_64, 8, AT_OFFSET(0x48, 0xa1))                                                  \
	X(load_movd_64, 8, AT_SI(0x66, 0x48, 0x0f, 0x6e))

#define WIDE_STORES(X)                                                                           \
	X(store_89_64, 8, AT_SI(0x48, 0x89))                                                     \
	X(store_a3_64, 8, AT_OFFSET(0x48, 0xa3))                                                 \
	X(store_c7_64, 8, AT_SI(0x48, 0xc7) "; .long -1")                                        \
	X(store_movd_64, 8, AT_SI(0x66, 0x48, 0x0f, 0x7e))

#define ON_MEM1 ((struct inputs){ .si = (word)lines })

/* Fills the registers that the forms use with ones. */
#define ONES "xor eax, eax; .if wide; dec rax; .else; dec eax; .endif; pcmpeqb xmm0, xmm0; "
/* Leaves the loaded register in mem2, if it is XMM0, or in mem3. */
#define SAVE_REGISTERS                                                                           \
	"; movdqu [mem2], xmm0; .if wide; mov [mem3], rax; .else; mov [mem3], eax; .endif"

/* Whether exactly the first `size` bytes of mem1 have turned into ones. */
static inline bool stored(unsigned size)
{
	for (unsigned i = 0; i < sizeof(lines[0]); i++)
		if (lines[0].byte[i] != (i < size ? 0xff : (uint8_t)(OLD >> i % 4 * 8)))
			return false;
	return true;
}

/* A load gives what it gives without LOCK, protects its line, and is #UD outside a region. */
#define LOAD_CLAIM(name, size, instruction)                                                      \
	CLAIM_IN(FORM_MODES, name)                                                               \
	{                                                                                        \
		check_load(SNIPPET(ONES instruction SAVE_REGISTERS),                             \
			   SNIPPET(REGION(ONES "lock;" instruction SAVE_REGISTERS                \
					  "; store mem1")),                                      \
			   SNIPPET("site; lock;" instruction));                                  \
	}

static inline void check_load(const struct labels *plain, const struct labels *locked,
			      const struct labels *outside)
{
	uint64_t low, high, general;

	run_snippet(plain, ON_MEM1);
	low = lines[1].qword[0], high = lines[1].qword[1], general = lines[2].qword[0];
	reset_memory();
	EXPECT_STATUS(run_snippet(locked, ON_MEM1), 0);
	EXPECT(lines[1].qword[0], low);
	EXPECT(lines[1].qword[1], high);
	EXPECT(lines[2].qword[0], general);
	EXPECT((uint8_t)(low & general), (uint8_t)OLD);
	EXPECT(mem1, NEW);
	EXPECT_FAULT(run_snippet(outside, ON_MEM1), VECTOR_UD, 0);
}

/* A store needs a region and a protected line, and takes effect only on COMMIT. */
#define STORE_CLAIM(name, size, instruction)                                                     \
	CLAIM_IN(FORM_MODES, name)                                                               \
	{                                                                                        \
		check_store(size, SNIPPET(ONES "site; lock;" instruction),                       \
			    SNIPPET(REGION(ONES "site; lock;" instruction)),                     \
			    SNIPPET(REGION("declare mem1;" ONES "lock;" instruction "; abort")), \
			    SNIPPET(REGION("declare mem1;" ONES "lock;" instruction)));          \
	}

static inline void check_store(unsigned size, const struct labels *outside,
			       const struct labels *undeclared, const struct labels *aborted,
			       const struct labels *committed)
{
	EXPECT_FAULT(run_snippet(outside, ON_MEM1), VECTOR_UD, 0);
	EXPECT_IMPRECISE(run_snippet(undeclared, ON_MEM1), VECTOR_GP, 0, FAR);
	EXPECT_STATUS(run_snippet(aborted, ON_MEM1), 0xffff0000 | ABORTED);
	EXPECT(stored(0), true);
	EXPECT_STATUS(run_snippet(committed, ON_MEM1), 0);
	EXPECT(stored(size), true);
}

#define AFTER_SPIN(name, size, instruction) SNIPPET("spin ecx; site; lock;" instruction),

/* Expects a fault from each form outside a region, after a loop of `spins` rounds. */
static inline void expect_every_form_faults(unsigned vector, unsigned spins)
{
	const struct labels *common[] = { LOADS(AFTER_SPIN) STORES(AFTER_SPIN) };
	const struct labels *wide[] = { WIDE_LOADS(AFTER_SPIN) WIDE_STORES(AFTER_SPIN) };
	const struct inputs inputs = { .si = (word)lines, .cx = spins };

	for (unsigned i = 0; i < COUNT(common); i++)
		EXPECT_FAULT(run_snippet(common[i], inputs), vector, 0);
	for (unsigned i = 0; mode & CODE64 && i < COUNT(wide); i++)
		EXPECT_FAULT(run_snippet(wide[i], inputs), vector, 0);
	EXPECT(stored(0), true);
}

#endif
