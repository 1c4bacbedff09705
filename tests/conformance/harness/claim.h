/* Claims: functions that the harness calls once for each mode, and reports as PASS or FAIL. */
#ifndef CLAIM_H
#define CLAIM_H

#include "bare.h"

/* The modes in which a claim's snippets run. Its C code is always in ring 0. */
enum modes {
	KERNEL64 = 1,
	USER64 = 2,
	/* Compatibility mode in a 64-bit image, and legacy protected mode in a 32-bit one. */
	KERNEL32 = 4,
	USER32 = 8,
	CODE64 = KERNEL64 | USER64,
	CODE32 = KERNEL32 | USER32,
	KERNEL = KERNEL64 | KERNEL32,
	USER = USER64 | USER32,
	EVERY_MODE = KERNEL | USER,
	/* For claims without snippets. */
	ONCE = sizeof(word) == 8 ? KERNEL64 : KERNEL32,
};

/* The one that is being tested. */
extern enum modes mode;

struct claim {
	const char *name;
	enum modes modes;
	void (*check)(void);
};

#define CLAIM_IN(modes, name)                                                                    \
	static void claim_##name(void);                                                          \
	__attribute__((used, no_reorder, section("claims"), aligned(sizeof(word))))              \
	static const struct claim entry_##name = { #name, modes, claim_##name };                 \
	static void claim_##name(void)
#define CLAIM(name) CLAIM_IN(EVERY_MODE, name)

/* A claim fails if any expectation does, or if it has none. Only CPU 0 may state them. */
#define EXPECT(actual, expected) expect(__LINE__, #actual, actual, expected)
void expect(unsigned line, const char *what, uint64_t actual, uint64_t expected);

/* Whether the command line has this word. */
bool has_option(const char *option);

/*
 * Rounds of a two-instruction loop after which code in this mode runs on KVM, or 1 if it never
 * does. The options "native" and "native-user64" say which modes can.
 */
unsigned rounds_to_native(enum modes code);

/* A topic sets this once it has armed a breakpoint, after which no loop leads back to KVM. */
extern bool stays_interpreted;

/* A topic may define this, to be called before each claim in each mode. */
void prepare(void);

#endif
