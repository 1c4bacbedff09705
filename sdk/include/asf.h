/*
 * ASF for GNU C and C++, in 64-bit and 32-bit code. Needs no C library.
 * asfvm's docs/guides/programming.md has the rules that the body of a region must follow.
 * Section numbers are those of AMD's specification, revision 2.1.
 */
#ifndef ASF_H
#define ASF_H

/* No assembler knows these mnemonics. SPECULATE and COMMIT both zero rAX. */
#define ASF_SPECULATE ".byte 0x8f, 0xe9, 0x78, 0x0f, 0xc5\n\t"
/* Only with --asf-isa 2010. */
#define ASF_SPECULATE_INV ".byte 0x8f, 0xe9, 0x78, 0x0f, 0xc4\n\t"
#define ASF_ABORT_AX ".byte 0x8f, 0xe9, 0x78, 0x0f, 0xc6\n\t"
#define ASF_COMMIT ".byte 0x8f, 0xe9, 0x78, 0x0f, 0xc7\n\t"
/* RELEASE [rAX] */
#define ASF_RELEASE_AX ".byte 0x8f, 0xe9, 0x78, 0x12, 0x00\n\t"
/* MOV and PREFETCH take LOCK only from a line of its own. Line tables would leave out a .byte. */
#define ASF_LOCK "lock\n\t"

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
/* The software code with which a region gives way to the holder of a lock. */
#define ASF_LOCK_BUSY 0xffffu

/* Set in an exception frame's rFLAGS when the exception aborted a region (6.4.1.1). */
#define ASF_IMPRECISE 0x80000000u

/* The number of lines that a region can always protect, or 0 on a CPU without ASF (3.1). */
static inline unsigned asf_capacity(void)
{
	unsigned a, b, c, d;

	__asm__ volatile("cpuid" : "=a"(a), "=b"(b), "=c"(c), "=d"(d)
			 : "a"(0x80000000u), "c"(0));
	if (a < ASF_CPUID_LEAF)
		return 0;
	__asm__ volatile("cpuid" : "=a"(a), "=b"(b), "=c"(c), "=d"(d)
			 : "a"(ASF_CPUID_LEAF), "c"(0));
	return d & 1 ? b & 0xffff : 0;
}

static inline const char *asf_status_name(unsigned status)
{
	switch (ASF_STATUS_CODE(status)) {
	case 0: return "committed";
	case ASF_CONTENTION: return "contention";
	case ASF_ABORT: return "abort";
	case ASF_FAR: return "far";
	case ASF_DISALLOWED_OP: return "disallowed";
	case ASF_CAPACITY: return "capacity";
	default: return "unknown";
	}
}

/* Regions. Names that end in an underscore are the header's own. */

#define ASF_BARE_ naked, unused, no_instrument_function
#if __has_attribute(noipa)
#define ASF_OPAQUE __attribute__((ASF_BARE_, noipa, ASF_UNGUARDED_))
#else
#define ASF_OPAQUE __attribute__((ASF_BARE_, noinline, ASF_UNGUARDED_))
#endif
#if __has_attribute(no_stack_protector)
#define ASF_UNGUARDED_ no_stack_protector
#else
#define ASF_UNGUARDED_ unused
#endif
#define ASF_UNUSED_ __attribute__((unused))

#ifdef __GCC_HAVE_DWARF2_CFI_ASM
#define ASF_CFI_(directive) ".cfi_" directive "\n\t"
#else
#define ASF_CFI_(directive)
#endif
#define ASF_FRAME_(bytes) ASF_CFI_("adjust_cfa_offset " #bytes)
#define ASF_PUSH_(name, bytes) "push %" #name "\n\t" ASF_FRAME_(bytes) ASF_CFI_("rel_offset %" #name ", 0")
#define ASF_POP_(name, bytes) "pop %" #name "\n\t" ASF_FRAME_(-bytes) ASF_CFI_("restore %" #name)

/* A kernel's code must not touch the floating-point units. */
#ifdef __SSE__
#define ASF_IF_SSE_(code) code "\n\t"
#else
#define ASF_IF_SSE_(code)
#endif
#if defined __SSE__ || (defined __i386__ && __STDC_HOSTED__ && !defined _SOFT_FLOAT)
#define ASF_IF_X87_(code) code "\n\t"
#else
#define ASF_IF_X87_(code)
#endif

