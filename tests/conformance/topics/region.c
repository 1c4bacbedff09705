/* SPECULATE, COMMIT, ABORT and RELEASE (5.1, 5.4 to 5.6), and what an abort does (6.1). */
#include "snippet.h"

#define ZERO_FLAGS (FLAG_ZF | FLAG_PF)
/* Sets every arithmetic flag. */
#define SET_FLAGS "mov ax, 0xff7f; add al, 1; sahf; "
#define CLEAR_FLAGS "xor eax, eax; add eax, 1; "
/* Fills rAX with ones and keeps the flags. */
#define FILL_AX ".if wide; mov rax, -1; .else; mov eax, -1; .endif; "
/* Leaves the flags' low byte in BH and OF in BL. */
#define SAVE_FLAGS "; lahf; seto al; movzx ebx, ax"
/* Opens ECX more levels. */
#define NEST "1: speculate; dec ecx; jnz 1b; "

static word flags(const struct run *run)
{
	return run->end.flags & ARITHMETIC_FLAGS;
}

CLAIM(speculate_zeroes_ax)
{
	EXPECT(RUN("speculate; move bx, ax; commit", .bx = 1)->end.bx, 0);
	EXPECT(RUN(REGION(FILL_AX "speculate; move bx, ax; commit"), .bx = 1)->end.bx, 0);
}

CLAIM(speculate_flags)
{
	const word saved = (ZERO_FLAGS | 2) << 8;

	EXPECT(RUN(SET_FLAGS "speculate" SAVE_FLAGS "; commit")->end.bx, saved);
	EXPECT(RUN(CLEAR_FLAGS "speculate" SAVE_FLAGS "; commit")->end.bx, saved);
	EXPECT(RUN(REGION(SET_FLAGS "speculate" SAVE_FLAGS "; commit"))->end.bx, saved);
	EXPECT(RUN(REGION(CLEAR_FLAGS "speculate" SAVE_FLAGS "; commit"))->end.bx, saved);
}

CLAIM(commit_zeroes_ax)
{
	EXPECT_STATUS(RUN(REGION(FILL_AX)), 0);
	EXPECT(RUN(REGION("speculate;" FILL_AX "commit; move bx, ax"), .bx = 1)->end.bx, 0);
}

CLAIM(commit_flags)
{
	const word saved = (ZERO_FLAGS | 2) << 8;

	EXPECT(flags(RUN(REGION(SET_FLAGS))), ZERO_FLAGS);
	EXPECT(flags(RUN(REGION(CLEAR_FLAGS))), ZERO_FLAGS);
	EXPECT(RUN(REGION("speculate;" SET_FLAGS "commit" SAVE_FLAGS))->end.bx, saved);
}

#define EXPECT_FLAGS_KEPT(instruction)                                                           \
	({                                                                                       \
		EXPECT(RUN(REGION("declare mem1;" SET_FLAGS instruction SAVE_FLAGS))->end.bx,    \
		       0xd701);                                                                  \
		EXPECT(RUN(REGION("declare mem1;" CLEAR_FLAGS instruction SAVE_FLAGS))->end.bx,  \
		       0x0200);                                                                  \
	})

CLAIM(accesses_keep_flags)
{
	EXPECT_FLAGS_KEPT("declare mem2");
	EXPECT_FLAGS_KEPT("lock; prefetch [mem2]");
	EXPECT_FLAGS_KEPT("lock; prefetchw [mem2]");
	EXPECT_FLAGS_KEPT("store mem1");
	EXPECT_FLAGS_KEPT("release mem1");
}

CLAIM(commit_keeps_stores)
{
	EXPECT_STATUS(RUN(REGION("modify mem1; modify mem3")), 0);
	EXPECT(mem1, NEW);
	EXPECT(mem2, OLD);
	EXPECT(mem3, NEW);
}

CLAIM(commit_releases_lines)
{
	EXPECT_STATUS(RUN(REGION("modify mem1") ";" REGION("inc dword ptr [mem1]")), 0);
	EXPECT(mem1, NEW + 1);
	EXPECT_IMPRECISE(RUN(REGION("declare mem2") ";" REGION("site; store mem2")), VECTOR_GP, 0,
			 FAR);
}

