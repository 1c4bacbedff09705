/*
 * Short transactions on SIZE accounts. A transfer that overdraws cancels itself. One operation in
 * 200 is an audit, which reads every account, and so outgrows the hardware if there are enough.
 */
#include "example.h"

enum { OPENING_BALANCE = 100 };

static struct account {
	long balance;
} ASF_OWN_LINE *accounts;

static bool transfer(struct account *from, struct account *to, long amount)
{
	__transaction_atomic {
		to->balance += amount;
		from->balance -= amount;
		if (from->balance < 0)
			__transaction_cancel;
		return true;
	}
	return false;
}

static long total(const struct account *account, const struct account *end)
{
	long sum = 0;

	for (; account < end; account++)
		sum += account->balance;
	return sum;
}

static void audit(void)
{
	long sum;

	__transaction_atomic { sum = total(accounts, accounts + size); }
	CHECK(sum == (long)size * OPENING_BALANCE);
}

static void work(struct worker *worker)
{
	for (unsigned i = 0; i < worker->operations; i++) {
		struct account *from = &accounts[random_below(worker, size)];
		struct account *to = &accounts[random_below(worker, size)];

		if (random_below(worker, 200))
			worker->tally += !transfer(from, to, random_below(worker, OPENING_BALANCE));
		else
			audit();
	}
}

int main(int argc, char **argv)
{
	long cancelled;

	parse_arguments(argc, argv, 64, 8000);
	accounts = allocate(size, sizeof(*accounts));
	for (unsigned i = 0; i < size; i++)
		accounts[i].balance = OPENING_BALANCE;
	cancelled = run_workers(work);
	CHECK(total(accounts, accounts + size) == (long)size * OPENING_BALANCE);
	for (unsigned i = 0; i < size; i++)
		CHECK(accounts[i].balance >= 0);
	printf("tm_bank: ok, %ld transfers cancelled", cancelled);
	print_transactions();
}
