/* --asf-model off: a CPU without ASF (3.1 and the opening of chapter 5). */
#include "forms.h"

CLAIM_IN(ONCE, cpuid_denies_asf)
{
	EXPECT(cpuid(0x800000a5).edx, 0);
	EXPECT(asf_capacity(), 0);
}

CLAIM(instructions_are_invalid)
{
	EXPECT_FAULT(RUN("site; speculate"), VECTOR_UD, 0);
	EXPECT_FAULT(RUN("site; speculate_inv"), VECTOR_UD, 0);
	EXPECT_FAULT(RUN("site; commit"), VECTOR_UD, 0);
	EXPECT_FAULT(RUN("site; abort"), VECTOR_UD, 0);
	EXPECT_FAULT(RUN("site; release mem1"), VECTOR_UD, 0);
	EXPECT_FAULT(RUN("site; lock; prefetch [mem1]"), VECTOR_UD, 0);
	EXPECT_FAULT(RUN("site; lock; prefetchw [mem1]"), VECTOR_UD, 0);
	expect_every_form_faults(VECTOR_UD, 1);
}

CLAIM_IN(KERNEL, msrs_are_absent)
{
	EXPECT_FAULT(RUN("site; rdmsr", .cx = MSR_ASF_CFG), VECTOR_GP, 0);
	EXPECT_FAULT(RUN("xor eax, eax; site; wrmsr", .cx = MSR_ASF_CFG), VECTOR_GP, 0);
	EXPECT_FAULT(RUN("site; rdmsr", .cx = MSR_ASF_EXCEPTION_IP), VECTOR_GP, 0);
}
