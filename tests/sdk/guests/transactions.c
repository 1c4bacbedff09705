/* libasf-tm on one thread: cancelling, allocating, and each way into serial mode. */
#include <sys/mman.h>
#include <unistd.h>

#include "outcome.h"

static struct {
	long a, b, c;
} ASF_OWN_LINE shared;
static volatile int yes = 1;
static int cancel = 1, keep;

static void reset(void)
{
	shared.a = shared.b = shared.c = 0;
	cancel = yes;
	keep = !yes;
}

static SAFE void add(long *to, long amount)
{
	*to += amount;
}

static void variables_change_once(void)
{
	long counter = yes, escaped = yes, array[4] = { 0 };
	int index = yes;

	reset();
	__transaction_atomic {
		counter += shared.a + 10;
		array[index + shared.a]++;
		add(&escaped, 20);
		shared.b++;
	}
	CHECK(counter == 11 && escaped == 21 && array[1] == 1 && shared.b == 1);
}

static void a_cancel_undoes_everything(void)
{
	long counter = yes, escaped = yes, array[4] = { 0 };
	int index = yes;

	reset();
	__transaction_atomic {
		while (counter < shared.a + 3)
			counter += 2;
		array[index + shared.a]++;
		add(&escaped, 20);
		shared.b++;
		if (cancel)
			__transaction_cancel;
	}
	CHECK(counter == 1 && escaped == 1 && array[1] == 0 && shared.b == 0);
}

static SAFE void inner(long *to, const int *give_up)
{
	__transaction_atomic {
		add(to, 100);
		if (*give_up)
			__transaction_cancel;
	}
}

static void nested_transactions_are_one_region(void)
{
	reset();
	__transaction_atomic {
		shared.a++;
		inner(&shared.b, &keep);
		shared.c++;
	}
	CHECK(shared.a == 1 && shared.b == 100 && shared.c == 1);
}

static SAFE long inner_with_a_local(void)
{
	long local = 1;

	inner(&local, &keep);
	inner(&local, &cancel);
	return local;
}

static void an_inner_cancel_spares_the_outer(void)
{
	reset();
	__transaction_atomic {
		shared.a++;
		inner(&shared.a, &cancel);
		inner(&shared.b, &keep);
		shared.c = inner_with_a_local();
	}
	CHECK(shared.a == 1 && shared.b == 100 && shared.c == 101);
}

static void a_lexically_inner_cancel_spares_the_outer(void)
{
	reset();
	__transaction_atomic {
		shared.a++;
		__transaction_atomic {
			add(&shared.a, 10);
			shared.b++;
			if (cancel)
				__transaction_cancel;
		}
		shared.c++;
	}
	CHECK(shared.a == 1 && shared.b == 0 && shared.c == 1);
}

__attribute__((transaction_may_cancel_outer, noinline)) static void cancel_all(void)
{
	__transaction_atomic {
		shared.c++;
		if (cancel)
			__transaction_cancel [[outer]];
	}
}

static OPAQUE void cancel_outer(int serially)
{
	reset();
	__transaction_atomic [[outer]] {
		shared.a = serially ? inner_with_a_local() : 1;
		inner(&shared.b, &keep);
		cancel_all();
	}
	CHECK(shared.a == 0 && shared.b == 0 && shared.c == 0);
}

static void an_outer_cancel_undoes_all_levels(void)
{
	cancel_outer(0);
}

static void an_outer_cancel_undoes_all_levels_serially(void)
{
	cancel_outer(1);
}

static int state_seen;

static OPAQUE void unsafe(void)
{
	state_seen = _ITM_inTransaction();
	shared.b += getppid() >= 0;
}

static void an_unsafe_call_happens_once(void)
{
	reset();
	__transaction_relaxed {
		shared.a++;
		if (cancel)
			unsafe();
	}
	CHECK(shared.a == 1 && shared.b == 1 && state_seen == inIrrevocableTransaction);
	__transaction_relaxed { unsafe(); }
	CHECK(shared.b == 2);
}