CLAIM(commit_needs_region)
{
	EXPECT_FAULT(RUN("site; commit"), VECTOR_GP, 0);
	EXPECT_FAULT(RUN(REGION("") "; site; commit"), VECTOR_GP, 0);
	EXPECT((uint32_t)RUN("commit")->end.ax, UINT32_MAX);
}

CLAIM(abort_needs_region)
{
	EXPECT_FAULT(RUN("site; abort"), VECTOR_GP, 0);
}

CLAIM(release_needs_region)
{
	EXPECT_FAULT(RUN("site; release mem1"), VECTOR_GP, 0);
}

CLAIM(speculate_inv_is_invalid)
{
	EXPECT_FAULT(RUN("site; speculate_inv"), VECTOR_UD, 0);
	EXPECT_IMPRECISE(RUN(REGION("nop; site; speculate_inv")), VECTOR_UD, 0, FAR);
}

CLAIM(abort_code)
{
	static const word codes[] = { 0, 1, 0x1234, 0x8000, 0xffff };

	for (unsigned i = 0; i < COUNT(codes); i++)
		EXPECT_STATUS(RUN(REGION(FILL_AX "mov ax, bx; abort"), .bx = codes[i]),
			      codes[i] << 16 | ABORTED);
}

CLAIM(other_aborts_have_no_code)
{
	EXPECT(RUN(REGION(FILL_AX "store mem1"))->end.ax, FAR);
	EXPECT(RUN(REGION(FILL_AX "pause"))->end.ax, DISALLOWED);
}

/* PF is the parity of the low byte. SF is bit 63 in 64-bit code, and bit 31 elsewhere. */
CLAIM(abort_flags)
{
	EXPECT(flags(RUN(REGION(SET_FLAGS "mov eax, 0; abort"))), FLAG_PF);
	EXPECT(flags(RUN(REGION(CLEAR_FLAGS "mov eax, 0x8000; abort"))),
	       FLAG_PF | (mode & CODE32 ? FLAG_SF : 0));
	EXPECT(flags(RUN(REGION(SET_FLAGS "store mem1"))), 0);
	EXPECT(flags(RUN(REGION(SET_FLAGS "pause"))), 0);
}

CLAIM(abort_discards_stores)
{
	EXPECT_STATUS(RUN(REGION("modify mem1; lock; mov [mem1], ebx; store mem1+60; modify mem2;"
				 "abort")),
		      ABORTED);
	EXPECT(mem1, OLD);
	EXPECT(lines[0].dword[15], OLD);
	EXPECT(mem2, OLD);
}

CLAIM(abort_keeps_unprotected_stores)
{
	EXPECT_STATUS(RUN(REGION("declare mem1; plain_store mem2; plain_store mem3; declare mem3;"
				 "lock; mov [mem3], ebx; abort")),
		      ABORTED);
	EXPECT(mem2, NEW);
	EXPECT(mem3, NEW);
}

CLAIM(abort_releases_lines)
{
	RUN(REGION("modify mem1; declare mem2; abort"));
	EXPECT_STATUS(RUN(REGION("plain_store mem1; plain_store mem2")), 0);
}

CLAIM(abort_restores_ip_and_sp)
{
	const struct run *run = RUN("inc ebx; speculate; lea ecx, [ecx + 1]; jnz 9f;"
				    "push 1; call 1f; 1: abort");

	EXPECT_STATUS(run, ABORTED);
	EXPECT(run->end.bx, 1);
	EXPECT(run->end.cx, 2);
}

CLAIM(abort_keeps_other_registers)
{
	const struct run *run = RUN("pxor xmm0, xmm0; fninit; speculate; jnz 1f;"
				    "mov ebx, 1; mov ecx, 2; mov edx, 3; mov esi, 4; std;"
				    "lock; movd xmm0, [mem1]; fld1; abort;"
				    "1: movd [mem2], xmm0; fistp dword ptr [mem3]");

	EXPECT_STATUS(run, ABORTED);
	EXPECT(run->end.bx, 1);
	EXPECT(run->end.cx, 2);
	EXPECT(run->end.dx, 3);
	EXPECT(run->end.si, 4);
	EXPECT(run->end.flags & FLAG_DF, FLAG_DF);
	EXPECT(mem2, OLD);
	EXPECT(mem3, 1);
}