/*
 * An abort restores only rIP and rSP, which no compiler expects of inline assembly. So a region is
 * a call. What a callee must preserve waits on the stack above the checkpoint, and an abort also
 * clears what the body may have left behind: the direction flag and the x87 stack.
 */
#ifdef __x86_64__
#define ASF_REGION_(speculate)                                                                   \
	ASF_PUSH_(rbx, 8) ASF_PUSH_(rbp, 8) ASF_PUSH_(r12, 8)                                    \
	ASF_PUSH_(r13, 8) ASF_PUSH_(r14, 8) ASF_PUSH_(r15, 8)                                    \
	"sub $8, %rsp\n\t" ASF_FRAME_(8)                                                         \
	ASF_IF_SSE_("stmxcsr (%rsp)") ASF_IF_X87_("fnstcw 4(%rsp)")                              \
	"xchg %rdi, %rsi\n\t"                                                                    \
	speculate "jnz 2f\n\t"                                                                   \
	"call *%rsi\n\t"                                                                         \
	ASF_COMMIT ASF_CFI_("remember_state")                                                    \
	"1: add $8, %rsp\n\t" ASF_FRAME_(-8)                                                     \
	ASF_POP_(r15, 8) ASF_POP_(r14, 8) ASF_POP_(r13, 8)                                       \
	ASF_POP_(r12, 8) ASF_POP_(rbp, 8) ASF_POP_(rbx, 8)                                       \
	"ret\n\t" ASF_CFI_("restore_state")                                                      \
	"2: cld\n\t" ASF_IF_SSE_("ldmxcsr (%rsp)") ASF_IF_X87_("emms; fldcw 4(%rsp)")            \
	"jmp 1b"
#else
#define ASF_REGION_(speculate)                                                                   \
	ASF_PUSH_(ebx, 4) ASF_PUSH_(ebp, 4) ASF_PUSH_(esi, 4) ASF_PUSH_(edi, 4)                  \
	"sub $8, %esp\n\t" ASF_FRAME_(8)                                                         \
	ASF_IF_SSE_("stmxcsr (%esp)") ASF_IF_X87_("fnstcw 4(%esp)")                              \
	"push 32(%esp)\n\t" ASF_FRAME_(4)                                                        \
	speculate "jnz 2f\n\t"                                                                   \
	"call *32(%esp)\n\t"                                                                     \
	ASF_COMMIT ASF_CFI_("remember_state")                                                    \
	"1: add $12, %esp\n\t" ASF_FRAME_(-12)                                                   \
	ASF_POP_(edi, 4) ASF_POP_(esi, 4) ASF_POP_(ebp, 4) ASF_POP_(ebx, 4)                      \
	"ret\n\t" ASF_CFI_("restore_state")                                                      \
	"2: cld\n\t" ASF_IF_SSE_("ldmxcsr 4(%esp)") ASF_IF_X87_("emms; fldcw 8(%esp)")           \
	"jmp 1b"
#endif

/*
 * Runs body(argument) as one speculative region. Returns 0 if it committed, else the status
 * word. Regions nest; an abort returns from the outermost call.
 */
ASF_OPAQUE static unsigned asf_region(ASF_UNUSED_ void (*body)(void *), ASF_UNUSED_ void *argument)
{
	__asm__(ASF_REGION_(ASF_SPECULATE));
}

/* The same with SPECULATE_INV: plain accesses protect their lines, and asf_load does not. */
ASF_OPAQUE static unsigned asf_region_inverted(ASF_UNUSED_ void (*body)(void *),
					       ASF_UNUSED_ void *argument)
{
	__asm__(ASF_REGION_(ASF_SPECULATE_INV));
}

/* Accesses in a region. */

#ifdef __cplusplus
extern "C++" template <typename T> T asf_unqualified_(const volatile T *);
#define ASF_TYPE_(pointer) __typeof__(asf_unqualified_(pointer))
#else
#define ASF_TYPE_(pointer) __typeof__((void)0, *(pointer))
#endif

#define ASF_LOAD_(move, registers, pointer)                                                      \
	__extension__({                                                                          \
		ASF_TYPE_(pointer) asf_value_;                                                   \
		__asm__ volatile(ASF_LOCK move " %1, %0"                                         \
				 : "=" registers(asf_value_) : "m"(*(pointer)) : "memory");      \
		asf_value_;                                                                      \
	})