static void (*safe_pointer)(long *, long) __attribute__((transaction_safe));
static void (*any_pointer)(void);

static SAFE void bump(void)
{
	shared.c++;
}

static void pointers_lead_to_clones(void)
{
	reset();
	safe_pointer = yes ? add : NULL;
	__transaction_atomic {
		safe_pointer(&shared.a, 5);
		if (cancel)
			__transaction_cancel;
	}
	CHECK(shared.a == 0);
}

static OPAQUE void call_relaxed(void (*function)(void))
{
	reset();
	any_pointer = yes ? function : NULL;
	__transaction_relaxed {
		if (cancel)
			any_pointer();
	}
	CHECK(shared.b + shared.c == 1);
}

static void a_relaxed_call_finds_its_clone(void)
{
	call_relaxed((void (*)(void))bump);
}

static void a_relaxed_call_without_a_clone_is_irrevocable(void)
{
	call_relaxed(unsafe);
}

static PURE void system_call(void)
{
	long number = 39;

	__asm__ volatile("syscall" : "+a"(number) : : "rcx", "r11");
}

static void a_disallowed_instruction_falls_back(void)
{
	reset();
	__transaction_atomic {
		shared.a++;
		system_call();
	}
	CHECK(shared.a == 1);
}

static PURE void set_plainly(long *to)
{
	*to = 7;
}

static void a_plain_store_to_a_protected_line_falls_back(void)
{
	reset();
	__transaction_atomic {
		shared.a++;
		set_plainly(&shared.b);
	}
	CHECK(shared.a == 1 && shared.b == 7);
}

static OPAQUE void stride(char *bytes, int count, int step, int give_up)
{
	__transaction_atomic {
		for (int i = 0; i < count; i++)
			bytes[i * step]++;
		if (give_up)
			__transaction_cancel;
	}
	for (int i = 0; i < count; i++)
		CHECK(bytes[i * step] == !give_up);
}

static void too_many_lines_fall_back(void)
{
	static char bytes[20 * 8192];

	/* More than llb-16 holds, and all in one set of a cache. */
	memset(bytes, 0, sizeof(bytes));
	stride(bytes, 20, 8192, 1);
	stride(bytes, 20, 8192, 0);
}

