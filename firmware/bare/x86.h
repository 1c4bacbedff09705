/* The processor's registers and system instructions, in 64-bit and 32-bit code. */
#ifndef X86_H
#define X86_H

#include <stdint.h>

/* As wide as a register. */
typedef unsigned long word;

enum vector {
	VECTOR_DE = 0,
	VECTOR_DB = 1,
	VECTOR_NMI = 2,
	VECTOR_BP = 3,
	VECTOR_UD = 6,
	VECTOR_NM = 7,
	VECTOR_DF = 8,
	VECTOR_NP = 11,
	VECTOR_SS = 12,
	VECTOR_GP = 13,
	VECTOR_PF = 14,
	VECTOR_MF = 16,
	VECTOR_AC = 17,
	VECTOR_XM = 19,
	FIRST_INTERRUPT = 32,
};

enum flag {
	FLAG_CF = 1 << 0,
	FLAG_PF = 1 << 2,
	FLAG_AF = 1 << 4,
	FLAG_ZF = 1 << 6,
	FLAG_SF = 1 << 7,
	FLAG_TF = 1 << 8,
	FLAG_IF = 1 << 9,
	FLAG_DF = 1 << 10,
	FLAG_OF = 1 << 11,
	FLAG_AC = 1 << 18,
};

#define MSR_PAT 0x277
#define MSR_DEBUG_CTL 0x1d9
#define DEBUG_CTL_DEBUG_ABORT 0x10000
#define MSR_ASF_CFG 0xc0011a50
#define ASF_CFG_FAULT 1
#define MSR_ASF_EXCEPTION_IP 0xc0011a51

/* read_register(cr2), write_register(dr7, 0) */
#define read_register(name)                                                                      \
	({                                                                                       \
		word value_;                                                                     \
		__asm__ volatile("mov %%" #name ", %0" : "=r"(value_));                          \
		value_;                                                                          \
	})
#define write_register(name, value)                                                              \
	__asm__ volatile("mov %0, %%" #name : : "r"((word)(value)) : "memory")

static inline uint64_t read_msr(uint32_t msr)
{
	uint32_t low, high;

	__asm__ volatile("rdmsr" : "=a"(low), "=d"(high) : "c"(msr));
	return (uint64_t)high << 32 | low;
}

static inline void write_msr(uint32_t msr, uint64_t value)
{
	uint32_t low = value, high = value >> 32;

	__asm__ volatile("wrmsr" : : "c"(msr), "a"(low), "d"(high) : "memory");
}

struct cpuid {
	uint32_t eax, ebx, ecx, edx;
};

static inline struct cpuid cpuid(uint32_t leaf)
{
	struct cpuid r;

	__asm__ volatile("cpuid"
			 : "=a"(r.eax), "=b"(r.ebx), "=c"(r.ecx), "=d"(r.edx)
			 : "a"(leaf), "c"(0));
	return r;
}

static inline uint8_t in8(uint16_t port)
{
	uint8_t value;

	__asm__ volatile("in %1, %0" : "=a"(value) : "d"(port));
	return value;
}

static inline void out8(uint16_t port, uint8_t value)
{
	__asm__ volatile("out %0, %1" : : "a"(value), "d"(port));
}

static inline void out16(uint16_t port, uint16_t value)
{
	__asm__ volatile("out %0, %1" : : "a"(value), "d"(port));
}

/* Disallowed in a speculative region. */
static inline void pause(void)
{
	__asm__ volatile("pause" : : : "memory");
}

/* Call with interrupts off. STI delays them by one instruction, so none is lost before HLT. */
static inline void wait_for_interrupt(void)
{
	__asm__ volatile("sti; hlt; cli" : : : "memory");
}

static inline void flush_page(const volatile void *address)
{
	__asm__ volatile("invlpg (%0)" : : "r"(address) : "memory");
}

static inline void flush_tlb(void)
{
	write_register(cr3, read_register(cr3));
}

#endif