CLAIM(nested_abort_goes_to_outermost)
{
	const struct run *run = RUN(REGION("modify mem1; push 1; speculate; inc ebx; abort"));

	EXPECT_STATUS(run, 1 << 8 | ABORTED);
	EXPECT(run->end.bx, 1);
	EXPECT(mem1, OLD);
	EXPECT_FAULT(RUN("site; commit"), VECTOR_GP, 0);
}

CLAIM(nested_commit_releases_nothing)
{
	EXPECT_STATUS(RUN(REGION("speculate; modify mem1; commit; abort")), ABORTED);
	EXPECT(mem1, OLD);
	EXPECT_IMPRECISE(RUN(REGION("speculate; declare mem1; commit; site; plain_store mem1")),
			 VECTOR_GP, 0, FAR);
	EXPECT_STATUS(RUN(REGION("speculate; declare mem1; commit; store mem1")), 0);
	EXPECT(mem1, NEW);
}

CLAIM(nest_level)
{
	static const word levels[] = { 1, 2, 127, 128, 255 };

	for (unsigned i = 0; i < COUNT(levels); i++)
		EXPECT_STATUS(RUN(REGION(NEST "abort"), .cx = levels[i]), levels[i] << 8 | ABORTED);
	EXPECT_STATUS(RUN(REGION(NEST "commit; abort"), .cx = 3), 2 << 8 | ABORTED);
	EXPECT(RUN(REGION(NEST "pause"), .cx = 5)->end.ax, 5 << 8 | DISALLOWED);
}

CLAIM(nesting_256)
{
	EXPECT_STATUS(RUN(REGION(NEST "modify mem1; 2: commit; dec edx; jnz 2b"), .cx = 255,
			  .dx = 255),
		      0);
	EXPECT(mem1, NEW);
}

CLAIM(nesting_257)
{
	EXPECT_IMPRECISE(RUN(REGION("modify mem1;" NEST "site; speculate"), .cx = 255), VECTOR_GP,
			 0, 255 << 8 | FAR);
	EXPECT(mem1, OLD);
}

CLAIM(release_unprotects)
{
	EXPECT_STATUS(RUN(REGION("declare mem1; release mem1+63; plain_store mem1")), 0);
	EXPECT_STATUS(RUN(REGION("lock; prefetchw [mem2]; release mem2; plain_store mem2")), 0);
	EXPECT_IMPRECISE(RUN(REGION("declare mem3; release mem3; site; store mem3")), VECTOR_GP, 0,
			 FAR);
}

CLAIM(release_keeps_modified_lines)
{
	EXPECT_STATUS(RUN(REGION("modify mem1; release mem1; store mem1+4; abort")), ABORTED);
	EXPECT(mem1, OLD);
	/* A store modifies even if it changes nothing. */
	EXPECT_IMPRECISE(RUN(REGION("declare mem1; lock; mov [mem1], edi; release mem1;"
				    "site; plain_store mem1")),
			 VECTOR_GP, 0, FAR);
}

CLAIM(release_counts_no_declarators)
{
	EXPECT_STATUS(RUN(REGION("declare mem1; speculate; declare mem1+4; lock; prefetch [mem1];"
				 "release mem1; plain_store mem1; commit")),
		      0);
}

CLAIM(release_of_other_line_does_nothing)
{
	EXPECT_STATUS(RUN(REGION("declare mem2; release mem2-1; release mem3; store mem2")), 0);
	EXPECT(mem2, NEW);
}

CLAIM(released_line_can_be_declared_again)
{
	EXPECT_STATUS(RUN(REGION("declare mem1; release mem1; plain_store mem1; declare mem1;"
				 "lock; mov [mem1], ebx; abort")),
		      ABORTED);
	EXPECT(mem1, NEW);
}
