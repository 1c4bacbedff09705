/*
 * Usage: new-code SECONDS
 *
 * Behaves like a compiler at run time that never settles: makes random functions in fresh pages,
 * calls each often enough to be worth compiling, and checks its result. Prints how many it made.
 */
#include <err.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>

#define CALLS 400
#define STEPS 12
#define FUNCTION_SIZE 128
#define FUNCTIONS 512
#define CHUNK_SIZE (FUNCTIONS * FUNCTION_SIZE)
/* So many chunks stay mapped, which makes 128 MiB of different physical pages. */
#define KEPT 2048

enum kind { ADD, XOR, MULTIPLY, ROTATE, ADD_IF_ODD, STORE, KINDS };

/* Each takes EAX to EAX. A 32-bit constant follows those that are `long_form`. */
static const struct {
	unsigned char bytes[5], length, long_form;
} forms[KINDS] = {
	[ADD] = { { 0x05 }, 1, 1 },
	[XOR] = { { 0x35 }, 1, 1 },
	[MULTIPLY] = { { 0x69, 0xc0 }, 2, 1 },
	[ROTATE] = { { 0xc1, 0xc0, 7 }, 3, 0 },
	/* test al, 1; jz over; add eax, constant */
	[ADD_IF_ODD] = { { 0xa8, 1, 0x74, 5, 0x05 }, 5, 1 },
	/* mov [rsi], eax; add eax, [rsi] */
	[STORE] = { { 0x89, 0x06, 0x03, 0x06 }, 4, 0 },
};

static uint32_t step(enum kind kind, uint32_t x, uint32_t constant)
{
	switch (kind) {
	case ADD:
		return x + constant;
	case XOR:
		return x ^ constant;
	case MULTIPLY:
		return x * constant;
	case ROTATE:
		return x << 7 | x >> 25;
	case ADD_IF_ODD:
		return x & 1 ? x + constant : x;
	default:
		return x + x;
	}
}

/* Writes a function, and returns what it makes of CALLS. */
static uint32_t make_function(unsigned char *code)
{
	static uint64_t random;
	uint32_t result = CALLS;

	/* mov eax, edi */
	*code++ = 0x89;
	*code++ = 0xf8;
	for (int i = 0; i < STEPS; i++) {
		uint32_t constant = (random = random * 6364136223846793005 + 1) >> 32;
		enum kind kind = (random >> 24 & 0xff) % KINDS;

		memcpy(code, forms[kind].bytes, forms[kind].length);
		code += forms[kind].length;
		memcpy(code, &constant, sizeof(constant));
		code += forms[kind].long_form * sizeof(constant);
		result = step(kind, result, constant);
	}
	*code = 0xc3;
	return result;
}

static unsigned char *make_and_run_chunk(void)
{
	unsigned char *chunk =
		mmap(NULL, CHUNK_SIZE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	uint32_t expected[FUNCTIONS], scratch, result = 0;

	if (chunk == MAP_FAILED)
		err(1, "mmap");
	for (int i = 0; i < FUNCTIONS; i++)
		expected[i] = make_function(chunk + i * FUNCTION_SIZE);
	if (mprotect(chunk, CHUNK_SIZE, PROT_READ | PROT_EXEC))
		err(1, "mprotect");
	for (int i = 0; i < FUNCTIONS; i++) {
		uint32_t (*function)(uint32_t, uint32_t *) = (void *)(chunk + i * FUNCTION_SIZE);

		for (uint32_t call = 1; call <= CALLS; call++)
			result = function(call, &scratch);
		if (result != expected[i])
			errx(1, "a function gave %x, not %x", result, expected[i]);
	}
	return chunk;
}

int main(int count, char **arguments)
{
	static unsigned char *kept[KEPT];
	long made = 0;

	if (count != 2)
		errx(2, "usage: new-code SECONDS");
	for (time_t end = time(NULL) + atol(arguments[1]); time(NULL) < end; made++) {
		if (kept[made % KEPT])
			munmap(kept[made % KEPT], CHUNK_SIZE);
		kept[made % KEPT] = make_and_run_chunk();
	}
	printf("  made %ld functions in %ld MiB\n", made * FUNCTIONS, made * CHUNK_SIZE >> 20);
}