#define ASF_STORE_(move, registers, pointer, value)                                              \
	__extension__({                                                                          \
		ASF_TYPE_(pointer) asf_stored_ = (value);                                        \
		__asm__ volatile(ASF_LOCK move " %1, %0"                                         \
				 : "=m"(*(pointer)) : registers(asf_stored_) : "memory");        \
	})
/* Anything wider would be moved in part, without a word from the compiler. */
#define ASF_FITS_(pointer) (void)sizeof(char[sizeof(ASF_TYPE_(pointer)) <= sizeof(void *) ? 1 : -1])

/* Protects the line of *pointer, an aligned integer or pointer, and reads it (5.2). */
#define asf_load(pointer) (ASF_FITS_(pointer), ASF_LOAD_("mov", "q", pointer))
/* Writes to a line that is already protected (5.3). */
#define asf_store(pointer, value) (ASF_FITS_(pointer), ASF_STORE_("mov", "q", pointer, value))

/* The same through an XMM register. `move` is movd, movq, movdqa or movdqu. */
#define asf_load_xmm(move, pointer) ASF_LOAD_(#move, "x", pointer)
#define asf_store_xmm(move, pointer, value) ASF_STORE_(#move, "x", pointer, value)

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

/* Retrying. */

/* Randomised exponential back-off. It starts as { 0, 0 }. */
struct asf_backoff {
	unsigned limit, random;
};

/* Waits, outside any region. Regions that retry at once can abort each other for ever. */
static inline void asf_back_off(struct asf_backoff *backoff)
{
	unsigned turns;

	if (!backoff->limit) {
		backoff->limit = 16;
		backoff->random = (unsigned)__builtin_ia32_rdtsc() ^ (unsigned)(__UINTPTR_TYPE__)backoff;
	} else if (backoff->limit < 16384) {
		backoff->limit *= 2;
	}
	backoff->random = backoff->random * 0x9e3779b1u + 1;
	for (turns = (backoff->random >> 16) & (backoff->limit - 1); turns; turns--)
		__asm__ volatile("");
}

/* Whether a region that ended with `status` is worth another try. If so, backs off first. */
static inline int asf_retry(struct asf_backoff *backoff, unsigned status)
{
	if (!status || status & ASF_HARD_ERROR ||
	    (ASF_STATUS_CODE(status) == ASF_ABORT && ASF_SOFTWARE_CODE(status) != ASF_LOCK_BUSY))
		return 0;
	asf_back_off(backoff);
	return 1;
}

/* Like asf_region, but retries until the region commits, calls asf_abort or has a hard error. */
static inline unsigned asf_atomic(void (*body)(void *), void *argument)
{
	struct asf_backoff backoff = { 0, 0 };
	unsigned status;

	do
		status = asf_region(body, argument);
	while (asf_retry(&backoff, status));
	return status;
}

/* Compare-and-swap. It makes no plain store, so its words may share their lines with anything. */

typedef __UINTPTR_TYPE__ asf_word;

struct asf_swap {
	volatile void *address; /* of an aligned word: a pointer, a long or an asf_word */
	asf_word expected, desired;
};

/*
 * If each of `count` words has its expected value, gives each its desired one and returns 1.
 * Otherwise changes nothing, and returns 0, or -1 if the words are beyond the capacity.
 */
static inline int asf_mcas(const struct asf_swap *swaps, __SIZE_TYPE__ count)
{
	const struct asf_swap *next, *end = swaps + count;
	struct asf_backoff backoff = { 0, 0 };
	asf_word status, address;

	if (!count)
		return 1;
	do
		__asm__ volatile(ASF_SPECULATE "jnz 4f\n\t"
				 "mov %[first], %[next]\n"
				 "1: mov (%[next]), %[address]\n\t"
				 ASF_LOCK "mov (%[address]), %[ax]\n\t"
				 "cmp %c[word](%[next]), %[ax]; jne 3f\n\t"
				 "add $3 * %c[word], %[next]; cmp %[end], %[next]; jne 1b\n\t"
				 "mov %[first], %[next]\n"
				 "2: mov (%[next]), %[address]; mov 2 * %c[word](%[next]), %[ax]\n\t"
				 ASF_LOCK "mov %[ax], (%[address])\n\t"
				 "add $3 * %c[word], %[next]; cmp %[end], %[next]; jne 2b\n"
				 "3: " ASF_COMMIT "4:"
				 : [ax] "=&a"(status), [next] "=&r"(next), [address] "=&r"(address)
				 : [first] "rm"(swaps), [end] "rm"(end), [word] "i"(sizeof(asf_word))
				 : "memory", "cc");
	while (asf_retry(&backoff, (unsigned)status));
	return status ? -1 : next == end;
}

