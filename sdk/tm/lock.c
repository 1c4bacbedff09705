/* The global lock. Its holder may block for long, so waiters go to sleep. */
#include "runtime.h"

#include <errno.h>
#include <limits.h>
#include <linux/futex.h>
#include <sys/syscall.h>
#include <unistd.h>

enum { FREE, HELD, HELD_WITH_SLEEPERS };
enum { SPINS = 2000 };

/* Every region protects this line; see begin.S. */
__attribute__((visibility("hidden"))) struct {
	int state;
} ASF_OWN_LINE asf_tm_lock_line;

static int *const state = &asf_tm_lock_line.state;

static void futex(int operation, int value)
{
	int saved = errno;

	syscall(SYS_futex, state, operation, value, NULL);
	errno = saved;
}

void asf_tm_wait_for_unlock(void)
{
	for (unsigned spins = 0; __atomic_load_n(state, __ATOMIC_RELAXED) != FREE; spins++) {
		if (spins < SPINS)
			__builtin_ia32_pause();
		else if (__sync_val_compare_and_swap(state, HELD, HELD_WITH_SLEEPERS) != FREE)
			futex(FUTEX_WAIT_PRIVATE, HELD_WITH_SLEEPERS);
	}
}

void asf_tm_lock(void)
{
	if (self.mode == SERIAL)
		return;
	do
		asf_tm_wait_for_unlock();
	while (!__sync_bool_compare_and_swap(state, FREE, HELD));
}

void asf_tm_unlock(void)
{
	if (self.mode == SERIAL)
		return;
	if (__atomic_exchange_n(state, FREE, __ATOMIC_RELEASE) == HELD_WITH_SLEEPERS)
		futex(FUTEX_WAKE_PRIVATE, INT_MAX);
}
