/* What only 64-bit code has. */
#include "forms.h"

#define FORM_MODES CODE64
WIDE_LOADS(LOAD_CLAIM)
WIDE_STORES(STORE_CLAIM)

#define NOT_CANONICAL 0x800000000000

CLAIM_IN(CODE64, addressing)
{
	EXPECT_STATUS(RUN64(REGION("lea r9, [rip + mem1]; mov r10d, 8;"
				   "lock; mov r11, [r9 + 8 * r10];"
				   "lock; movdqu xmm9, [rip + mem3]; lock; mov [rip + mem2], r10b;"
				   "bts r9, 40; lock; mov dword ptr [r9d + 128], NEW")),
		      0);
	EXPECT(mem2, (OLD & ~0xff) | 8);
	EXPECT(mem3, NEW);
}

#define EXPECT_RELEASES_MEM2(setup, bytes)                                                       \
	EXPECT_STATUS(RUN64(REGION("declare mem2;" setup "; .byte " bytes "; plain_store mem2")), 0)

CLAIM_IN(CODE64, release_addressing)
{
	/* [rbx + 64], [r11], [rbx + r9 * 8], [r11 + r9 * 8], [ebx] and [rip + offset] */
	EXPECT_RELEASES_MEM2("lea ebx, [mem1]", "0x8f, 0xe9, 0x78, 0x12, 0x43, 64");
	EXPECT_RELEASES_MEM2("lea r11, [mem2]", "0x8f, 0xc9, 0x78, 0x12, 0x03");
	EXPECT_RELEASES_MEM2("lea ebx, [mem1]; mov r9d, 8", "0x8f, 0xa9, 0x78, 0x12, 0x04, 0xcb");
	EXPECT_RELEASES_MEM2("lea r11, [mem1]; mov r9d, 8", "0x8f, 0x89, 0x78, 0x12, 0x04, 0xcb");
	EXPECT_RELEASES_MEM2("lea ebx, [mem2]; bts rbx, 40", "0x67, 0x8f, 0xe9, 0x78, 0x12, 0x03");
	EXPECT_RELEASES_MEM2("", "0x8f, 0xe9, 0x78, 0x12, 0x05; .long mem2 - . - 4");
}

CLAIM_IN(CODE64, non_canonical_addresses)
{
	EXPECT_IMPRECISE(RUN64(REGION("nop; site; declare rsi"), .si = NOT_CANONICAL), VECTOR_GP, 0,
			 FAR);
	EXPECT_IMPRECISE(RUN64(REGION("nop; site; lock; prefetch [rsi]"), .si = NOT_CANONICAL),
			 VECTOR_GP, 0, FAR);
	EXPECT_IMPRECISE(RUN64(REGION("nop; site; lock; prefetchw [rsi]"), .si = NOT_CANONICAL),
			 VECTOR_GP, 0, FAR);
	EXPECT_STATUS(RUN64(REGION("release rsi"), .si = NOT_CANONICAL), 0);
}

/* KVM's trap needs a stack in ring 0, so an empty region goes first and takes it. */
CLAIM_IN(CODE64, checkpoint_has_64_bits)
{
	const struct run *run = RUN64(REGION("") "; mov rdx, rsp; mov rsp, rsi; speculate; jnz 1f;"
				      "xor esp, esp; mov r15d, 15; abort;"
				      "1: mov rbx, rsp; mov rsp, rdx",
				      .si = 0x123456789abc);

	EXPECT_STATUS(run, ABORTED);
	EXPECT(run->end.bx, 0x123456789abc);
	EXPECT(run->end.r15, 15);
}

CLAIM_IN(CODE64, exception_ip_has_64_bits)
{
	const word unmapped = 0xffff812345678000;
	const struct run *run = RUN64(REGION("jmp rsi"), .si = unmapped);

	EXPECT(run->trap[0].frame.vector, VECTOR_PF);
	EXPECT(run->trap[0].frame.ip, run->at.rollback);
	EXPECT(run->trap[0].cr2, unmapped);
	EXPECT(read_msr(MSR_ASF_EXCEPTION_IP), unmapped);
}

CLAIM_IN(CODE64, disallowed)
{
	EXPECT_IMPRECISE(RUN64(REGION("nop; site; swapgs")), VECTOR_GP, 0, DISALLOWED);
	EXPECT_IMPRECISE(RUN64(REGION("nop; site; iretq")), VECTOR_GP, 0, DISALLOWED);
	EXPECT_IMPRECISE(RUN64(REGION("nop; site; sysretq")), VECTOR_GP, 0, DISALLOWED);
	EXPECT_IMPRECISE(RUN64(REGION("nop; site; retfq")), VECTOR_GP, 0, DISALLOWED);
	EXPECT_IMPRECISE(RUN64(REGION("nop; site; mov rbx, cr8")), VECTOR_GP, 0, DISALLOWED);
}
