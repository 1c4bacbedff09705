// Transactions all begin at the runtime's one SPECULATE.
namespace bank {
long balance;

template <typename Amount> struct Account {
	__attribute__((noinline)) static void deposit(Amount amount)
	{
		__transaction_atomic { balance += amount; } // @deposit
	}
};

__attribute__((noinline)) void withdraw(long amount)
{
	__transaction_atomic { balance -= amount; } // @withdraw
}
}

int main()
{
	for (int i = 0; i < 300; i++)
		bank::Account<int>::deposit(1);
	for (int i = 0; i < 100; i++)
		bank::withdraw(3);
	return bank::balance;
}
