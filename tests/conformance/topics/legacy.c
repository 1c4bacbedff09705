/* What only a CPU outside long mode has. */
#include "snippet.h"

/* Keeps the frame of a 16-bit gate: the error code, IP, CS and FLAGS, then SP and SS. */
__asm__(".pushsection .text; gate16_handler:\n"
	"mov %esp, %esi; mov (%esp), %ebx; mov 4(%esp), %ecx; int $" TEXT(LEAVE_VECTOR) "\n"
	".popsection");
extern const char gate16_handler[];

CLAIM_IN(KERNEL32, gate_of_16_bits)
{
	const struct run *run;

	set_segment(SPARE_SEGMENT, (word)gate16_handler, 0xffff,
		    SEGMENT_CODE32 | DESCRIPTOR_PRESENT);
	set_gate(VECTOR_GP, SPARE_SEGMENT, 0, GATE_INTERRUPT16 | DESCRIPTOR_PRESENT);
	run = RUN(REGION("modify mem1; push 0; site; store mem2"));
	reset_gate(VECTOR_GP);
	EXPECT(run->end.ax, FAR);
	EXPECT(run->end.si, run->first_sp - 8);
	EXPECT(run->end.bx, run->at.rollback << 16);
	EXPECT(run->end.cx, 2 << 16 | KERNEL_CODE32);
	EXPECT(read_msr(MSR_ASF_EXCEPTION_IP), run->at.site);
	EXPECT(mem1, OLD);
}

CLAIM_IN(KERNEL32, without_paging)
{
	const word cr0 = read_register(cr0);

	write_register(cr0, cr0 & ~CR0_PG);
	EXPECT_STATUS(RUN(REGION("modify mem1; abort")), ABORTED);
	EXPECT_STATUS(RUN(REGION("modify mem2")), 0);
	write_register(cr0, cr0);
	EXPECT(mem1, OLD);
	EXPECT(mem2, NEW);
}

static void switch_tables(word cr3, word cr4)
{
	const word cr0 = read_register(cr0);

	write_register(cr0, cr0 & ~CR0_PG);
	write_register(cr3, cr3);
	write_register(cr4, cr4);
	write_register(cr0, cr0);
}

CLAIM_IN(KERNEL32, with_pae_paging)
{
	static unsigned long long directory[512] __attribute__((aligned(PAGE_SIZE)));
	static unsigned long long pointers[4] __attribute__((aligned(32)));
	const word cr3 = read_register(cr3), cr4 = read_register(cr4);

	for (unsigned i = 0; i < 512; i++)
		directory[i] = i << 21 | PAGE_OPEN | PAGE_LARGE;
	pointers[0] = (word)directory | 1;
	switch_tables((word)pointers, cr4 | CR4_PAE);
	/* So that KVM walks these tables before the interpreter does. */
	for (volatile unsigned rounds = rounds_to_native(KERNEL32); rounds; rounds--)
		;
	EXPECT_STATUS(RUN(REGION("modify mem1; abort")), ABORTED);
	EXPECT_STATUS(RUN(REGION("modify mem2")), 0);
	switch_tables(cr3, cr4);
	EXPECT(mem1, OLD);
	EXPECT(mem2, NEW);
}

#define RUN_IN_RING(ring, text)                                                                  \
	({                                                                                       \
		struct frame frame = new_frame(USER_CODE32, SNIPPET(text)->start);               \
		frame.cs = SPARE_SEGMENT | (ring);                                               \
		frame.ss = SECOND_SPARE_SEGMENT | (ring);                                        \
		enter(&frame);                                                                   \
		frame.ax;                                                                        \
	})

CLAIM_IN(ONCE, rings_1_and_2)
{
	for (unsigned ring = 1; ring <= 2; ring++) {
		const unsigned common = ring << 5 | SEGMENT_IN_PAGES | DESCRIPTOR_PRESENT;

		set_segment(SPARE_SEGMENT, 0, 0xfffff, SEGMENT_CODE32 | common);
		set_segment(SECOND_SPARE_SEGMENT, 0, 0xfffff, SEGMENT_DATA | common);
		reset_memory();
		EXPECT(RUN_IN_RING(ring, REGION("modify mem1; abort")), ABORTED);
		EXPECT(RUN_IN_RING(ring, REGION("modify mem2")), 0);
		EXPECT(mem1, OLD);
		EXPECT(mem2, NEW);
	}
}

/* Where the real-mode code counts: just past its own page. */
#define RESULTS (TRAMPOLINE + PAGE_SIZE)

/* The handler of #UD counts and skips an instruction, each of which has five bytes. */
__asm__(".pushsection .rodata; .code16; real_mode:\n"
	"mov $" TEXT(TRAMPOLINE) ", %sp\n"
	"movw $1f - real_mode, 4 * 6; mov %cs, 4 * 6 + 2\n"
	"speculate; commit; abort; .byte 0x8f, 0xe9, 0x78, 0x12, 0x07\n"
	".byte 0xf0, 0x8b, 0x06, 0, 0; .byte 0xf0, 0x89, 0x06, 0, 0\n"
	".byte 0xf0, 0x0f, 0x0d, 0x47, 0\n"
	"movb $1, " TEXT(RESULTS) " + 1; hlt\n"
	"1: incb " TEXT(RESULTS) "; mov %sp, %bp; addw $5, (%bp); iret\n"
	"real_mode_end: .code32; .popsection");
extern const char real_mode[], real_mode_end[];

CLAIM_IN(ONCE, real_mode_has_no_asf)
{
	volatile struct {
		uint8_t faults, done;
	} *results = (void *)RESULTS;

	results->faults = results->done = 0;
	start_real_mode(1, real_mode, real_mode_end);
	while (!results->done)
		pause();
	EXPECT(results->faults, 7);
	restart_cpu(1);
	RUN_PAIR("", REGION("modify mem1"));
	EXPECT_STATUS(peer, 0);
}
