/* What the guest test programs share. Each prints a PASS line per claim, or dies. */
#ifndef CHECK_H
#define CHECK_H

#include <err.h>
#include <signal.h>
#include <stdio.h>
#include <ucontext.h>

#define CHECK(condition)                                                                         \
	do {                                                                                     \
		if (!(condition))                                                                \
			errx(1, "FAIL %s, line %d: %s", __func__, __LINE__, #condition);         \
	} while (0)

#define RUN(test) (test(), printf("PASS %s\n", #test), fflush(stdout))

#ifdef __x86_64__
#define REG_IP REG_RIP
#define REG_SP REG_RSP
#define REG_AX REG_RAX
#define SP "%%rsp"
#else
#define REG_IP REG_EIP
#define REG_SP REG_ESP
#define REG_AX REG_EAX
#define SP "%%esp"
#endif

/* Handles the next such signal only, so that a stray one is fatal. */
static inline void handle_once(int signal, void (*handler)(int, siginfo_t *, void *))
{
	struct sigaction action = { .sa_sigaction = handler, .sa_flags = SA_SIGINFO | SA_RESETHAND };

	CHECK(sigaction(signal, &action, NULL) == 0);
}

#endif
