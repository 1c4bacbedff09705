/* The declarators and transactional stores (5.2, 5.3). */
#include "forms.h"

#define FORM_MODES EVERY_MODE
LOADS(LOAD_CLAIM)
STORES(STORE_CLAIM)

#define PREFETCH_CLAIM(instruction)                                                              \
	CLAIM(instruction)                                                                       \
	{                                                                                        \
		EXPECT_FAULT(RUN("site; lock;" #instruction " [mem1]"), VECTOR_UD, 0);           \
		EXPECT_STATUS(RUN(REGION("lock;" #instruction " [mem1+63]; store mem1")), 0);    \
		EXPECT(mem1, NEW);                                                               \
		EXPECT_IMPRECISE(RUN(REGION(#instruction " [mem2]; site; store mem2")),          \
				 VECTOR_GP, 0, FAR);                                             \
	}
PREFETCH_CLAIM(prefetch)
PREFETCH_CLAIM(prefetchw)

CLAIM(prefixes_in_any_order)
{
	EXPECT_STATUS(RUN(REGION("pcmpeqb xmm0, xmm0; .byte 0x66, 0x3e, 0xf0, 0x8b, 0x06;"
				 ".byte 0xf3, 0xf0, 0x0f, 0x7f, 0x06"),
			  .si = (word)lines),
		      0);
	EXPECT(stored(16), true);
}

#define EXPECT_INVALID(instruction)                                                              \
	EXPECT_IMPRECISE(RUN(REGION("declare mem1; site; lock;" instruction)), VECTOR_UD, 0, FAR)

CLAIM(mmx_is_invalid)
{
	EXPECT_INVALID("movd mm0, [mem1]");
	EXPECT_INVALID("movq mm0, [mem1]");
	EXPECT_INVALID("movd [mem1], mm0");
	EXPECT_INVALID("movq [mem1], mm0");
}

CLAIM(register_forms_are_invalid)
{
	EXPECT_INVALID(".byte 0x88, 0xc3");
	EXPECT_INVALID(".byte 0x89, 0xc3");
	EXPECT_INVALID(".byte 0x8a, 0xc3");
	EXPECT_INVALID(".byte 0x8b, 0xc3");
	EXPECT_INVALID(".byte 0xc6, 0xc3, 0");
	EXPECT_INVALID(".byte 0xc7, 0xc3, 0, 0, 0, 0");
	EXPECT_INVALID("mov ebx, 1");
	EXPECT_INVALID("movd xmm0, ebx");
	EXPECT_INVALID("movd ebx, xmm0");
	EXPECT_INVALID("movq xmm0, xmm1");
	EXPECT_INVALID("movdqa xmm0, xmm1");
	EXPECT_INVALID("movdqu xmm0, xmm1");
	EXPECT_INVALID(".byte 0x0f, 0x0d, 0xc0");
}

CLAIM(other_moves_are_invalid)
{
	EXPECT_INVALID("movzx ebx, byte ptr [mem1]");
	EXPECT_INVALID("movaps xmm0, [mem1]");
	EXPECT_INVALID("movups [mem1], xmm0");
	EXPECT_INVALID("movsd xmm0, [mem1]");
	EXPECT_INVALID("movnti [mem1], ebx");
	EXPECT_INVALID("mov [mem1], ds");
	EXPECT_INVALID("vmovdqa xmm0, [mem1]");
	EXPECT_INVALID("prefetcht0 [mem1]");
	EXPECT_INVALID("prefetchwt1 [mem1]");
}

CLAIM(vector_forms_keep_their_faults)
{
	word cr0 = read_register(cr0);

	EXPECT_IMPRECISE(RUN(REGION("nop; site; lock; movdqa xmm0, [mem1+8]")), VECTOR_GP, 0, FAR);
	EXPECT_IMPRECISE(RUN(REGION("declare mem1; site; lock; movdqa [mem1+8], xmm0")), VECTOR_GP,
			 0, FAR);
	EXPECT_STATUS(RUN(REGION("lock; movdqu xmm0, [mem1+1]; lock; movdqu [mem1+1], xmm0")), 0);
	write_register(cr0, cr0 | CR0_TS);
	EXPECT_IMPRECISE(RUN(REGION("nop; site; lock; movd xmm0, [mem1]")), VECTOR_NM, 0, FAR);
	write_register(cr0, cr0);
}

CLAIM(protection_covers_one_line)
{
	EXPECT_STATUS(RUN(REGION("declare mem2+32; store mem2; store mem2+60;"
				 "plain_store mem2-4; plain_store mem3")),
		      0);
}

CLAIM(declaring_again_changes_nothing)
{
	const struct run *run = RUN(REGION("modify mem1; lock; mov ebx, [mem1];"
					   "lock; prefetch [mem1]; release mem1; abort"));

	EXPECT_STATUS(run, ABORTED);
	EXPECT(run->end.bx, NEW);
	EXPECT(mem1, OLD);
}

CLAIM(own_loads_see_own_stores)
{
	const struct run *run = RUN(REGION("modify mem1; plain_store mem2; mov ebx, [mem1];"
					   "mov ecx, [mem2]; mov edx, [mem1+4];"
					   "movdqa xmm0, [mem1]; movd esi, xmm0"));

	EXPECT_STATUS(run, 0);
	EXPECT(run->end.bx, NEW);
	EXPECT(run->end.cx, NEW);
	EXPECT(run->end.dx, OLD);
	EXPECT(run->end.si, NEW);
}

#define EXPECT_REFUSED(setup, instruction)                                                       \
	({                                                                                       \
		EXPECT_IMPRECISE(RUN(REGION("declare mem1;" setup "; site;" instruction)),       \
				 VECTOR_GP, 0, FAR);                                             \
		EXPECT(stored(0), true);                                                         \
	})

CLAIM(plain_stores_to_protected_lines_fault)
{
	EXPECT_REFUSED("", "mov byte ptr [mem1+63], 0");
	EXPECT_REFUSED("store mem1", "plain_store mem1");
	EXPECT_REFUSED("", "add dword ptr [mem1], 1");
	EXPECT_REFUSED("", "bts dword ptr [mem1], 0");
	EXPECT_REFUSED("", "setz [mem1]");
	EXPECT_REFUSED("", "movnti [mem1], ebx");
	EXPECT_REFUSED("", "movdqa [mem1], xmm0");
	EXPECT_REFUSED("", "stmxcsr [mem1]");
	EXPECT_REFUSED("fninit; fld1", "fstp dword ptr [mem1]");
	EXPECT_REFUSED("lea esp, [mem2]", "push 0");
	EXPECT_REFUSED("lea esp, [mem2]", "call 9f");
	EXPECT_REFUSED("lea edi, [mem1]", "stosb");
	EXPECT_REFUSED("lea edi, [mem1]; mov ecx, 64", "rep stosb");
	EXPECT_REFUSED("lea edi, [mem1]; lea esi, [mem3+1]; mov ecx, 64", "rep movsb");
}

CLAIM(locked_updates_of_protected_lines_fault)
{
	EXPECT_REFUSED("", "lock inc dword ptr [mem1]");
	EXPECT_REFUSED("", "xchg [mem1], ebx");
	EXPECT_REFUSED("mov eax, OLD", "lock cmpxchg [mem1], ebx");
	EXPECT_REFUSED("mov eax, OLD; mov edx, eax", "lock cmpxchg8b [mem1]");
}

CLAIM(locked_updates_work_elsewhere)
{
	EXPECT_STATUS(RUN(REGION("declare mem1; lock inc dword ptr [mem2]; xchg [mem3], ebx;"
				 "mov eax, OLD; lock cmpxchg [mem4], ecx;"
				 "lfence; sfence; mfence; xor eax, eax; abort"),
			  .bx = 3, .cx = 4),
		      ABORTED);
	EXPECT(mem2, OLD + 1);
	EXPECT(mem3, 3);
	EXPECT(mem4, 4);
}

CLAIM(straddling_load_declares_first_line)
{
	EXPECT_STATUS(RUN(REGION("declare mem2-2; store mem1; plain_store mem2+4; abort")),
		      ABORTED);
	EXPECT(mem1, OLD);
	EXPECT(lines[1].dword[1], NEW);
	EXPECT(RUN(REGION("lock; mov ebx, [mem2-2]"))->end.bx, (uint32_t)OLD << 16 | OLD >> 16);
}

static void expect_boundary(uint32_t value)
{
	EXPECT(lines[0].dword[15] >> 16 | mem2 << 16, value);
}

CLAIM(straddling_store_needs_both_lines)
{
	const uint32_t old = (uint32_t)OLD << 16 | OLD >> 16;

	EXPECT_IMPRECISE(RUN(REGION("declare mem1; site; store mem2-2")), VECTOR_GP, 0, FAR);
	EXPECT_IMPRECISE(RUN(REGION("declare mem2; site; store mem2-2")), VECTOR_GP, 0, FAR);
	EXPECT_STATUS(RUN(REGION("declare mem1; declare mem2; store mem2-2; abort")), ABORTED);
	expect_boundary(old);
	EXPECT_STATUS(RUN(REGION("declare mem1; declare mem2; store mem2-2")), 0);
	expect_boundary(NEW);
}

CLAIM(straddling_plain_store_faults_whole)
{
	EXPECT_IMPRECISE(RUN(REGION("declare mem1; site; plain_store mem2-2")), VECTOR_GP, 0, FAR);
	EXPECT_IMPRECISE(RUN(REGION("declare mem2; site; plain_store mem2-2")), VECTOR_GP, 0, FAR);
	expect_boundary((uint32_t)OLD << 16 | OLD >> 16);
}