/* asf_mcas for two words, which always fit, so it returns 1 or 0 (7.1.1). */
static inline int asf_dcas(volatile void *first, asf_word first_expected, asf_word first_desired,
			   volatile void *second, asf_word second_expected, asf_word second_desired)
{
	const struct asf_swap swaps[2] = { { first, first_expected, first_desired },
					   { second, second_expected, second_desired } };
	int swapped;

	while ((swapped = asf_mcas(swaps, 2)) < 0)
		;
	return swapped;
}

/* Lock elision (7.3). */

/* A spin lock, which starts as zeros. Set `never_elide` on a CPU without ASF. */
struct asf_spinlock {
	unsigned held, never_elide;
} ASF_OWN_LINE;

static inline void asf_spin_wait_(const struct asf_spinlock *lock)
{
	while (__atomic_load_n(&lock->held, __ATOMIC_RELAXED))
		__asm__ volatile("pause");
}

/* Takes the lock, which aborts every region that watches it. Not for use in a region. */
static inline void asf_spin_lock(struct asf_spinlock *lock)
{
	while (__atomic_exchange_n(&lock->held, 1, __ATOMIC_ACQUIRE))
		asf_spin_wait_(lock);
}

static inline void asf_spin_unlock(struct asf_spinlock *lock)
{
	__atomic_store_n(&lock->held, 0, __ATOMIC_RELEASE);
}

/* In a region: aborts with ASF_LOCK_BUSY if the lock is held, and by contention once it is taken. */
static inline void asf_spin_watch(const struct asf_spinlock *lock)
{
	if (asf_load(&lock->held))
		asf_abort(ASF_LOCK_BUSY);
}

/* Accesses for code that runs both in a region and under the lock. */
#define asf_read(speculative, pointer) ((speculative) ? asf_load(pointer) : *(pointer))
#define asf_write(speculative, pointer, value)                                                   \
	__extension__({                                                                          \
		__typeof__(&*(pointer)) asf_target_ = (pointer);                                 \
		ASF_TYPE_(pointer) asf_written_ = (value);                                       \
		if (speculative) {                                                               \
			asf_prefetchw(asf_target_);                                              \
			asf_store(asf_target_, asf_written_);                                    \
		} else {                                                                         \
			*asf_target_ = asf_written_;                                             \
		}                                                                                \
	})

struct asf_section_ {
	struct asf_spinlock *lock;
	void (*body)(void *, int);
	void *argument;
};

static inline void asf_elided_(void *argument)
{
	const struct asf_section_ *section = (const struct asf_section_ *)argument;

	asf_spin_watch(section->lock);
	section->body(section->argument, 1);
}

/*
 * Runs a critical section as body(argument, 1), in a region that watches the lock, and returns 1.
 * After asf_abort, a hard error or eight aborts, runs body(argument, 0) under the lock and returns 0.
 */
static inline int asf_elide(struct asf_spinlock *lock, void (*body)(void *, int), void *argument)
{
	struct asf_section_ section = { lock, body, argument };
	struct asf_backoff backoff = { 0, 0 };
	unsigned tries, status;

	for (tries = lock->never_elide ? 0 : 8; tries; tries--) {
		status = asf_region(asf_elided_, &section);
		if (!status)
			return 1;
		if (!asf_retry(&backoff, status))
			break;
		asf_spin_wait_(lock);
	}
	asf_spin_lock(lock);
	body(argument, 0);
	asf_spin_unlock(lock);
	return 0;
}

/* In C++, a lambda can take the place of `body, argument`. */
#if defined __cplusplus && __cplusplus >= 201103L
extern "C++" {
template <typename Body, typename... Arguments>
static void asf_call_(void *body, Arguments... arguments) noexcept
{
	(*static_cast<Body *>(body))(arguments...);
}

template <typename Body> static inline unsigned asf_region(Body body)
{
	return asf_region(asf_call_<Body>, &body);
}

template <typename Body> static inline unsigned asf_atomic(Body body)
{
	return asf_atomic(asf_call_<Body>, &body);
}

template <typename Body> static inline int asf_elide(struct asf_spinlock *lock, Body body)
{
	return asf_elide(lock, asf_call_<Body, int>, &body);
}
}
#endif

#endif
