/* The instructions that a region may not contain (6.3). */
#include "snippet.h"

/* The instruction faults before it has any effect. mem2 is there for those with an operand. */
static void check(const struct labels *snippet)
{
	const struct run *run = run_snippet(snippet, (struct inputs){ .bx = 1, .si = (word)&mem2 });

	EXPECT_IMPRECISE(run, VECTOR_GP, 0, DISALLOWED);
	EXPECT(run->end.bx, 1);
	EXPECT(run->end.dx, 0);
	EXPECT(mem1, OLD);
	EXPECT(mem2, OLD);
}

#define IN_REGION(instruction) REGION("modify mem1; site;" instruction)
#define NAMED(name, instruction)                                                                 \
	CLAIM(name)                                                                              \
	{                                                                                        \
		check(SNIPPET(IN_REGION(instruction)));                                          \
	}
#define ONLY_32(name, instruction)                                                               \
	CLAIM_IN(CODE32, name)                                                                   \
	{                                                                                        \
		check(SNIPPET_BY_WIDTH(IN_REGION(instruction), ""));                             \
	}
#define PLAIN(name) NAMED(name, #name)
#define WITH(name, operands) NAMED(name, #name " " operands)

NAMED(far_jmp, "jmp fword ptr [mem2]")
NAMED(far_call, "call fword ptr [mem2]")
ONLY_32(far_jmp_direct, "jmp 8:0")
ONLY_32(far_call_direct, "call 8:0")
NAMED(far_ret, ".byte 0xcb")
NAMED(far_ret_n, ".byte 0xca, 8, 0")
PLAIN(syscall)
NAMED(sysret, ".byte 0x0f, 0x07")
PLAIN(sysenter)
NAMED(sysexit, ".byte 0x0f, 0x35")

WITH(int, "0x80")
PLAIN(int1)
PLAIN(int3)
ONLY_32(into, "into")
NAMED(iret, "iretd")
PLAIN(rsm)
ONLY_32(bound, "bound ebx, [mem2]")
PLAIN(ud2)

PLAIN(pushf)
PLAIN(popf)
PLAIN(pause)
PLAIN(hlt)
PLAIN(cpuid)
PLAIN(monitor)
PLAIN(mwait)
PLAIN(rdtsc)
PLAIN(rdtscp)
PLAIN(rdpmc)

WITH(in, "al, 0x80")
WITH(out, "0x80, al")
NAMED(in_dx, "in eax, dx")
NAMED(out_dx, "out dx, ax")
NAMED(ins, "insb")
NAMED(outs, "rep outsb")

WITH(sidt, "[mem2]")
WITH(sgdt, "[mem2]")
WITH(sldt, "ebx")
WITH(str, "ebx")
WITH(smsw, "ebx")

WITH(lidt, "[mem2]")
WITH(lgdt, "[mem2]")
WITH(lldt, "bx")
WITH(ltr, "bx")
WITH(lmsw, "bx")
PLAIN(clts)
NAMED(read_cr, ".byte 0x0f, 0x20, 0xc3")
NAMED(write_cr, ".byte 0x0f, 0x22, 0xd3")
NAMED(read_dr, ".byte 0x0f, 0x21, 0xfb")
NAMED(write_dr, ".byte 0x0f, 0x23, 0xc3")
PLAIN(rdmsr)
PLAIN(wrmsr)
PLAIN(invd)
PLAIN(wbinvd)
WITH(invlpg, "[mem2]")
PLAIN(xsetbv)
PLAIN(cli)
PLAIN(sti)

PLAIN(vmrun)
PLAIN(vmmcall)
PLAIN(vmcall)
PLAIN(vmload)
PLAIN(vmsave)
PLAIN(stgi)
PLAIN(clgi)
PLAIN(skinit)
PLAIN(invlpga)

CLAIM(neighbours_are_allowed)
{
	EXPECT_STATUS(RUN(REGION("modify mem1; call 1f; jmp 2f; 1: ret; 2: nop; lahf; sahf;"
				 "std; cld; mov ebx, ds; mov fs, ebx; lar ecx, bx; lsl ecx, bx; verr bx;"
				 "fninit; fwait; emms; stmxcsr [mem2]; clflush [mem2];"
				 "lea edi, [mem3]; mov ecx, 64; rep stosb")),
		      0);
	EXPECT(mem1, NEW);
}
