/* Changes to the map that start.S sets up. */
#include "internal.h"

/* Replaces a large page with a table of small ones that map the same memory. */
static void split(word *large)
{
	static word tables[32][PAGE_ENTRIES] __attribute__((aligned(PAGE_SIZE)));
	static unsigned used;

	if (used == COUNT(tables))
		panic("all %u page tables are in use", used);
	for (unsigned i = 0; i < PAGE_ENTRIES; i++)
		tables[used][i] = (*large & ~(word)PAGE_LARGE) + i * PAGE_SIZE;
	__atomic_thread_fence(__ATOMIC_RELEASE);
	*large = (word)tables[used++] | PAGE_OPEN;
	flush_tlb();
}

volatile word *page_entry(const volatile void *address)
{
	word *large = &page_directories[(word)address / LARGE_PAGE_SIZE];

	if (*large & PAGE_LARGE)
		split(large);
	return (word *)(*large & -PAGE_SIZE) + (word)address / PAGE_SIZE % PAGE_ENTRIES;
}

void map_page(const volatile void *address, word physical, word flags)
{
	*page_entry(address) = physical | flags;
	flush_page(address);
}
