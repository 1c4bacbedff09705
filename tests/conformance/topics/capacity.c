/*
 * Capacity and forward progress (1.6, 4.1, 5.2) under the model that the command line names.
 * The loops use no memory but their lines, since `as` protects every access.
 */
#include "snippet.h"

/* Lines this far apart fall in one set of a 32 KiB cache with 4 or 8 ways. */
#define ONE_SET 8192
#define CACHE_LINES 512

struct limits {
	unsigned read, modified;
};

static const struct model {
	const char *name;
	unsigned guaranteed;
	struct limits one_set, consecutive;
} models[] = {
	{ "llb-4", 4, { 4, 4 }, { 4, 4 } },
	{ "llb-256", 256, { 256, 256 }, { 256, 256 } },
	{ "llb-4096", 4096, { 4096, 4096 }, { 4096, 4096 } },
	{ "c4", 4, { 4, 4 }, { CACHE_LINES, CACHE_LINES } },
	{ "c8", 8, { 8, 8 }, { CACHE_LINES, CACHE_LINES } },
	{ "lc", 27, { 4 + 31, 4 + 23 }, { CACHE_LINES + 31, CACHE_LINES + 23 } },
	{ "as", 4, { 4, 4 }, { CACHE_LINES, CACHE_LINES } },
}, *model;

void prepare(void)
{
	for (model = models; !has_option(model->name); model++)
		if (model == &models[COUNT(models) - 1])
			panic("the command line must name the ASF model");
	write_msr(MSR_ASF_CFG, 0);
}

/* Applies `access` to ECX lines at ESI, EDX bytes apart, and counts in EBX those that it passed. */
#define EACH_LINE(access) "1:" access "; inc ebx; add esi, edx; cmp ebx, ecx; jb 1b"
#define LINES(count, stride) .si = FREE_RAM, .cx = count, .dx = stride
/* Ring 3 and 32-bit code would only repeat the larger claims. */
#define LIMIT_CLAIM(name) CLAIM_IN(ONCE, name)

static void expect_limit(const struct labels *snippet, unsigned limit, unsigned stride)
{
	const struct run *run = run_snippet(snippet, (struct inputs){ LINES(limit + 1, stride) });

	EXPECT_STATUS(run, CAPACITY);
	EXPECT(run->end.bx, limit);
	EXPECT_STATUS(run_snippet(snippet, (struct inputs){ LINES(limit, stride) }), 0);
}

static void expect_limits(struct limits limits, unsigned stride)
{
	expect_limit(SNIPPET(REGION(EACH_LINE("declare esi"))), limits.read, stride);
	expect_limit(SNIPPET(REGION(EACH_LINE("lock; prefetch [esi]"))), limits.read, stride);
	expect_limit(SNIPPET(REGION(EACH_LINE("modify esi"))), limits.modified, stride);
}

LIMIT_CLAIM(cpuid_reports_the_guarantee)
{
	EXPECT(cpuid(0x800000a5).ebx, model->guaranteed);
	EXPECT(asf_capacity(), model->guaranteed);
}

CLAIM(four_lines_always_commit)
{
	for (unsigned stride = 64; stride <= 0x400000; stride *= 2)
		EXPECT_STATUS(RUN(REGION(EACH_LINE("modify esi")), LINES(4, stride)), 0);
}

LIMIT_CLAIM(guaranteed_lines_commit)
{
	static const unsigned strides[] = { 64, 4096, 4096 + 64, ONE_SET };

	for (unsigned i = 0; i < COUNT(strides); i++)
		EXPECT_STATUS(RUN(REGION(EACH_LINE("modify esi")),
				  LINES(model->guaranteed, strides[i])),
			      0);
}

LIMIT_CLAIM(limit_in_one_set)
{
	expect_limits(model->one_set, ONE_SET);
}

LIMIT_CLAIM(limit_of_consecutive_lines)
{
	expect_limits(model->consecutive, 64);
}

LIMIT_CLAIM(overflow_rolls_back)
{
	volatile union line *first = (union line *)FREE_RAM;
	const unsigned count = model->consecutive.modified + 1;
	const struct run *run;
	unsigned changed = 0;

	for (unsigned i = 0; i < count; i++)
		first[i].dword[0] = i;
	run = RUN(REGION(EACH_LINE("modify esi")), LINES(count, 64));
	for (unsigned i = 0; i < count; i++)
		changed += first[i].dword[0] != i;
	EXPECT_STATUS(run, CAPACITY);
	EXPECT(run->end.flags & ARITHMETIC_FLAGS, FLAG_PF);
	EXPECT(changed, 0);
}

/* Fills the buffer, or a set of it, and leaves ESI at the line that would not fit. */
#define FILL EACH_LINE("declare esi") ";"
#define FULL LINES(model->one_set.read, ONE_SET)

CLAIM(overflowing_load_loads_nothing)
{
	const struct run *run = RUN(REGION(FILL "mov ebx, 7; lock; mov ebx, [esi]"), FULL);

	EXPECT_STATUS(run, CAPACITY);
	EXPECT(run->end.bx, 7);
}

CLAIM(asf_fault)
{
	write_msr(MSR_ASF_CFG, ASF_CFG_FAULT);
	EXPECT_IMPRECISE(RUN(REGION(FILL "site; declare esi"), FULL), VECTOR_GP, 0, FAR);
	EXPECT_IMPRECISE(RUN(REGION(FILL "site; lock; prefetchw [esi]"), FULL), VECTOR_GP, 0, FAR);
}

LIMIT_CLAIM(declaring_again_is_free)
{
	EXPECT_STATUS(RUN(REGION(FILL "sub esi, edx; declare esi+4; declare " TEXT(FREE_RAM)),
			  FULL),
		      0);
}

LIMIT_CLAIM(release_makes_room)
{
	EXPECT_STATUS(RUN(REGION(FILL "release " TEXT(FREE_RAM) "; declare esi"), FULL), 0);
	EXPECT_STATUS(RUN(REGION(FILL "release " TEXT(FREE_RAM) "; declare esi; declare esi+edx"),
			  FULL),
		      CAPACITY);
}

LIMIT_CLAIM(nested_regions_share_capacity)
{
	EXPECT_STATUS(RUN(REGION("speculate;" FILL "commit; speculate; declare esi"), FULL),
		      1 << 8 | CAPACITY);
}

LIMIT_CLAIM(faults_precede_overflow)
{
	/* The same set, but not the same line. */
	map_page(window, FREE_RAM - ONE_SET, PAGE_OPEN | PAGE_PCD);
	EXPECT_IMPRECISE(RUN(REGION(FILL "site; declare WINDOW"), FULL), VECTOR_GP, 0, FAR);
	map_page(window, 0, 0);
	EXPECT_IMPRECISE(RUN(REGION(FILL "site; declare WINDOW"), FULL), VECTOR_PF, 0, FAR);
}

LIMIT_CLAIM(plain_accesses_count_only_under_as)
{
	const word status = strcmp(model->name, "as") ? 0 : CAPACITY;

	EXPECT_STATUS(RUN(REGION(FILL "mov ebx, [esi]"), FULL), status);
	EXPECT_STATUS(RUN(REGION(FILL "plain_store esi"), FULL), status);
}
