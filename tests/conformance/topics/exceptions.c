/* Exceptions inside a region (6.4). */
#include "snippet.h"

#define DOOMED(setup, instruction) REGION("modify mem1; push 0;" setup "; site;" instruction)

static void check(const struct run *run, unsigned vector, word error)
{
	EXPECT_IMPRECISE(run, vector, error, FAR);
	EXPECT(run->trap[0].first_line, OLD);
	EXPECT(run->trap[0].flags & IMPRECISE, 0);
	/* The handler's IRET had the bit in its frame. */
	EXPECT(run->end.flags & IMPRECISE, 0);
	EXPECT(run->end.ax, FAR);
}

/* A data segment that the current ring may load, were it present. */
static word absent_segment(void)
{
	set_segment(SPARE_SEGMENT, 0, 0, SEGMENT_DATA | (mode & USER ? DESCRIPTOR_USER : 0));
	return SPARE_SEGMENT | (mode & USER ? 3 : 0);
}

CLAIM(divide_error)
{
	check(RUN(DOOMED("", "div ebx")), VECTOR_DE, 0);
}

CLAIM(invalid_opcode)
{
	check(RUN(DOOMED("", ".byte 0x0f, 0x04")), VECTOR_UD, 0);
	check(RUN(DOOMED("", "ud1 eax, eax")), VECTOR_UD, 0);
	check(RUN(DOOMED("", "lock; nop")), VECTOR_UD, 0);
}

CLAIM(device_not_available)
{
	word cr0 = read_register(cr0);

	write_register(cr0, cr0 | CR0_TS);
	check(RUN(DOOMED("", "fld1")), VECTOR_NM, 0);
	write_register(cr0, cr0);
}

/* #DE, then #NP for its gate. */
CLAIM(double_fault)
{
	const struct run *run;

	set_gate(VECTOR_DE, KERNEL_CODE, 0, GATE_INTERRUPT);
	run = RUN(DOOMED("", "div ebx"));
	reset_gate(VECTOR_DE);
	EXPECT(run->traps, 1);
	EXPECT(run->trap[0].frame.vector, VECTOR_DF);
	EXPECT(run->trap[0].frame.ax, FAR);
	EXPECT(run->trap[0].first_line, OLD);
	EXPECT(read_msr(MSR_ASF_EXCEPTION_IP), run->at.site);
}

CLAIM(segment_not_present)
{
	check(RUN(DOOMED("", "mov fs, ebx"), .bx = absent_segment()), VECTOR_NP, SPARE_SEGMENT);
}

CLAIM(stack_fault)
{
	check(RUN(DOOMED("", "mov ss, ebx"), .bx = absent_segment()), VECTOR_SS, SPARE_SEGMENT);
}

CLAIM(general_protection)
{
	check(RUN(DOOMED("", "mov fs, ebx"), .bx = GDT_SIZE), VECTOR_GP, GDT_SIZE);
}

CLAIM(page_fault)
{
	const struct run *run;

	map_page(window, 0, 0);
	run = RUN(DOOMED("", "plain_store WINDOW+0x123"));
	check(run, VECTOR_PF, PF_WRITE | PF_RING);
	EXPECT(run->trap[0].cr2, WINDOW + 0x123);
}

CLAIM(fetch_fault)
{
	const struct run *run;

	map_page(window, 0, 0);
	run = RUN(REGION("mov ebx, WINDOW; .if wide; call rbx; .else; call ebx; .endif"));
	EXPECT(run->trap[0].frame.vector, VECTOR_PF);
	EXPECT(run->trap[0].frame.flags & IMPRECISE, IMPRECISE);
	EXPECT(run->trap[0].frame.sp, run->first_sp);
	EXPECT(read_msr(MSR_ASF_EXCEPTION_IP), WINDOW);
}

CLAIM(x87_error)
{
	/* Unmasks division by zero, which the next waiting instruction reports. */
	mem2 = 0x37b;
	check(RUN("fninit; fldcw [mem2];" DOOMED("fld1; fldz; fdivp", "fwait")), VECTOR_MF, 0);
	RUN("fninit");
}

