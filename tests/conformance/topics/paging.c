/* Translation, permissions, aliases, and the Accessed and Dirty bits (5.2, 6.4.1.3, 6.6). */
#include "snippet.h"

#define READ_ONLY (PAGE_PRESENT | PAGE_USER)
#define SECOND_PAGE (WINDOW + PAGE_SIZE)

/* The window is an alias of mem1 to mem5, and the page after it is absent. */
static void map_lines(word flags)
{
	map_page(window, (word)lines, flags);
	map_page(window + PAGE_SIZE, 0, 0);
}

void prepare(void)
{
	map_lines(PAGE_OPEN);
}

#define EXPECT_PAGE_FAULT(setup, instruction, error, address)                                    \
	({                                                                                       \
		const struct run *run = RUN(REGION("modify mem2;" setup "; site;" instruction)); \
		EXPECT_IMPRECISE(run, VECTOR_PF, (error) | PF_RING, FAR);                        \
		EXPECT(run->trap[0].cr2, address);                                               \
		EXPECT(mem2, OLD);                                                               \
	})

CLAIM(declarators_fault_on_absent_pages)
{
	map_lines(0);
	EXPECT_PAGE_FAULT("", "declare WINDOW+4", 0, WINDOW + 4);
	EXPECT_PAGE_FAULT("", "lock; prefetch [WINDOW+5]", 0, WINDOW + 5);
	EXPECT_PAGE_FAULT("", "lock; prefetchw [WINDOW+6]", PF_WRITE, WINDOW + 6);
}

CLAIM(hints_do_not_fault)
{
	map_lines(0);
	EXPECT_STATUS(RUN(REGION("prefetch [WINDOW]; prefetchw [WINDOW]; release WINDOW")), 0);
}

CLAIM(region_check_precedes_translation)
{
	map_lines(0);
	EXPECT_FAULT(RUN("site; declare WINDOW"), VECTOR_UD, 0);
	EXPECT_FAULT(RUN("site; lock; prefetchw [WINDOW]"), VECTOR_UD, 0);
	EXPECT_FAULT(RUN("site; store WINDOW"), VECTOR_UD, 0);
}

CLAIM(read_only_pages)
{
	map_lines(READ_ONLY);
	EXPECT_STATUS(RUN(REGION("declare WINDOW; lock; prefetch [WINDOW+64]")), 0);
	EXPECT_PAGE_FAULT("", "lock; prefetchw [WINDOW]", PF_PRESENT | PF_WRITE, WINDOW);
	EXPECT_PAGE_FAULT("declare WINDOW", "store WINDOW", PF_PRESENT | PF_WRITE, WINDOW);
}

CLAIM(protected_lines_are_checked_too)
{
	map_lines(READ_ONLY);
	EXPECT_PAGE_FAULT("modify mem1", "lock; prefetchw [WINDOW]", PF_PRESENT | PF_WRITE, WINDOW);
}

CLAIM_IN(USER, supervisor_pages)
{
	map_lines(PAGE_PRESENT | PAGE_WRITABLE);
	EXPECT_PAGE_FAULT("", "declare WINDOW", PF_PRESENT, WINDOW);
	EXPECT_PAGE_FAULT("", "lock; prefetch [WINDOW]", PF_PRESENT, WINDOW);
	EXPECT_PAGE_FAULT("", "lock; prefetchw [WINDOW]", PF_PRESENT | PF_WRITE, WINDOW);
}

#define IN_SEGMENT(text) RUN32("mov fs, ebx;" REGION(text), .bx = SPARE_SEGMENT | 3)

