/* What KVM serves by itself, or finishes after the monitor has had its say. */
#include "snippet.h"

#define MSR_TSC_DEADLINE 0x6e0
#define MSR_STAR 0xc0000081
#define MSR_ABSENT 0x12345
#define EFER_SCE 1
#define APIC_IN_SERVICE (APIC_BASE + 0x100 + TEST_VECTOR / 32 * 16)
#define TIMER_VECTOR (TEST_VECTOR + 1)
#define TIMER_MASKED 0x10000
#define TIMER_TSC_DEADLINE 0x40000

enum hypercall { POLL_IRQ = 1, KICK_CPU = 5, CLOCK_PAIRING = 9, SEND_IPI = 10, UNKNOWN = 99 };
enum answer { NOT_PERMITTED = -1, BAD_ADDRESS = -14, NOT_SUPPORTED = -95, NO_SUCH_CALL = -1000 };

/* The same code twice: on KVM if this mode ever runs there, and then in the interpreter. */
#define ON_EACH_ENGINE(text) SNIPPET("spin edx;" text), SNIPPET(REGION("nop") ";" text)
#define START(snippet, ...)                                                                      \
	run_snippet(snippet, (struct inputs){ .dx = rounds_to_native(mode), __VA_ARGS__ })
#define HYPERCALL(instruction) ON_EACH_ENGINE("mov eax, esi; site;" instruction)

static void expect_answer(const struct run *run, long answer)
{
	EXPECT(run->traps, 0);
	EXPECT(run->end.ax, mode & CODE64 ? (word)answer : (uint32_t)answer);
}

CLAIM_IN(KERNEL, hypercalls_are_answered)
{
	const struct labels *calls[] = { HYPERCALL("vmcall"), HYPERCALL("vmmcall") };
	const enum hypercall numbers[] = { POLL_IRQ, KICK_CPU, SEND_IPI, UNKNOWN };

	for (unsigned i = 0; i < COUNT(calls) * COUNT(numbers); i++) {
		const word number = numbers[i / COUNT(calls)];
		const struct run *run = START(calls[i % COUNT(calls)], .bx = 7, .si = number);

		expect_answer(run, number == POLL_IRQ ? 0 : NO_SUCH_CALL);
		EXPECT(run->end.bx, 7);
		EXPECT(run->end.si, number);
		/* KVM would like to turn it into the host's own instruction. */
		EXPECT(((uint8_t *)(word)run->at.site)[2], i % COUNT(calls) < 2 ? 0xc1 : 0xd9);
	}
}

CLAIM_IN(USER, hypercalls_need_ring_0)
{
	const struct labels *amd[] = { HYPERCALL("vmmcall") }, *intel[] = { HYPERCALL("vmcall") };
	const bool faults = START(intel[1], .si = POLL_IRQ)->traps;

	for (unsigned i = 0; i < 2; i++) {
		const struct run *run = START(intel[i], .si = POLL_IRQ);

		if (faults)
			EXPECT_FAULT(run, VECTOR_GP, 0);
		else
			expect_answer(run, NOT_PERMITTED);
		expect_answer(START(amd[i], .si = POLL_IRQ), NOT_PERMITTED);
	}
}

static uint64_t tsc(void)
{
	return __builtin_ia32_rdtsc();
}

CLAIM_IN(KERNEL, clocks_are_paired)
{
	const struct labels *calls[] = { HYPERCALL("vmcall"), HYPERCALL("vmmcall") };
	const bool supported = !START(calls[1], .bx = (word)lines, .si = CLOCK_PAIRING)->end.ax;

	for (unsigned i = 0; i < COUNT(calls); i++) {
		const uint64_t before = tsc();

		reset_memory();
		expect_answer(START(calls[i], .bx = (word)lines, .si = CLOCK_PAIRING),
			      supported ? 0 : NOT_SUPPORTED);
		if (supported) {
			EXPECT(lines[0].qword[0] > 1700000000 && lines[0].qword[1] < 1000000000, true);
			EXPECT(before <= lines[0].qword[2] && lines[0].qword[2] <= tsc(), true);
			EXPECT(lines[0].qword[3] | lines[0].qword[7], 0);
		}
		EXPECT(mem2, OLD);
		expect_answer(START(calls[i], .bx = 0xd0000000, .si = CLOCK_PAIRING),
			      supported ? BAD_ADDRESS : NOT_SUPPORTED);
		expect_answer(START(calls[i], .bx = (word)lines, .cx = 1, .si = CLOCK_PAIRING),
			      NOT_SUPPORTED);
	}
}

CLAIM_IN(KERNEL, monitor_and_mwait_are_undefined)
{
	const struct labels *snippets[] = {
		ON_EACH_ENGINE("xor edx, edx; lea eax, [mem1]; site; monitor"),
		ON_EACH_ENGINE("xor eax, eax; site; mwait"),
	};

	for (unsigned i = 0; i < COUNT(snippets); i++)
		EXPECT_FAULT(START(snippets[i]), VECTOR_UD, 0);
}

