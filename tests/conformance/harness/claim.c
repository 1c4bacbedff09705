#include "snippet.h"

/* The debug-exit value of an image that ran all its claims, whatever their results. */
#define FINISHED 42
/* More instructions than asfvm ever interprets after a region before it returns to KVM. */
#define LONGEST_INTERPRETED_STAY 5400000

extern const struct claim __start_claims[], __stop_claims[];

enum modes mode;
bool stays_interpreted;
static unsigned expectations, failures;

__attribute__((weak)) void prepare(void)
{
}

void expect(unsigned line, const char *what, uint64_t actual, uint64_t expected)
{
	expectations++;
	if (actual != expected && failures++ < 8)
		print("  line %u, %u-bit code in ring %u: %s is %llx, not %llx\n", line,
		      mode & CODE64 ? 64 : 32, mode & USER ? 3 : 0, what,
		      (unsigned long long)actual, (unsigned long long)expected);
}

bool has_option(const char *option)
{
	for (const char *text = boot.command_line; *text;) {
		const char *wanted = option;

		while (*wanted && *wanted == *text)
			wanted++, text++;
		if (!*wanted && (!*text || *text == ' '))
			return true;
		while (*text && *text++ != ' ')
			continue;
	}
	return false;
}

unsigned rounds_to_native(enum modes code)
{
	bool can = has_option("native") || (code == USER64 && has_option("native-user64"));

	return can && !stays_interpreted ? LONGEST_INTERPRETED_STAY / 2 : 1;
}

static void spin(void *rounds)
{
	__asm__ volatile("1: dec %0; jnz 1b" : "+r"(rounds));
}

static bool holds(const struct claim *claim)
{
	const enum modes available = sizeof(word) == 8 ? EVERY_MODE : CODE32;
	const word rounds = rounds_to_native(sizeof(word) == 8 ? USER64 : USER32);

	/* Only a claim's first mode finds the CPU on KVM, so the modes take turns to be first. */
	call_user(spin, (void *)rounds);
	expectations = failures = 0;
	for (unsigned i = 0; i < 4; i++) {
		mode = 1 << (claim - __start_claims + i) % 4;
		if (claim->modes & available & mode) {
			reset_memory();
			prepare();
			claim->check();
		}
	}
	return expectations && !failures;
}

int main(void)
{
	init_snippets();
	for (const struct claim *claim = __start_claims; claim < __stop_claims; claim++)
		print("%s %s\n", holds(claim) ? "PASS" : "FAIL", claim->name);
	return FINISHED;
}