static void repeated_page_faults_fall_back(void)
{
	char *pages = mmap(NULL, 12 * 4096, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

	stride(pages, 12, 4096, 0);
	munmap(pages, 12 * 4096);
}

/* The linker's --wrap counts the blocks that the program and the runtime hold. */
static long blocks;
#define COUNTED(name, parameters, arguments)                                                     \
	void *__real_##name parameters;                                                          \
	void *__wrap_##name parameters                                                           \
	{                                                                                        \
		void *block = __real_##name arguments;                                           \
		blocks += block != NULL;                                                         \
		return block;                                                                    \
	}
COUNTED(malloc, (size_t size), (size))
COUNTED(calloc, (size_t count, size_t size), (count, size))
COUNTED(aligned_alloc, (size_t alignment, size_t size), (alignment, size))
void __real_free(void *block);

void __wrap_free(void *block)
{
	blocks -= block != NULL;
	__real_free(block);
}

static long *held;
static size_t wanted;

static OPAQUE void replace(int give_up)
{
	long *before = held, count = held ? held[1] : 0;
	size_t size = wanted;

	__transaction_atomic {
		long *scratch = malloc(size), *fresh = calloc(1, size);

		scratch[0] = held ? held[1] : 0;
		fresh[1] += scratch[0] + 1;
		free(scratch);
		free(held);
		held = fresh;
		if (give_up)
			__transaction_cancel;
	}
	CHECK(give_up ? held == before : held[0] == 0);
	CHECK(held[1] == count + !give_up);
}

static void replace_and_commit(void)
{
	replace(0);
}

static void replace_and_cancel(void)
{
	replace(1);
}

static void replace_blocks(void)
{
	for (wanted = 16; wanted < 100000; wanted *= 2000) {
		repeat(replace_and_commit, wanted == 16 ? IN_HARDWARE : ASF_TM_SOFTWARE);
		repeat(replace_and_cancel, wanted == 16 ? IN_HARDWARE : ASF_TM_SOFTWARE);
	}
	free(held);
	held = NULL;
}

static void no_block_leaks_or_is_freed_early(void)
{
	long before = blocks;

	on_a_thread(replace_blocks);
	CHECK(blocks == before);
}

static void a_failed_allocation_is_null(void)
{
	size_t huge = yes * (SIZE_MAX / 2);

	__transaction_atomic { held = calloc(huge, 4); }
	CHECK(!held);
	__transaction_atomic { held = malloc(huge); }
	CHECK(!held);
}

static void note(void *digit)
{
	__transaction_atomic { shared.c = shared.c * 10 + (long)digit; }
}

static void note_plainly(void *digit)
{
	shared.c = shared.c * 10 + (long)digit;
}

static void commit_actions_run_once_in_order(void)
{
	reset();
	__transaction_atomic {
		shared.a = _ITM_getTransactionId();
		_ITM_addUserCommitAction(note, _ITM_noTransactionId, (void *)1);
		_ITM_addUserCommitAction(note, _ITM_noTransactionId, (void *)2);
	}
	CHECK(shared.c == 12 && shared.a != _ITM_noTransactionId);
}

static void undo_actions_run_once_backwards(void)
{
	reset();
	__transaction_atomic {
		_ITM_addUserUndoAction(note_plainly, (void *)1);
		_ITM_addUserCommitAction(note, _ITM_noTransactionId, (void *)2);
		_ITM_addUserUndoAction(note_plainly, (void *)3);
		add(&shared.a, 1);
		add(&shared.b, 1);
		_ITM_dropReferences(&shared.b, sizeof(shared.b));
		if (cancel)
			__transaction_cancel;
	}
	/* GCC takes it that a cancelled transaction has changed nothing. */
	__asm__ volatile("" : : : "memory");
	CHECK(shared.c == 31 && shared.a == 0 && shared.b == 1);
}

int main(int argc, char **argv)
{
	exact = argc > 1 && !strcmp(argv[1], "exact");
	CLAIM_RUNS(variables_change_once, IN_HARDWARE);
	CLAIM_RUNS(a_cancel_undoes_everything, IN_HARDWARE);
	CLAIM_RUNS(nested_transactions_are_one_region, IN_HARDWARE);
	CLAIM_RUNS(an_inner_cancel_spares_the_outer, ASF_TM_SOFTWARE);
	CLAIM_RUNS(a_lexically_inner_cancel_spares_the_outer, ASF_TM_SOFTWARE);
	CLAIM_RUNS(an_outer_cancel_undoes_all_levels, IN_HARDWARE);
	CLAIM_RUNS(an_outer_cancel_undoes_all_levels_serially, ASF_TM_SOFTWARE);
	CLAIM_RUNS(an_unsafe_call_happens_once, ASF_TM_IRREVOCABLE);
	CLAIM_RUNS(pointers_lead_to_clones, IN_HARDWARE);
	CLAIM_RUNS(a_relaxed_call_finds_its_clone, IN_HARDWARE);
	CLAIM_RUNS(a_relaxed_call_without_a_clone_is_irrevocable, ASF_TM_IRREVOCABLE);
	CLAIM_RUNS(a_disallowed_instruction_falls_back, ASF_TM_DISALLOWED);
	CLAIM_RUNS(a_plain_store_to_a_protected_line_falls_back, ASF_TM_FAULT);
	CLAIM_RUNS(too_many_lines_fall_back, ASF_TM_CAPACITY);
	CLAIM_RUNS(repeated_page_faults_fall_back, ASF_TM_FAR);
	CLAIM(no_block_leaks_or_is_freed_early);
	CLAIM_RUNS(a_failed_allocation_is_null, ASF_TM_SOFTWARE);
	CLAIM_RUNS(commit_actions_run_once_in_order, IN_HARDWARE);
	CLAIM_RUNS(undo_actions_run_once_backwards, ASF_TM_SOFTWARE);
}
