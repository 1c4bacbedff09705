/* Each kind of barrier of libasf-tm, committed and cancelled. */
#include <complex.h>

#include "outcome.h"

static volatile int yes = 1;
static unsigned char memory[256] ASF_OWN_LINE, expected[256];

/* The runtime's own entry points, so that the test does not depend on which ones GCC picks. */
#define BARRIER __attribute__((transaction_pure))
#define DECLARE(name, type)                                                                      \
	BARRIER type read_##name(const void *) __asm__("_ITM_R" #name);                          \
	BARRIER void write_##name(void *, type) __asm__("_ITM_W" #name);                         \
	BARRIER void log_##name(const void *) __asm__("_ITM_L" #name);

static void reset(void)
{
	for (int i = 0; i < 256; i++)
		memory[i] = expected[i] = i * 7 + 1;
}

/* Aligned, and across two lines. `bytes` leaves out the padding of the x87's format. */
#define TYPE(name, type, bytes, value)                                                           \
	DECLARE(name, type)                                                                      \
	static OPAQUE void move_##name(int cancel, type number)                                  \
	{                                                                                        \
		__transaction_atomic {                                                           \
			write_##name(memory, number);                                            \
			write_##name(memory + 127, read_##name(memory));                         \
			write_##name(memory + 192, read_##name(memory + 127));                   \
			if (cancel)                                                              \
				__transaction_cancel;                                            \
		}                                                                                \
	}                                                                                        \
	static void commits_##name(void)                                                         \
	{                                                                                        \
		type number = value;                                                             \
		reset();                                                                         \
		move_##name(0, number);                                                          \
		CHECK(!memcmp(memory + 127, &number, bytes) && !memcmp(memory + 192, &number, bytes)); \
		CHECK(memory[126] == expected[126]);                                             \
		CHECK(memory[127 + sizeof(type)] == expected[127 + sizeof(type)]);               \
	}                                                                                        \
	static void cancels_##name(void)                                                         \
	{                                                                                        \
		reset();                                                                         \
		move_##name(1, value);                                                           \
		CHECK(!memcmp(memory, expected, sizeof(memory)));                                \
	}

typedef int m64 __attribute__((vector_size(8)));
typedef float m128 __attribute__((vector_size(16)));
typedef float m256 __attribute__((vector_size(32)));

#define TYPES(each)                                                                              \
	each(U1, uint8_t, 1, 0xa1)                                                               \
	each(U2, uint16_t, 2, 0xa1b2)                                                            \
	each(U4, uint32_t, 4, 0xa1b2c3d4)                                                        \
	each(U8, uint64_t, 8, 0xa1b2c3d4e5f60718)                                                \
	each(F, float, 4, 1.1f)                                                                  \
	each(D, double, 8, 2.2)                                                                  \
	each(E, long double, 10, 3.3L)                                                           \
	each(M64, m64, 8, ((m64){ 1, 2 }))                                                       \
	each(M128, m128, 16, ((m128){ 1, 2, 3, 4 }))                                             \
	each(M256, m256, 32, ((m256){ 1, 2, 3, 4, 5, 6, 7, 8 }))                                 \
	each(CF, float complex, 8, 1.1f + 2.2f * I)                                              \
	each(CD, double complex, 16, 1.1 + 2.2 * I)                                              \
	each(CE, long double complex, 10, 1.1L + 2.2L * I)

TYPES(TYPE)

static void every_type_commits_and_cancels(void)
{
#define RUN(name, ...) repeat(commits_##name, IN_HARDWARE), repeat(cancels_##name, IN_HARDWARE);
	TYPES(RUN)
}

struct block {
	unsigned char bytes[70];
};

static SAFE void shuffle(unsigned char *bytes, size_t size)
{
	struct block block;

	memmove(bytes + 3, bytes, size);
	memmove(bytes + 100, bytes + 109, size);
	memset(bytes + 60, 0xee, size / 8);
	memcpy(bytes + 180, bytes + 1, size);
	block = *(struct block *)(bytes + 30);
	*(struct block *)(bytes + 120) = block;
}

static OPAQUE void shuffle_or_cancel(unsigned char *bytes, size_t size, int cancel)
{
	__transaction_atomic {
		shuffle(bytes, size);
		if (cancel)
			__transaction_cancel;
	}
}

static void shuffle_and_compare(unsigned char *bytes, int cancel)
{
	reset();
	memcpy(bytes, expected, sizeof(expected));
	shuffle_or_cancel(bytes, 70, cancel);
	if (!cancel)
		shuffle(expected, 70);
	CHECK(!memcmp(bytes, expected, sizeof(expected)));
}

static void blocks_move(void)
{
	shuffle_and_compare(memory, 0);
}

static void blocks_move_back(void)
{
	shuffle_and_compare(memory, 1);
}

static void blocks_move_on_the_stack(void)
{
	unsigned char local[256];

	shuffle_and_compare(local, 0);
}

static void blocks_move_back_on_the_stack(void)
{
	unsigned char local[256];

	shuffle_and_compare(local, 1);
}

static PURE void scribble(unsigned char *bytes, size_t size)
{
	while (size--)
		bytes[size]++;
}

BARRIER void log_bytes(const void *, size_t) __asm__("_ITM_LB");

static void logged_memory_comes_back(void)
{
	int cancel = yes;

	reset();
	__transaction_atomic {
		log_U2(memory);
		scribble(memory, 2);
		log_E(memory);
		log_bytes(memory + 16, 3);
		scribble(memory, 19);
		if (cancel)
			__transaction_cancel;
	}
	CHECK(!memcmp(memory, expected, sizeof(memory)));
}

/* Nine reads are too many for llb-16 only if each protects both of its lines. */
static void a_read_across_lines_protects_both(void)
{
	static char pairs[9][128] ASF_OWN_LINE;

	memset(pairs, yes, sizeof(pairs));
	__transaction_atomic {
		for (int i = 0; i < 9; i++)
			memory[0] = read_U2(&pairs[i][63]) >> 8;
	}
	CHECK(memory[0] == 1);
}

int main(int argc, char **argv)
{
	exact = argc > 1 && !strcmp(argv[1], "exact");
	CLAIM(every_type_commits_and_cancels);
	CLAIM_RUNS(blocks_move, IN_HARDWARE);
	CLAIM_RUNS(blocks_move_back, IN_HARDWARE);
	CLAIM_RUNS(blocks_move_on_the_stack, IN_HARDWARE);
	CLAIM_RUNS(blocks_move_back_on_the_stack, IN_HARDWARE);
	CLAIM_RUNS(logged_memory_comes_back, IN_HARDWARE);
	CLAIM_RUNS(a_read_across_lines_protects_both, ASF_TM_CAPACITY);
}
