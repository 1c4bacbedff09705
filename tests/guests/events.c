/*
 * Usage: events ROUNDS [KIND ROUNDS]...
 *
 * Raises each kind of trap, fault and system call over and over, a random while apart, so that
 * some meet the moment at which the vCPU changes engine. Each must happen once, and in its place.
 */
#define _GNU_SOURCE
#include <asf.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>

#include "check.h"

#define FLAG_TF 0x100
#define FLAG_AC 0x40000
#define TEXT(value) TEXT_(value)
#define TEXT_(value) #value
#define SET_FLAG(flag) "pushf; orl $" TEXT(flag) ", (" SP "); popf"
#define UMASK_32 60

/* The instruction under test and the one after it, where the handler goes on. */
volatile unsigned site, behind;
static volatile struct {
	unsigned count, vector, ip;
} seen;

char page[4096] __attribute__((aligned(4096)));
const unsigned usual_mxcsr = 0x1f80, strict_mxcsr = 0x1f00;
const unsigned short strict_x87 = 0x37e;

static void on_signal(__attribute__((unused)) int signal, __attribute__((unused)) siginfo_t *info,
		      void *context)
{
	greg_t *registers = ((ucontext_t *)context)->uc_mcontext.gregs;

	seen.count++;
	seen.vector = registers[REG_TRAPNO];
	seen.ip = registers[REG_IP];
	registers[REG_IP] = behind;
	registers[REG_EFL] &= ~(FLAG_TF | FLAG_AC);
}

#define EXCEPTION(name, number, reported, before, instruction, after)                            \
	static void name(void)                                                                   \
	{                                                                                        \
		__asm__ volatile("movl $1f, site; movl $2f, behind;" before "; 1:" instruction   \
				 "; 2:" after : : : "eax", "edx", "xmm0", "cc", "memory");       \
		CHECK(seen.count-- == 1);                                                        \
		CHECK(seen.vector == number);                                                    \
		CHECK(seen.ip == reported);                                                      \
	}
#define TRAP(name, number, before, instruction) EXCEPTION(name, number, behind, before, instruction, "")
#define FAULT(name, number, before, instruction) EXCEPTION(name, number, site, before, instruction, "")

TRAP(int3, 3, "", "int3")
TRAP(int_3, 3, "", ".byte 0xcd, 3")
TRAP(int_4, 4, "", "int $4")
TRAP(int1, 1, "", ".byte 0xf1")
TRAP(single_step, 1, SET_FLAG(FLAG_TF), "nop")
FAULT(closed_gate, 13, "", "int $0x21")
FAULT(divide, 0, "xor %%eax, %%eax", "div %%eax")
FAULT(undefined, 6, "", "ud2")
FAULT(unmapped, 14, "", "mov 0, %%eax")
FAULT(read_only, 14, "", "movl $0, usual_mxcsr")
FAULT(privileged, 13, "", "hlt")
FAULT(port, 13, "", "in $0x80, %%al")
FAULT(misaligned_vector, 13, "", "movaps page + 1, %%xmm0")
FAULT(alignment_check, 17, SET_FLAG(FLAG_AC), "mov page + 1, %%eax")
FAULT(stray_commit, 13, "", ASF_COMMIT)
EXCEPTION(sse, 19, site, "ldmxcsr strict_mxcsr; xorps %%xmm0, %%xmm0", "divps %%xmm0, %%xmm0",
	  "ldmxcsr usual_mxcsr")
EXCEPTION(x87, 16, site, "fldcw strict_x87; fldz; fdiv %%st(0), %%st", "fwait", "fninit")
#ifdef __x86_64__
FAULT(stack, 12, "movabs $1 << 63, %%rax", "mov (%%rsp, %%rax), %%eax")
#else
TRAP(into, 4, "mov $0x7f, %%al; inc %%al", "into")
#endif

