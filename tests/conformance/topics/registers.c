/* Chapters 3 and 4: CPUID and the MSRs. */
#include "snippet.h"

#define WRITE_MSR(msr, high, low) RUN("mov eax, ebx; site; wrmsr", .cx = msr, .dx = high, .bx = low)

CLAIM_IN(ONCE, reset_values)
{
	EXPECT(read_msr(MSR_ASF_CFG), 0);
	EXPECT(read_msr(MSR_DEBUG_CTL) & DEBUG_CTL_DEBUG_ABORT, 0);
}

CLAIM(cpuid_reports_asf)
{
	const struct run *run = RUN("mov eax, 0x800000a5; cpuid");

	EXPECT(run->end.dx, 1);
	EXPECT(run->end.bx >> 16, 0);
	EXPECT(run->end.bx >= 4, true);
	EXPECT(cpuid(0x80000000).eax >= 0x800000a5, true);
}

CLAIM_IN(ONCE, cpuid_line_size)
{
	EXPECT(cpuid(1).ebx >> 8 & 0xff, 8);
}

CLAIM_IN(ONCE, no_svm)
{
	EXPECT(cpuid(0x80000001).ecx & 4, 0);
}

CLAIM(asf_works_with_either_cfg)
{
	for (int fault = 1; fault >= 0; fault--) {
		write_msr(MSR_ASF_CFG, fault);
		EXPECT(read_msr(MSR_ASF_CFG), fault);
		EXPECT_STATUS(RUN(REGION("modify mem1")), 0);
	}
}

CLAIM_IN(KERNEL, cfg_reserved_bits)
{
	for (unsigned bit = 1; bit < 64; bit++) {
		uint64_t value = 1ull << bit | 1;

		EXPECT_FAULT(WRITE_MSR(MSR_ASF_CFG, value >> 32, (uint32_t)value), VECTOR_GP, 0);
	}
	EXPECT(read_msr(MSR_ASF_CFG), 0);
}

CLAIM_IN(KERNEL, exception_ip_is_read_only)
{
	uint32_t site = RUN(REGION("nop; site; store mem1"))->at.site;

	EXPECT_FAULT(WRITE_MSR(MSR_ASF_EXCEPTION_IP, 0, 0), VECTOR_GP, 0);
	EXPECT_FAULT(WRITE_MSR(MSR_ASF_EXCEPTION_IP, 0, site), VECTOR_GP, 0);
	EXPECT(read_msr(MSR_ASF_EXCEPTION_IP), site);
}

CLAIM_IN(USER, msrs_are_privileged)
{
	EXPECT_FAULT(RUN("site; rdmsr", .cx = MSR_ASF_EXCEPTION_IP), VECTOR_GP, 0);
	EXPECT_FAULT(WRITE_MSR(MSR_ASF_CFG, 0, 1), VECTOR_GP, 0);
}

CLAIM_IN(ONCE, debug_abort_is_writable)
{
	write_msr(MSR_DEBUG_CTL, 1 << 16);
	EXPECT(read_msr(MSR_DEBUG_CTL), 1 << 16);
	write_msr(MSR_DEBUG_CTL, 0);
	EXPECT(read_msr(MSR_DEBUG_CTL), 0);
}

static void read_msrs(void *values)
{
	((uint64_t *)values)[0] = read_msr(MSR_ASF_CFG);
	((uint64_t *)values)[1] = read_msr(MSR_ASF_EXCEPTION_IP);
}

CLAIM_IN(ONCE, msrs_are_per_cpu)
{
	const struct run *run =
		RUN_PAIR(REGION("nop; site; store mem1"), REGION("nop; site; store mem2"));
	uint64_t values[2];

	write_msr(MSR_ASF_CFG, ASF_CFG_FAULT);
	start_on(1, read_msrs, values);
	wait_for(1);
	write_msr(MSR_ASF_CFG, 0);
	EXPECT(values[0], 0);
	EXPECT(values[1], peer->at.site);
	EXPECT(read_msr(MSR_ASF_EXCEPTION_IP), run->at.site);
}
