/* The monitor traps #UD with a debug register. A process must notice neither. */
#define _GNU_SOURCE
#include <asf.h>
#include <stddef.h>
#include <sys/ptrace.h>
#include <sys/user.h>
#include <sys/wait.h>
#include <unistd.h>

#include "check.h"

#ifdef __x86_64__
#define USER_IP offsetof(struct user, regs.rip)
#else
#define USER_IP offsetof(struct user, regs.eip)
#endif
#define USER_DR(n) offsetof(struct user, u_debugreg[n])

static mcontext_t trap_context;

/* rAX holds the address to go on from. */
static void on_sigill(__attribute__((unused)) int signal, __attribute__((unused)) siginfo_t *info,
		      void *context)
{
	mcontext_t *machine = &((ucontext_t *)context)->uc_mcontext;

	trap_context = *machine;
	machine->gregs[REG_IP] = machine->gregs[REG_AX];
}

#define CHECK_UNDEFINED(instruction)                                                             \
	do {                                                                                     \
		greg_t site;                                                                     \
                                                                                                 \
		handle_once(SIGILL, on_sigill);                                                  \
		__asm__ volatile("mov $1f, %0; mov $2f, %%eax; 1: " instruction "; 2:"           \
				 : "=&r"(site) : : "eax", "memory");                             \
		CHECK(trap_context.gregs[REG_IP] == site);                                       \
		CHECK(trap_context.gregs[REG_TRAPNO] == 6);                                      \
		CHECK(!(trap_context.gregs[REG_EFL] & ASF_IMPRECISE));                           \
	} while (0)

static void undefined_opcodes_raise_sigill(void)
{
	CHECK_UNDEFINED("ud2");
	/* Near misses: a neighbour of SPECULATE, and LOCK MOV on registers and outside a region. */
	CHECK_UNDEFINED(".byte 0x8f, 0xe9, 0x78, 0x0f, 0xc0");
	CHECK_UNDEFINED(ASF_LOCK "mov %%ecx, %%ecx");
	CHECK_UNDEFINED(ASF_LOCK "mov (" SP "), %%eax");
}

static volatile int watched;

static void do_nothing(__attribute__((unused)) void *argument)
{
}

/* Starts `body` in a traced child. */
static pid_t trace(void (*body)(void))
{
	pid_t child = fork();

	if (child == 0) {
		CHECK(ptrace(PTRACE_TRACEME, 0, NULL, NULL) == 0);
		body();
		_exit(0);
	}
	return child;
}

/* Returns the child's instruction pointer. */
static long await_trap(pid_t child)
{
	int status;

	CHECK(waitpid(child, &status, 0) == child);
	CHECK(WIFSTOPPED(status) && WSTOPSIG(status) == SIGTRAP);
	return ptrace(PTRACE_PEEKUSER, child, USER_IP, NULL);
}

static void run_to_exit(pid_t child)
{
	int status;

	CHECK(ptrace(PTRACE_CONT, child, NULL, NULL) == 0);
	CHECK(waitpid(child, &status, 0) == child && status == 0);
}

static void one_byte_instructions(void)
{
	__asm__ volatile("int3; .rept 16; nop; .endr");
}

static void ptrace_single_steps(void)
{
	pid_t child = trace(one_byte_instructions);
	long start = await_trap(child);

	for (int step = 1; step <= 16; step++) {
		CHECK(ptrace(PTRACE_SINGLESTEP, child, NULL, NULL) == 0);
		CHECK(await_trap(child) == start + step);
	}
	run_to_exit(child);
}

static void writes_between_regions(void)
{
	__asm__ volatile("int3");
	for (int value = 1; value <= 4; value++) {
		while (asf_region(do_nothing, NULL))
			;
		watched = watched + 1;
	}
}

static void watchpoints_fire_in_every_debug_register(void)
{
	pid_t child = trace(writes_between_regions);

	await_trap(child);
	for (int n = 0; n < 4; n++) {
		/* Locally enabled, on writes, four bytes. */
		unsigned long control = 1ul << 2 * n | 0xdul << (16 + 4 * n);

		CHECK(ptrace(PTRACE_POKEUSER, child, USER_DR(n), &watched) == 0);
		CHECK(ptrace(PTRACE_POKEUSER, child, USER_DR(7), control) == 0);
		CHECK(ptrace(PTRACE_CONT, child, NULL, NULL) == 0);
		await_trap(child);
		CHECK((ptrace(PTRACE_PEEKUSER, child, USER_DR(6), NULL) & 0xf) == 1 << n);
		CHECK((int)ptrace(PTRACE_PEEKDATA, child, &watched, NULL) == n + 1);
	}
	run_to_exit(child);
}

int main(void)
{
	RUN(undefined_opcodes_raise_sigill);
	RUN(ptrace_single_steps);
	RUN(watchpoints_fire_in_every_debug_register);
	return 0;
}