CLAIM_IN(KERNEL, rdpmc_is_the_same_under_both_engines)
{
	const struct labels *snippets[] = { ON_EACH_ENGINE("xor eax, eax; rdpmc") };
	const unsigned traps = START(snippets[0])->traps;

	EXPECT(START(snippets[1])->traps, traps);
}

/* Intel's CPUs have it in 64-bit code only. */
CLAIM_IN(KERNEL32, sysret_works_in_32_bit_code)
{
	const struct labels *snippets[] = { ON_EACH_ENGINE("lea ecx, [1f]; sysretd; 1: mov ebx, cs") };

	write_msr(MSR_STAR, (uint64_t)USER_CODE32 << 48);
	write_msr(MSR_EFER, read_msr(MSR_EFER) | EFER_SCE);
	for (unsigned i = 0; i < COUNT(snippets); i++) {
		const struct run *run = START(snippets[i]);

		EXPECT(run->traps, 0);
		EXPECT(run->end.bx, USER_CODE32);
	}
	write_msr(MSR_EFER, read_msr(MSR_EFER) & ~EFER_SCE);
}

/* In legacy mode, there is only the register. */
CLAIM_IN(ONCE, task_priority_holds_interrupts_back)
{
#ifdef __x86_64__
	const struct run *run = START(SNIPPET_BY_WIDTH("", "spin edx; mov esi, 0xfee00080;"
		"mov eax, 5; mov cr8, rax; mov ebx, [rsi];"
		"inc eax; mov cr8, rax; mov dword ptr [rsi], 0x70; mov rcx, cr8;"
		"interrupt; xor eax, eax; mov cr8, rax; site; spin 1000"), .flags = FLAG_IF);

	EXPECT(run->end.cx, 7);
#else
	const struct run *run = START(SNIPPET("spin edx; mov esi, 0xfee00080;"
		"mov dword ptr [esi], 0x50; mov ebx, [esi];"
		"interrupt; mov dword ptr [esi], 0; site; spin 1000"), .flags = FLAG_IF);
#endif
	EXPECT(run->end.bx, 0x50);
	EXPECT(run->traps, 1);
	EXPECT(run->trap[0].frame.ip >= run->at.site, true);
}

static volatile unsigned ticks;

static void tick(struct frame *frame)
{
	(void)frame;
	ticks++;
	apic_write(APIC_EOI, 0);
}

static void start_timer(uint32_t entry)
{
	ticks = 0;
	set_handler(TIMER_VECTOR, tick);
	apic_write(APIC_TIMER_DIVIDE, 0xb);
	apic_write(APIC_TIMER, entry | TIMER_VECTOR);
}

/* Even where CPUID does not offer it, for KVM's sake. */
CLAIM_IN(ONCE, tsc_deadline_timer_fires)
{
	const uint64_t far_off = 1ull << 62;

	start_timer(TIMER_TSC_DEADLINE);
	for (unsigned round = 1; round <= 3; round++) {
		write_msr(MSR_TSC_DEADLINE, far_off + round);
		EXPECT(read_msr(MSR_TSC_DEADLINE), far_off + round);
		write_msr(MSR_TSC_DEADLINE, tsc() + 100000);
		while (read_msr(MSR_TSC_DEADLINE))
			pause();
		RUN("spin 30000", .flags = FLAG_IF);
		EXPECT(ticks, round);
	}
	apic_write(APIC_TIMER, TIMER_MASKED);
}

/* Each instruction exits to the monitor, and faults only as KVM finishes it. */
CLAIM_IN(ONCE, fault_behind_an_exit_loses_no_interrupt)
{
	const struct labels *snippets[] = {
		SNIPPET("site; rdmsr"),
		SNIPPET("site; wrmsr"),
		SNIPPET("mov edi, WINDOW; site; insb"),
		SNIPPET("mov edi, WINDOW; site; movsb"),
	};
	const struct inputs inputs = { .cx = MSR_ABSENT, .dx = 0x80, .si = 0xd0000000, .flags = FLAG_IF };
	bool stuck = false;

	map_page(window, 0, 0);
	start_timer(0);
	for (unsigned round = 0; round < 200 && !stuck; round++) {
		apic_write(APIC_TIMER_COUNT, 20000 + 2000 * round);
		while (ticks == round && !stuck) {
			EXPECT(run_snippet(snippets[round % COUNT(snippets)], inputs)->traps, 1);
			stuck = *(volatile uint32_t *)APIC_IN_SERVICE;
		}
	}
	EXPECT(ticks, 200);
	apic_write(APIC_TIMER, TIMER_MASKED);
}