/* A call that is lost returns its own number, and one that is repeated the new mask. */
#define UMASK(name, number, instruction)                                                         \
	static void name(void)                                                                   \
	{                                                                                        \
		long old = number;                                                               \
                                                                                                 \
		umask(1);                                                                        \
		linger();                                                                        \
		__asm__ volatile(instruction : "+a"(old) : "b"(2), "D"(2) : CLOBBERED);          \
		CHECK(old == 1 && umask(0) == 2);                                                \
	}

static void linger(void)
{
	for (volatile int left = rand() % 400; left > 0; left--)
		;
}

#ifdef __x86_64__
#define CLOBBERED "rcx", "r8", "r9", "r10", "r11", "memory"
UMASK(system_call, SYS_umask, "syscall")
#else
#define CLOBBERED "memory"
/* The vDSO's way in. */
UMASK(system_call, SYS_umask, "call *%%gs:0x10")
#endif
UMASK(int_0x80, UMASK_32, "int $0x80")

static void fresh_page(void)
{
	CHECK(madvise(page, sizeof(page), MADV_DONTNEED) == 0);
	linger();
	CHECK(__atomic_add_fetch(page + sizeof(page) - 1, 1, __ATOMIC_RELAXED) == 1);
}

static void cpuid(void)
{
	unsigned leaf = 0x40000000, name;

	__asm__ volatile("cpuid" : "+a"(leaf), "=b"(name) : : "ecx", "edx");
	CHECK(leaf == 0x40000001 && memcmp(&name, "KVMK", 4) == 0);
}

static void hypercall(void)
{
	int answer = 1;

	__asm__ volatile("vmmcall" : "+a"(answer));
	CHECK(answer == -1);
}

static void count_in_region(void *counter)
{
	unsigned long *word = counter;

	asf_store(word, asf_load(word) + 1);
}

/* On KVM, its first instruction raises #UD. */
static void region(void)
{
	static unsigned long counter ASF_OWN_LINE;
	const unsigned long before = counter;

	while (asf_region(count_in_region, &counter))
		;
	CHECK(counter == before + 1);
}

#define KIND(name) { #name, name }
static const struct {
	const char *name;
	void (*raise)(void);
} kinds[] = {
	KIND(int3), KIND(int_3), KIND(int_4), KIND(int1), KIND(closed_gate), KIND(divide),
	KIND(undefined), KIND(unmapped), KIND(read_only), KIND(privileged), KIND(port),
	KIND(misaligned_vector), KIND(alignment_check), KIND(stray_commit), KIND(sse), KIND(x87),
#ifdef __x86_64__
	KIND(stack),
#else
	KIND(into),
#endif
	KIND(system_call), KIND(int_0x80), KIND(fresh_page), KIND(cpuid), KIND(hypercall),
	KIND(region),
	/* Last, since a hardware KVM is left alone for a while after it. */
	KIND(single_step),
};

int main(int argc, char **argv)
{
	const struct sigaction action = { .sa_sigaction = on_signal, .sa_flags = SA_SIGINFO };
	const int signals[] = { SIGTRAP, SIGSEGV, SIGBUS, SIGILL, SIGFPE };

	CHECK(argc % 2 == 0);
	for (unsigned i = 0; i < sizeof(signals) / sizeof(*signals); i++)
		CHECK(sigaction(signals[i], &action, NULL) == 0);
	for (unsigned i = 0; i < sizeof(kinds) / sizeof(*kinds); i++) {
		int rounds = atoi(argv[1]);

		for (int word = 2; word < argc; word += 2)
			if (strcmp(argv[word], kinds[i].name) == 0)
				rounds = atoi(argv[word + 1]);
		for (int round = 0; round < rounds; round++) {
			linger();
			kinds[i].raise();
			CHECK(seen.count == 0);
		}
		printf("%s %s\n", rounds ? "PASS" : "LEFT OUT", kinds[i].name);
		fflush(stdout);
	}
	return 0;
}
