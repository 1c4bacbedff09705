/* A library with transactions, and a program without any that opens it. */
#ifdef LIBRARY

static long total;

__attribute__((transaction_safe)) static void add(void)
{
	total += 100;
}

void (*adder)(void) __attribute__((transaction_safe)) = add;

long add_unless(int cancel)
{
	long before = total;

	__transaction_atomic {
		adder();
		if (cancel)
			__transaction_cancel;
	}
	return total - before;
}

#else

#include <dlfcn.h>

#include "outcome.h"

static long (*add_unless)(int cancel);

static void add_and_cancel(void)
{
	CHECK(add_unless(0) == 100 && add_unless(1) == 0);
}

static void a_library_comes_and_goes(void)
{
	for (int i = 0; i < 2; i++) {
		void *library = dlopen("./library.so", RTLD_LAZY);

		CHECK(library && (add_unless = dlsym(library, "add_unless")));
		repeat(add_and_cancel, IN_HARDWARE);
		CHECK(!dlclose(library));
	}
}

int main(int argc, char **argv)
{
	exact = argc > 1 && !strcmp(argv[1], "exact");
	CLAIM(a_library_comes_and_goes);
}

#endif
