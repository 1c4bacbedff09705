#include "snippet.h"

#define CHECK(actual, expected) expect(line, #actual, actual, expected)

volatile union line lines[5] __attribute__((aligned(PAGE_SIZE)));

static struct run runs[2] __attribute__((aligned(PAGE_SIZE)));
const struct run *const peer = &runs[1];

/* How often each CPU has executed `meet`. */
static volatile union line meetings[2] __attribute__((aligned(128)));

static void record(struct frame *frame)
{
	struct run *run = &runs[this_cpu()];
	word flags;

	if (frame->vector >= FIRST_INTERRUPT)
		apic_write(APIC_EOI, 0);
	/* A wrong return to the snippet could trap for ever. */
	if (run->traps == COUNT(run->trap))
		leave(frame);
	__asm__ volatile("pushf; pop %0" : "=r"(flags));
	run->trap[run->traps++] = (struct trap){
		.frame = copy_frame(frame),
		.cr2 = read_register(cr2),
		.dr6 = read_register(dr6),
		.flags = flags,
		.first_line = mem1,
	};

	frame->flags &= ~FLAG_TF;
	if (frame->vector == VECTOR_DB)
		write_register(dr7, 0);
	else if (frame->vector == VECTOR_DF)
		leave(frame);
	else if (frame->vector < FIRST_INTERRUPT && frame->vector != VECTOR_NMI &&
		 !(frame->flags & IMPRECISE))
		frame->ip = run->at.end;
}

void init_snippets(void)
{
	for (unsigned vector = 0; vector < FIRST_INTERRUPT; vector++)
		set_handler(vector, record);
	set_handler(TEST_VECTOR, record);
}

void reset_memory(void)
{
	void *next = (void *)lines;
	word count = sizeof(lines) / 4;

	__asm__ volatile("rep stosl" : "+D"(next), "+c"(count) : "a"(OLD) : "memory");
}

const struct run *run_snippet(const struct labels *snippet, struct inputs inputs)
{
	static const uint8_t selectors[] = {
		[KERNEL64] = KERNEL_CODE64,
		[USER64] = USER_CODE64,
		[KERNEL32] = KERNEL_CODE32,
		[USER32] = USER_CODE32,
	};
	unsigned cpu = this_cpu();
	struct run *run = &runs[cpu];
	struct frame frame = new_frame(selectors[mode], snippet->start);

	frame.ax = mode & CODE64 ? ~0ul : ~0u;
	frame.bx = inputs.bx;
	frame.cx = inputs.cx;
	frame.dx = inputs.dx;
	frame.si = inputs.si;
	frame.bp = (word)&meetings[cpu];
	frame.flags = inputs.flags | ARITHMETIC_FLAGS;
	*run = (struct run){ .at = *snippet, .first_sp = frame.sp };
	enter(&frame);
	run->end = frame;
	meetings[cpu].dword[0] = UINT32_MAX;
	return run;
}

static void run_peer(void *snippet)
{
	flush_tlb();
	run_snippet(snippet, (struct inputs){});
}

const struct run *run_pair(const struct labels *own, const struct labels *other)
{
	meetings[0].dword[0] = meetings[1].dword[0] = 0;
	start_on(1, run_peer, (void *)other);
	run_snippet(own, (struct inputs){});
	wait_for(1);
	return &runs[0];
}

void expect_status(unsigned line, const struct run *run, word status)
{
	CHECK(run->traps, 0);
	CHECK(run->end.ax, status);
	CHECK(run->end.sp, run->first_sp);
}

static const struct frame *only_trap(unsigned line, const struct run *run, unsigned vector,
				     word error)
{
	const struct frame *frame = &run->trap[0].frame;

	CHECK(run->traps, 1);
	CHECK(frame->vector, vector);
	CHECK(frame->error, error);
	return frame;
}

void expect_fault(unsigned line, const struct run *run, unsigned vector, word error)
{
	const struct frame *frame = only_trap(line, run, vector, error);

	CHECK(frame->ip, run->at.site);
	CHECK(frame->flags & IMPRECISE, 0);
	CHECK(frame->sp, run->first_sp);
}

static void expect_rollback(unsigned line, const struct run *run, const struct frame *frame,
			    word status)
{
	CHECK(frame->ip, run->at.rollback);
	CHECK(frame->sp, run->first_sp);
	CHECK(frame->ax, status);
	CHECK(frame->flags & FLAG_ZF, 0);
}

void expect_imprecise(unsigned line, const struct run *run, unsigned vector, word error,
		      word status)
{
	const struct frame *frame = only_trap(line, run, vector, error);

	expect_rollback(line, run, frame, status);
	CHECK(frame->flags & IMPRECISE, IMPRECISE);
	CHECK(read_msr(MSR_ASF_EXCEPTION_IP), run->at.site);
}

void expect_at_rollback(unsigned line, const struct run *run, unsigned index, unsigned vector,
			word status)
{
	const struct frame *frame = &run->trap[index].frame;

	CHECK(frame->vector, vector);
	expect_rollback(line, run, frame, status);
	CHECK(frame->flags & IMPRECISE, 0);
}
