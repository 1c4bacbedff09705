/* The calls that the compiler puts in place of a transaction's loads and stores. */
#include "runtime.h"

enum { LINE = ASF_LINE_SIZE };

typedef uint64_t __attribute__((may_alias, aligned(1))) any_word;

/* Whether the hardware is to look after this address, and not the lock or the undo log. */
static bool is_speculative(uintptr_t address)
{
	return self.mode == HARDWARE && !(may_be_stack(address) && asf_tm_is_private(address));
}

/* Whether a single LOCK MOV does all. It protects only the line of its first byte. */
static inline bool is_simple(const void *address, size_t size)
{
	return self.mode == HARDWARE && !may_be_stack((uintptr_t)address) &&
	       !((uintptr_t)address & (size - 1));
}

/* After this, plain loads will do. */
static void protect(const void *start, size_t size)
{
	uintptr_t end = (uintptr_t)start + size;

	if (self.mode != HARDWARE)
		return;
	for (uintptr_t at = (uintptr_t)start; at < end; at = (at | (LINE - 1)) + 1) {
		if (is_speculative(at))
			asf_prefetch((void *)at);
	}
}

static void write_in_line(char *to, const char *from, size_t size)
{
	if (!is_speculative((uintptr_t)to)) {
		asf_tm_log(to, size);
		copy(to, from, size);
		return;
	}
	asf_prefetchw(to);
	for (; size >= 8; size -= 8, to += 8, from += 8)
		asf_store((any_word *)to, *(const any_word *)from);
	for (; size; size--)
		asf_store(to++, *from++);
}

static size_t at_most(size_t size, size_t limit)
{
	return size < limit ? size : limit;
}

static void write_bytes(void *target, const void *source, size_t size)
{
	bool backwards = (uintptr_t)target - (uintptr_t)source < size;
	char *to = target, piece[LINE];
	const char *from = source;

	while (size) {
		size_t length = at_most(size, backwards ? (uintptr_t)(to + size - 1) % LINE + 1 :
							  LINE - (uintptr_t)to % LINE);
		size_t offset = backwards ? size - length : 0;

		copy(piece, from + offset, length);
		write_in_line(to + offset, piece, length);
		size -= length;
		if (!backwards)
			to += length, from += length;
	}
}

static void read_bytes(void *to, const void *from, size_t size)
{
	protect(from, size);
	copy(to, from, size);
}

/* The variants "after read" and "after write" are only hints. */
#define ALIAS(name, target) __typeof__(target) name __attribute__((alias(#target), copy(target)));

#define COMMON(name, type)                                                                       \
	ALIAS(_ITM_RaR##name, _ITM_R##name)                                                      \
	ALIAS(_ITM_RaW##name, _ITM_R##name)                                                      \
	ALIAS(_ITM_RfW##name, _ITM_R##name)                                                      \
	ALIAS(_ITM_WaR##name, _ITM_W##name)                                                      \
	ALIAS(_ITM_WaW##name, _ITM_W##name)                                                      \
	void _ITM_L##name(const type *address)                                                   \
	{                                                                                        \
		asf_tm_log(address, sizeof(type));                                               \
	}

#define THROUGH_BYTES(read, write, type)                                                         \
	type read(const type *address)                                                           \
	{                                                                                        \
		type value;                                                                      \
		read_bytes(&value, address, sizeof(value));                                      \
		return value;                                                                    \
	}                                                                                        \
	void write(type *address, type value)                                                    \
	{                                                                                        \
		write_bytes(address, &value, sizeof(value));                                     \
	}

/* Types that one LOCK MOV can move. */
#define NARROW(name, type, load, store)                                                          \
	static __attribute__((noinline)) type read_##name(const type *);                         \
	static __attribute__((noinline)) void write_##name(type *, type);                        \
	THROUGH_BYTES(read_##name, write_##name, type)                                           \
	type _ITM_R##name(const type *address)                                                   \
	{                                                                                        \
		return is_simple(address, sizeof(type)) ? load : read_##name(address);           \
	}                                                                                        \
	void _ITM_W##name(type *address, type value)                                             \
	{                                                                                        \
		if (is_simple(address, sizeof(type))) {                                          \
			asf_prefetchw(address);                                                  \
			store;                                                                   \
		} else {                                                                         \
			write_##name(address, value);                                            \
		}                                                                                \
	}                                                                                        \
	COMMON(name, type)

#define INTEGER(name, type) NARROW(name, type, asf_load(address), asf_store(address, value))
#define XMM(name, type, move)                                                                    \
	NARROW(name, type, asf_load_xmm(move, address), asf_store_xmm(move, address, value))
#define WIDE(name, type) THROUGH_BYTES(_ITM_R##name, _ITM_W##name, type) COMMON(name, type)

typedef int m64 __attribute__((vector_size(8)));
typedef float m128 __attribute__((vector_size(16)));
typedef float m256 __attribute__((vector_size(32)));

INTEGER(U1, uint8_t)
INTEGER(U2, uint16_t)
INTEGER(U4, uint32_t)
INTEGER(U8, uint64_t)
XMM(F, float, movd)
XMM(D, double, movq)
XMM(M64, m64, movq)
XMM(M128, m128, movdqa)
WIDE(E, long double)
WIDE(CF, float _Complex)
WIDE(CD, double _Complex)
WIDE(CE, long double _Complex)
#pragma GCC push_options
#pragma GCC target("avx")
WIDE(M256, m256)
#pragma GCC pop_options

void _ITM_LB(const void *address, size_t size)
{
	asf_tm_log(address, size);
}

/*
 * In these names, "t" marks a transactional side and "n" a plain one. They return their target,
 * because GCC takes them for memmove and memset in that too.
 */
void *_ITM_memmoveRnWt(void *to, const void *from, size_t size)
{
	write_bytes(to, from, size);
	return to;
}

/* A plain side cannot overlap a transactional one. */
void *_ITM_memmoveRtWn(void *to, const void *from, size_t size)
{
	read_bytes(to, from, size);
	return to;
}

void *_ITM_memmoveRtWt(void *to, const void *from, size_t size)
{
	protect(from, size);
	write_bytes(to, from, size);
	return to;
}

void *_ITM_memsetW(void *target, int byte, size_t size)
{
	char *to = target, piece[LINE];

	fill(piece, byte, at_most(size, LINE));
	for (size_t length; size; size -= length, to += length) {
		length = at_most(size, LINE - (uintptr_t)to % LINE);
		write_in_line(to, piece, length);
	}
	return target;
}

ALIAS(_ITM_memsetWaR, _ITM_memsetW)
ALIAS(_ITM_memsetWaW, _ITM_memsetW)

#define COPIES(sides, like) ALIAS(_ITM_memcpy##sides, like) ALIAS(_ITM_memmove##sides, like)
#define HINTED_WRITES(read, like) COPIES(read##WtaR, like) COPIES(read##WtaW, like)
#define HINTED_READ(read)                                                                        \
	COPIES(read##Wn, _ITM_memmoveRtWn)                                                       \
	COPIES(read##Wt, _ITM_memmoveRtWt)                                                       \
	HINTED_WRITES(read, _ITM_memmoveRtWt)

ALIAS(_ITM_memcpyRnWt, _ITM_memmoveRnWt)
ALIAS(_ITM_memcpyRtWn, _ITM_memmoveRtWn)
ALIAS(_ITM_memcpyRtWt, _ITM_memmoveRtWt)
HINTED_WRITES(Rn, _ITM_memmoveRnWt)
HINTED_WRITES(Rt, _ITM_memmoveRtWt)
HINTED_READ(RtaR)
HINTED_READ(RtaW)