CLAIM_IN(CODE32, segment_checks)
{
	set_segment(SPARE_SEGMENT, (word)lines, 63,
		    SEGMENT_READ_ONLY | DESCRIPTOR_USER | DESCRIPTOR_PRESENT);
	EXPECT_STATUS(IN_SEGMENT("lock; prefetch fs:[63]; store mem1"), 0);
	EXPECT_IMPRECISE(IN_SEGMENT("site; lock; prefetch fs:[64]"), VECTOR_GP, 0, FAR);
	EXPECT_IMPRECISE(IN_SEGMENT("site; lock; mov edi, fs:[61]"), VECTOR_GP, 0, FAR);
	EXPECT_IMPRECISE(IN_SEGMENT("site; lock; prefetchw fs:[0]"), VECTOR_GP, 0, FAR);
	EXPECT_STATUS(IN_SEGMENT("declare mem1; .byte 0x64; release 0; plain_store mem1;"
				 ".byte 0x64; release 64"),
		      0);
}

CLAIM(aliases_are_one_line)
{
	const struct run *run = RUN(REGION("declare mem1; store WINDOW; mov ebx, [mem1]; abort"));

	EXPECT_STATUS(run, ABORTED);
	EXPECT(run->end.bx, NEW);
	EXPECT(mem1, OLD);
	EXPECT_IMPRECISE(RUN(REGION("declare mem1; site; plain_store WINDOW")), VECTOR_GP, 0, FAR);
	EXPECT_STATUS(RUN(REGION("declare mem1; release WINDOW; plain_store mem1")), 0);
}

CLAIM(straddling_into_absent_page)
{
	EXPECT_PAGE_FAULT("", "declare WINDOW+4094", 0, SECOND_PAGE);
	EXPECT_STATUS(RUN(REGION("lock; prefetchw [WINDOW+4095]")), 0);
}

CLAIM(straddling_distant_pages)
{
	volatile uint16_t *last = (uint16_t *)(FREE_RAM + PAGE_SIZE - 2);

	map_page(window, FREE_RAM, PAGE_OPEN);
	map_page(window + PAGE_SIZE, (word)lines, PAGE_OPEN);
	*last = 0;
	EXPECT_IMPRECISE(RUN(REGION("declare WINDOW+4094; site; store WINDOW+4094")), VECTOR_GP, 0,
			 FAR);
	EXPECT_STATUS(RUN(REGION("declare mem1; modify WINDOW+4094; abort")), ABORTED);
	EXPECT(*last, 0);
	EXPECT(mem1, OLD);
	EXPECT_STATUS(RUN(REGION("declare mem1; modify WINDOW+4094")), 0);
	EXPECT(*last | mem1 << 16, NEW);
}

#define EXPECT_BITS_AFTER_ABORT(body, bits)                                                      \
	({                                                                                       \
		map_lines(PAGE_OPEN);                                                            \
		EXPECT_STATUS(RUN(REGION(body "; abort")), ABORTED);                             \
		EXPECT(*page_entry(window) & (PAGE_ACCESSED | PAGE_DIRTY), bits);                \
	})

CLAIM(accessed_survives_abort)
{
	EXPECT_BITS_AFTER_ABORT("nop", 0);
	EXPECT_BITS_AFTER_ABORT("mov ebx, [WINDOW]", PAGE_ACCESSED);
	EXPECT_BITS_AFTER_ABORT("declare WINDOW", PAGE_ACCESSED);
	EXPECT_BITS_AFTER_ABORT("lock; prefetch [WINDOW]", PAGE_ACCESSED);
	EXPECT_BITS_AFTER_ABORT("lock; prefetchw [WINDOW]", PAGE_ACCESSED);
}

CLAIM(dirty_survives_abort)
{
	EXPECT_BITS_AFTER_ABORT("modify WINDOW", PAGE_ACCESSED | PAGE_DIRTY);
	EXPECT_BITS_AFTER_ABORT("lock; prefetchw [WINDOW]; store WINDOW",
				PAGE_ACCESSED | PAGE_DIRTY);
	EXPECT(mem1, OLD);
	EXPECT_BITS_AFTER_ABORT("plain_store WINDOW", PAGE_ACCESSED | PAGE_DIRTY);
}