CLAIM_IN(USER, alignment_check)
{
	check(RUN(DOOMED("", "mov ebx, [mem2+1]"), .flags = FLAG_AC), VECTOR_AC, 0);
	check(RUN(DOOMED("", "declare mem2+1"), .flags = FLAG_AC), VECTOR_AC, 0);
}

CLAIM(simd_error)
{
	/* Unmasks the invalid operation 0 / 0. */
	mem2 = 0x1f00;
	mem3 = 0x1f80;
	check(RUN("ldmxcsr [mem2];" DOOMED("pxor xmm0, xmm0", "divss xmm0, xmm0")), VECTOR_XM, 0);
	RUN("ldmxcsr [mem3]");
}

CLAIM(first_instruction_is_imprecise_too)
{
	const struct run *run = RUN("speculate; 7: site; div ebx");

	EXPECT(run->trap[0].frame.ip, run->at.site);
	EXPECT(run->trap[0].frame.flags & IMPRECISE, IMPRECISE);
	/* The return runs the same division outside a region. */
	EXPECT(run->trap[1].frame.ip, run->at.site);
	EXPECT(run->trap[1].frame.flags & IMPRECISE, 0);
}

CLAIM(broken_stack_is_rolled_back_first)
{
	check(RUN(DOOMED("xor esp, esp", "div ebx")), VECTOR_DE, 0);
}

CLAIM(only_imprecise_exceptions_write_the_msr)
{
	uint32_t site;

	check(RUN(DOOMED("", "div ebx")), VECTOR_DE, 0);
	site = RUN(DOOMED("nop", "div ebx"))->at.site;
	EXPECT(read_msr(MSR_ASF_EXCEPTION_IP), site);
	EXPECT_FAULT(RUN(REGION("") "; site; div ebx"), VECTOR_DE, 0);
	EXPECT_STATUS(RUN(REGION("abort")), ABORTED);
	EXPECT(read_msr(MSR_ASF_EXCEPTION_IP), site);
}

#define READ_FLAGS "pushf; .if wide; pop rbx; .else; pop ebx; .endif"
#define PUSH_IMPRECISE_FLAGS "pushf; bts dword ptr [esp], 31; "

CLAIM(popf_masks_imprecise)
{
	const struct run *run = RUN(PUSH_IMPRECISE_FLAGS "popf;" READ_FLAGS);

	EXPECT(run->traps, 0);
	EXPECT(run->end.bx & (IMPRECISE | FLAG_CF), FLAG_CF);
}

CLAIM(iret_masks_imprecise)
{
	const struct run *run = run_snippet(
		SNIPPET_BY_WIDTH(PUSH_IMPRECISE_FLAGS "push cs; call 1f; jmp 2f; 1: iretd;"
						      "2:" READ_FLAGS,
				 "mov rdx, rsp; mov ecx, ss; push rcx; push rdx;"
				 PUSH_IMPRECISE_FLAGS
				 "mov ecx, cs; push rcx; call 1f; jmp 2f; 1: iretq; 2:" READ_FLAGS),
		(struct inputs){});

	EXPECT(run->traps, 0);
	EXPECT(run->end.bx & (IMPRECISE | FLAG_CF), FLAG_CF);
}

static void mark_as_hard(struct frame *frame)
{
	if (frame->flags & IMPRECISE)
		frame->ax |= 0x42 << 16 | 0x80;
}

CLAIM(handler_can_edit_the_status)
{
	set_handler(VECTOR_DE, mark_as_hard);
	EXPECT_STATUS(RUN(REGION("div ebx")), 0x42 << 16 | 0x80 | FAR);
	init_snippets();
}

static void update(void *unused)
{
	(void)unused;
	asf_store(&mem1, asf_load(&mem1) + 1);
}

static void run_own_region(struct frame *frame)
{
	(void)frame;
	mem2 = asf_region(update, NULL);
}

CLAIM(handler_is_outside_the_region)
{
	set_handler(VECTOR_DE, run_own_region);
	EXPECT_STATUS(RUN(DOOMED("speculate", "div ebx")), 1 << 8 | FAR);
	init_snippets();
	EXPECT(mem1, OLD + 1);
	EXPECT(mem2, 0);
}
