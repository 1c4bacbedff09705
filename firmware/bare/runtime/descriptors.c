/* The GDT, the IDT and each CPU's TSS. */
#include "internal.h"

#define DESCRIPTOR(base, limit, attributes)                                                      \
	(((limit) & 0xffffull) | ((base) & 0xffffffull) << 16 | (uint64_t)(attributes) << 40 |   \
	 ((limit) & 0xf0000ull) << 32 | ((base) & 0xff000000ull) << 32)
#define FLAT(attributes)                                                                         \
	DESCRIPTOR(0, 0xfffff, (attributes) | SEGMENT_IN_PAGES | DESCRIPTOR_PRESENT)
#define SEGMENT_TSS 0x09

uint64_t gdt[GDT_SIZE / 8] = {
	[KERNEL_CODE32 / 8] = FLAT(SEGMENT_CODE32),
	[KERNEL_CODE64 / 8] = FLAT(SEGMENT_CODE64),
	[KERNEL_DATA / 8] = FLAT(SEGMENT_DATA),
	[USER_CODE32 / 8] = FLAT(SEGMENT_CODE32 | DESCRIPTOR_USER),
	[USER_DATA / 8] = FLAT(SEGMENT_DATA | DESCRIPTOR_USER),
	[USER_CODE64 / 8] = FLAT(SEGMENT_CODE64 | DESCRIPTOR_USER),
};

static struct gate {
	uint16_t offset_low, selector;
	uint8_t stack, attributes;
	uint16_t offset_middle;
#ifdef __x86_64__
	uint64_t offset_high;
#endif
} idt[256];

static struct __attribute__((packed, aligned(128))) tss {
	uint32_t link;
	word sp0;
#ifndef __x86_64__
	word ss0;
#endif
	uint8_t unused[90];
	uint16_t io_bitmap;
} tss[MAX_CPUS];

static char trap_stacks[MAX_CPUS][STACK_SIZE] __attribute__((aligned(PAGE_SIZE)));

void set_segment(unsigned selector, uint32_t base, uint32_t limit, unsigned attributes)
{
	gdt[selector / 8] = DESCRIPTOR(base, limit, attributes);
}

void set_gate(unsigned vector, unsigned selector, word offset, unsigned attributes)
{
	idt[vector] = (struct gate){
		.offset_low = offset,
		.selector = selector,
		.attributes = attributes,
		.offset_middle = offset >> 16,
#ifdef __x86_64__
		.offset_high = offset >> 32,
#endif
	};
}

void reset_gate(unsigned vector)
{
	unsigned ring = vector == VECTOR_BP || vector >= FIRST_USER_VECTOR ? DESCRIPTOR_USER : 0;

	set_gate(vector, KERNEL_CODE, (word)vector_stubs + vector * STUB_SIZE,
		 GATE_INTERRUPT | DESCRIPTOR_PRESENT | ring);
}

void init_gates(void)
{
	for (unsigned vector = 0; vector < COUNT(idt); vector++)
		reset_gate(vector);
}

void load_tables(unsigned cpu)
{
	struct __attribute__((packed)) {
		uint16_t limit;
		void *base;
	} idt_pointer = { sizeof(idt) - 1, idt };
	uint16_t selector = FIRST_TSS + 16 * cpu;

	tss[cpu].sp0 = (word)trap_stacks[cpu] + STACK_SIZE;
#ifndef __x86_64__
	tss[cpu].ss0 = KERNEL_DATA;
#endif
	/* A bitmap beyond the limit denies ring 3 every port. */
	tss[cpu].io_bitmap = sizeof(struct tss);
	set_segment(selector, (word)&tss[cpu], sizeof(struct tss) - 1,
		    SEGMENT_TSS | DESCRIPTOR_PRESENT);
	__asm__ volatile("lidt %0; ltr %1" : : "m"(idt_pointer), "r"(selector) : "memory");
}

unsigned this_cpu(void)
{
	uint16_t selector;

	__asm__ volatile("str %0" : "=r"(selector));
	return (selector - FIRST_TSS) / 16;
}
