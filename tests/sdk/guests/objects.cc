// libasf-tm with C++: new, delete and exceptions.
#include <malloc.h>
#include <stdexcept>

#include "outcome.h"

static volatile int yes = 1;
static int cancel;

struct Shape {
	int sides = 3;
	virtual int corners() transaction_safe { return sides; }
	virtual ~Shape() transaction_safe {}
};

static Shape *shape;
static int *numbers;
static long total;

static OPAQUE void replace(int give_up)
{
	Shape *before = shape;

	total = 0;
	__transaction_atomic {
		delete shape;
		delete[] numbers;
		shape = new Shape;
		numbers = new int[4];
		numbers[3] = shape->corners();
		total = numbers[3];
		if (give_up)
			__transaction_cancel;
	}
	CHECK(give_up ? shape == before && total == 0 : total == 3);
	CHECK(shape->corners() == 3 && numbers[3] == 3);
}

static void replace_objects()
{
	repeat([] { replace(0); }, IN_HARDWARE);
	repeat([] { replace(1); }, IN_HARDWARE);
	delete shape;
	delete[] numbers;
	shape = nullptr;
	numbers = nullptr;
}

static SAFE void fail(int code)
{
	total++;
	if (code)
		throw code;
}

static void an_exception_commits_on_its_way_out()
{
	int code = 7 * yes;

	total = 0;
	try {
		__transaction_atomic {
			fail(code);
			total += 10;
		}
	} catch (int caught) {
		total += 100 * caught;
	}
	CHECK(total == 701);
}

static OPAQUE void catch_inside(int give_up)
{
	int code = 7 * yes;

	total = 0;
	cancel = give_up;
	__transaction_atomic {
		try {
			fail(code);
		} catch (...) {
			total += 10;
		}
		if (cancel)
			__transaction_cancel;
	}
	CHECK(total == (give_up ? 0 : 11) && !std::current_exception());
}

static void throw_and_catch()
{
	repeat(an_exception_commits_on_its_way_out, ASF_TM_SOFTWARE);
	repeat([] { catch_inside(0); }, ASF_TM_SOFTWARE);
	repeat([] { catch_inside(1); }, ASF_TM_SOFTWARE);
}

// The first round makes the allocations that the libraries keep.
static void leaks_nothing(void (*test)())
{
	on_a_thread(test);
	size_t before = mallinfo2().uordblks;
	on_a_thread(test);
	CHECK(mallinfo2().uordblks == before);
}

static void objects_are_made_and_deleted_once()
{
	leaks_nothing(replace_objects);
}

static void exceptions_are_thrown_and_freed_once()
{
	leaks_nothing(throw_and_catch);
}

static void the_standard_exceptions_keep_their_text()
{
	try {
		__transaction_atomic { throw std::runtime_error("the text"); }
	} catch (const std::runtime_error &error) {
		CHECK(!strcmp(error.what(), "the text"));
		return;
	}
	CHECK(false);
}

int main(int argc, char **argv)
{
	exact = argc > 1 && !strcmp(argv[1], "exact");
	CLAIM(objects_are_made_and_deleted_once);
	CLAIM(exceptions_are_thrown_and_freed_once);
	CLAIM(the_standard_exceptions_keep_their_text);
}
