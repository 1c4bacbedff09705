/*
 * Allocation in transactions.
 *
 * No allocator survives an abort half-way through. So a region takes its blocks from *spares*,
 * which were allocated outside it and are replaced after its commit. A region that finds none
 * aborts with a request for one. Freeing waits for the commit.
 */
#include "runtime.h"

#include <stdlib.h>

/* A request is a family and a size, in the 16 bits of a software code. */
enum { SIZE_BITS = 14, MAX_SPARE_SIZE = (1 << SIZE_BITS) - 1 };

static size_t whole_lines(size_t size)
{
	return size > SIZE_MAX - ASF_LINE_SIZE ? size : (size + !size + ASF_LINE_SIZE - 1) & -ASF_LINE_SIZE;
}

/* The compiler writes with plain stores to a new block that does not escape. */
static void *allocate_lines(size_t size)
{
	return aligned_alloc(ASF_LINE_SIZE, size);
}

/* cxx.cc adds the others, if the program uses it. */
struct allocator asf_tm_allocators[FAMILIES] = { [MALLOC] = { allocate_lines, free } };

static void *allocate(unsigned request)
{
	return asf_tm_allocators[request >> SIZE_BITS].allocate(request & MAX_SPARE_SIZE);
}

static void *take_spare(unsigned request)
{
	for (unsigned i = 0; i < self.spare_count; i++) {
		if (self.spare_requests[i] == request && !(self.spares_taken >> i & 1)) {
			self.spares_taken |= 1ull << i;
			return self.spares[i];
		}
	}
	asf_abort(request);
}

void *asf_tm_allocate(enum family family, size_t size, void *(*serially)(size_t size))
{
	void *block;

	if (self.mode == HARDWARE && size <= MAX_SPARE_SIZE)
		return take_spare(family << SIZE_BITS | size);
	need_serial(ASF_TM_SOFTWARE);
	block = serially(size);
	if (block)
		asf_tm_defer(ON_ROLLBACK, asf_tm_allocators[family].release, block);
	return block;
}

/* Doubles the spares for a request. Returns whether it added any. */
bool asf_tm_add_spares(unsigned request)
{
	unsigned before = self.spare_count, wanted = 0;

	if (request >> SIZE_BITS >= FAMILIES || !asf_tm_allocators[request >> SIZE_BITS].allocate)
		return false;
	if (before == SPARES) {
		/* Some may be of sizes that the thread no longer uses. */
		asf_tm_drop_spares();
		return false;
	}
	for (unsigned i = 0; i < before; i++)
		wanted += self.spare_requests[i] == request;
	for (wanted += !wanted; wanted && self.spare_count < SPARES; wanted--) {
		void *block = allocate(request);

		if (!block)
			break;
		self.spare_requests[self.spare_count] = request;
		self.spares[self.spare_count++] = block;
	}
	return self.spare_count > before;
}

void asf_tm_replace_spares(void)
{
	while (self.spares_taken) {
		unsigned i = 63 - __builtin_clzll(self.spares_taken);

		self.spares_taken ^= 1ull << i;
		self.spares[i] = allocate(self.spare_requests[i]);
		if (!self.spares[i]) {
			self.spares[i] = self.spares[--self.spare_count];
			self.spare_requests[i] = self.spare_requests[self.spare_count];
		}
	}
}

void asf_tm_drop_spares(void)
{
	while (self.spare_count) {
		unsigned i = --self.spare_count;

		asf_tm_allocators[self.spare_requests[i] >> SIZE_BITS].release(self.spares[i]);
	}
}

void *_ITM_malloc(size_t size)
{
	return asf_tm_allocate(MALLOC, whole_lines(size), allocate_lines);
}

void *_ITM_calloc(size_t count, size_t size)
{
	void *block;

	if (__builtin_mul_overflow(count, size, &size))
		size = SIZE_MAX;
	block = _ITM_malloc(size);
	if (block)
		fill(block, 0, size);
	return block;
}

void _ITM_free(void *block)
{
	if (block)
		asf_tm_defer(ON_COMMIT, free, block);
}
