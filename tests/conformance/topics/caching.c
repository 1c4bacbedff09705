/* Only write-back memory can be protected (5.2). */
#include "forms.h"

enum type { UC = 0, WC = 1, WT = 4, WP = 5, WB = 6, UC_MINUS = 7 };

#define MSR_MTRR_BASE 0x200
#define MSR_MTRR_MASK 0x201
#define MSR_MTRR_16K_80000 0x258
#define MSR_MTRR_DEFAULT 0x2ff
#define MTRR_FIXED 0x400
#define MTRR_ON 0x800
#define LAST_PAT_ENTRY (PAGE_PAT | PAGE_PCD | PAGE_PWT)

static const enum type others[] = { UC, WC, WT, WP };

/* The forms with an offset in place of rSI reach mem1 by its own page, so they are left out. */
static void expect_refused(word address)
{
	const struct labels *declarators[] = {
		SNIPPET(REGION("nop; site; lock;" AT_SI(0x8a))),
		SNIPPET(REGION("nop; site; lock;" AT_SI(0x8b))),
		SNIPPET(REGION("nop; site; lock;" AT_SI(0x66, 0x0f, 0x6f))),
		SNIPPET(REGION("nop; site; lock; prefetch [esi]")),
		SNIPPET(REGION("nop; site; lock; prefetchw [esi]")),
	};

	for (unsigned i = 0; i < COUNT(declarators); i++)
		EXPECT_IMPRECISE(run_snippet(declarators[i], (struct inputs){ .si = address }),
				 VECTOR_GP, 0, FAR);
}

static void expect_accepted(word address)
{
	EXPECT_STATUS(RUN(REGION("modify esi"), .si = address), 0);
}

CLAIM(pat)
{
	const uint64_t saved = read_msr(MSR_PAT), lower_entries = saved << 8 >> 8;

	for (unsigned i = 0; i <= COUNT(others); i++) {
		uint64_t type = i < COUNT(others) ? others[i] : UC_MINUS;

		write_msr(MSR_PAT, lower_entries | type << 56);
		map_page(window, FREE_RAM, PAGE_OPEN | LAST_PAT_ENTRY);
		expect_refused(WINDOW);
	}
	write_msr(MSR_PAT, lower_entries | (uint64_t)WB << 56);
	flush_tlb();
	expect_accepted(WINDOW);
	write_msr(MSR_PAT, saved);
}

CLAIM(page_attributes_after_reset)
{
	static const unsigned attributes[] = { PAGE_PWT, PAGE_PCD, PAGE_PCD | PAGE_PWT };

	for (unsigned i = 0; i < COUNT(attributes); i++) {
		map_page(window, FREE_RAM, PAGE_OPEN | attributes[i]);
		expect_refused(WINDOW);
	}
	map_page(window, FREE_RAM, PAGE_OPEN | PAGE_PAT);
	expect_accepted(WINDOW);
}

static void set_mtrr(uint32_t msr, uint64_t value)
{
	write_msr(msr, value);
	flush_tlb();
}

CLAIM(variable_mtrr)
{
	const uint64_t one_page = (1ull << (cpuid(0x80000008).eax & 0xff)) - PAGE_SIZE;

	for (unsigned i = 0; i < COUNT(others); i++) {
		set_mtrr(MSR_MTRR_BASE, FREE_RAM | others[i]);
		set_mtrr(MSR_MTRR_MASK, one_page | MTRR_ON);
		expect_refused(FREE_RAM + PAGE_SIZE - 64);
		expect_accepted(FREE_RAM + PAGE_SIZE);
	}
	set_mtrr(MSR_MTRR_MASK, 0);
	expect_accepted(FREE_RAM);
}

CLAIM(fixed_mtrr)
{
	const uint64_t saved = read_msr(MSR_MTRR_16K_80000);

	set_mtrr(MSR_MTRR_16K_80000, (saved & ~0xffull) | WT);
	expect_refused(0x80000);
	expect_accepted(0x84000);
	set_mtrr(MSR_MTRR_16K_80000, saved);
}

CLAIM(default_mtrr)
{
	const uint64_t saved = read_msr(MSR_MTRR_DEFAULT);

	set_mtrr(MSR_MTRR_DEFAULT, MTRR_ON | MTRR_FIXED | WT);
	expect_refused(FREE_RAM);
	/* With the MTRRs off, all memory is uncached. */
	set_mtrr(MSR_MTRR_DEFAULT, WB);
	expect_refused(FREE_RAM);
	set_mtrr(MSR_MTRR_DEFAULT, saved);
	expect_accepted(FREE_RAM);
}

CLAIM(devices)
{
	/* The local APIC, the I/O APIC, and nothing at all. */
	static const word addresses[] = { APIC_BASE, 0xfec00000, WINDOW };

	for (unsigned i = 0; i < COUNT(addresses); i++) {
		map_page(window, addresses[i], PAGE_OPEN);
		expect_refused(WINDOW);
	}
}

CLAIM(plain_accesses_take_any_type)
{
	map_page(window, (word)lines, PAGE_OPEN | PAGE_PCD | PAGE_PWT);
	EXPECT_STATUS(RUN(REGION("declare mem2; mov ebx, [WINDOW]; plain_store WINDOW")), 0);
	EXPECT(mem1, NEW);
}

CLAIM(protected_line_skips_the_check)
{
	map_page(window, (word)lines, PAGE_OPEN | PAGE_PCD | PAGE_PWT);
	EXPECT_STATUS(RUN(REGION("declare mem1; declare WINDOW")), 0);
}
