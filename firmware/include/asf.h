/*
 * The ASF instructions for GNU C, in 64-bit and 32-bit code. Needs no C library.
 * Section numbers are those of AMD's specification, revision 2.1.
 */
#ifndef ASF_H
#define ASF_H

/* No assembler knows these mnemonics. SPECULATE and COMMIT both zero rAX. */
#define ASF_SPECULATE ".byte 0x8f, 0xe9, 0x78, 0x0f, 0xc5\n\t"
#define ASF_ABORT_AX ".byte 0x8f, 0xe9, 0x78, 0x0f, 0xc6\n\t"
#define ASF_COMMIT ".byte 0x8f, 0xe9, 0x78, 0x0f, 0xc7\n\t"
/* RELEASE [rAX] */
#define ASF_RELEASE_AX ".byte 0x8f, 0xe9, 0x78, 0x12, 0x00\n\t"
/* Assemblers refuse a LOCK prefix on MOV and PREFETCH. */
#define ASF_LOCK ".byte 0xf0\n\t"

#define ASF_CPUID_LEAF 0x800000a5u
#define ASF_LINE_SIZE 64
/* Protection covers whole lines, so a protected object should have its line to itself. */
#define ASF_OWN_LINE __attribute__((aligned(ASF_LINE_SIZE)))

/* The status word that an abort leaves in rAX (6.1.1). */
#define ASF_STATUS_CODE(status) ((status) & 0x7fu)
#define ASF_HARD_ERROR 0x80u
#define ASF_NEST_LEVEL(status) (((status) >> 8) & 0xffu)
#define ASF_SOFTWARE_CODE(status) (((status) >> 16) & 0xffffu)

#define ASF_CONTENTION 0x10u
#define ASF_ABORT 0x12u
#define ASF_FAR 0x13u
#define ASF_DISALLOWED_OP 0x7eu
#define ASF_CAPACITY 0x7fu

/* Set in an exception frame's rFLAGS when the exception aborted a region (6.4.1.1). */
#define ASF_IMPRECISE 0x80000000u

/* The number of lines that a region can always protect, or 0 on a CPU without ASF (3.1). */
static inline unsigned asf_capacity(void)
{
	unsigned a, b, c, d;

	__asm__("cpuid" : "=a"(a), "=b"(b), "=c"(c), "=d"(d) : "a"(0x80000000u), "c"(0));
	if (a < ASF_CPUID_LEAF)
		return 0;
	__asm__("cpuid" : "=a"(a), "=b"(b), "=c"(c), "=d"(d) : "a"(ASF_CPUID_LEAF), "c"(0));
	return d & 1 ? b & 0xffff : 0;
}

#if __has_attribute(noipa)
#define ASF_OPAQUE __attribute__((naked, noipa, unused))
#else
#define ASF_OPAQUE __attribute__((naked, noinline, unused))
#endif

/*
 * Runs body(argument) as one speculative region. Returns 0 if it committed, else the status
 * word. Regions nest; an abort returns from the outermost call.
 *
 * An abort restores only rIP and rSP, which no compiler expects of inline assembly. So the
 * region is a call, and the registers that a callee must preserve wait on the stack above the
 * checkpoint.
 */
ASF_OPAQUE static unsigned asf_region(__attribute__((unused)) void (*body)(void *),
				      __attribute__((unused)) void *argument)
{
#ifdef __x86_64__
	__asm__("push %rbx; push %rbp; push %r12; push %r13; push %r14; push %r15\n\t"
		"sub $8, %rsp\n\t"
		"xchg %rdi, %rsi\n\t"
		ASF_SPECULATE
		"jnz 1f\n\t"
		"call *%rsi\n\t"
		ASF_COMMIT
		"1: add $8, %rsp\n\t"
		"pop %r15; pop %r14; pop %r13; pop %r12; pop %rbp; pop %rbx\n\t"
		"ret");
#else
	__asm__("push %ebx; push %ebp; push %esi; push %edi\n\t"
		"sub $8, %esp\n\t"
		"push 32(%esp)\n\t"
		ASF_SPECULATE
		"jnz 1f\n\t"
		"call *32(%esp)\n\t"
		ASF_COMMIT
		"1: add $12, %esp\n\t"
		"pop %edi; pop %esi; pop %ebp; pop %ebx\n\t"
		"ret");
#endif
}

/* Protects the line of *pointer, an integer or a pointer, and reads it (5.2). */
#define asf_load(pointer)                                                                        \
	({                                                                                       \
		__typeof__((void)0, *(pointer)) asf_value_;                                      \
		__asm__ volatile(ASF_LOCK "mov %1, %0"                                           \
				 : "=q"(asf_value_) : "m"(*(pointer)) : "memory");               \
		asf_value_;                                                                      \
	})

/* Writes to a line that is already protected (5.3). */
#define asf_store(pointer, value)                                                                \
	({                                                                                       \
		__typeof__((void)0, *(pointer)) asf_stored_ = (value);                           \
		__asm__ volatile(ASF_LOCK "mov %1, %0"                                           \
				 : "=m"(*(pointer)) : "q"(asf_stored_) : "memory");              \
	})

/* Protects a line for reading. */
static inline void asf_prefetch(const volatile void *address)
{
	__asm__ volatile(ASF_LOCK "prefetch (%0)" : : "r"(address) : "memory");
}

/* Protects a line for writing. */
static inline void asf_prefetchw(volatile void *address)
{
	__asm__ volatile(ASF_LOCK "prefetchw (%0)" : : "r"(address) : "memory");
}

/* Stops protecting an unmodified line (5.6). */
static inline void asf_release(const volatile void *address)
{
	__asm__ volatile(ASF_RELEASE_AX : : "a"(address) : "memory");
}

/* Aborts the open region, with `code` in the status word (5.5). */
__attribute__((noreturn)) static inline void asf_abort(unsigned short code)
{
	__asm__ volatile(ASF_ABORT_AX : : "a"(code) : "memory");
	__builtin_unreachable();
}

#endif
