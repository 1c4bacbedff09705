/*
 * A disallowed instruction, or a plain store to a protected line, aborts its region and then raises
 * #GP, which Linux turns into SIGSEGV at the checkpoint. Returning from the handler takes the abort
 * path, and the transaction runs serially. A real bug then faults again, at its own instruction.
 */
#include "runtime.h"

#include <signal.h>
#include <ucontext.h>

static struct sigaction previous;

static void pass_on(int number, siginfo_t *info, void *context)
{
	struct sigaction action = previous;
	bool sent = info->si_code <= 0;

	if (action.sa_handler == SIG_IGN && sent)
		return;
	if (action.sa_handler == SIG_DFL || action.sa_handler == SIG_IGN) {
		/* A fault comes again by itself. */
		signal(number, SIG_DFL);
		if (sent)
			raise(number);
		return;
	}
	if (action.sa_flags & SA_RESETHAND)
		previous.sa_handler = SIG_DFL;
	if (action.sa_flags & SA_SIGINFO)
		action.sa_sigaction(number, info, context);
	else
		action.sa_handler(number);
}

static void on_fault(int number, siginfo_t *info, void *context)
{
	const ucontext_t *interrupted = context;

	if (info->si_code > 0 && interrupted->uc_mcontext.gregs[REG_RIP] == (greg_t)asf_tm_landing)
		self.faulted = true;
	else
		pass_on(number, info, context);
}

void asf_tm_catch_faults(void)
{
	struct sigaction action;

	sigaction(SIGSEGV, NULL, &previous);
	action = previous;
	action.sa_sigaction = on_fault;
	action.sa_flags = (action.sa_flags | SA_SIGINFO) & ~SA_RESETHAND;
	sigaction(SIGSEGV, &action, NULL);
}
