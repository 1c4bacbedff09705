/*
 * A small kernel runtime for long mode (-m64) and legacy protected mode (-m32).
 *
 * main() starts on CPU 0 in ring 0 with interrupts off. The first 4 GiB are mapped one to one,
 * for ring 3 too, and the last of them is uncached. The other CPUs wait for start_on().
 */
#ifndef BARE_H
#define BARE_H

#include <stdbool.h>
#include <stddef.h>

#include "layout.h"
#include "x86.h"

#define COUNT(array) (sizeof(array) / sizeof((array)[0]))

/* Its result goes to exit(). */
int main(void);

/* boot.c */

/* What the loader passed. */
extern struct boot {
	enum { BOOT_MULTIBOOT, BOOT_PVH } protocol;
	/* Without the kernel's own name, which Multiboot loaders put first. */
	char command_line[256];
	/* The end of the RAM that starts at 1 MiB. */
	uint64_t ram_end;
} boot;

enum fw_cfg_key { FW_CFG_SIGNATURE = 0, FW_CFG_RAM_SIZE = 3, FW_CFG_CPUS = 5 };

/* Reads a little-endian item of QEMU's firmware configuration. */
uint64_t fw_cfg(enum fw_cfg_key key, unsigned size);
/* 0 powers off. Anything else goes to the debug-exit port: the monitor exits with 2n + 1. */
_Noreturn void exit(int status);

/* console.c: ring 0 only. Knows %s, %u and %x, the numbers with up to two l's. */

__attribute__((format(printf, 1, 2))) void print(const char *format, ...);
#define panic(...) (print("panic: " __VA_ARGS__), print("\n"), exit(1))

/* string.c */

void *memcpy(void *to, const void *from, size_t size);
void *memset(void *to, int byte, size_t size);
int strcmp(const char *left, const char *right);

/* descriptors.c */

/* Bits 47:40 and 55:52 of a descriptor, as bits 7:0 and 15:12. */
enum attributes {
	GATE_INTERRUPT16 = 0x06,
	GATE_INTERRUPT = 0x0e,
	SEGMENT_READ_ONLY = 0x4011,
	SEGMENT_DATA = 0x4013,
	SEGMENT_CODE32 = 0x401b,
	SEGMENT_CODE64 = 0x201b,
	SEGMENT_IN_PAGES = 0x8000,
	DESCRIPTOR_USER = 0x60,
	DESCRIPTOR_PRESENT = 0x80,
};

/* All CPUs share the GDT and the IDT. */
void set_segment(unsigned selector, uint32_t base, uint32_t limit, unsigned attributes);
void set_gate(unsigned vector, unsigned selector, word offset, unsigned attributes);
/* Points a gate at the runtime again. */
void reset_gate(unsigned vector);
/* Ring 0 only. Also the CPU's APIC id. */
unsigned this_cpu(void);

/* traps.c */

/* The registers of interrupted code. */
struct frame {
#ifdef __x86_64__
	word r15, r14, r13, r12, r11, r10, r9, r8;
#endif
	word di, si, bp, bx, dx, cx, ax;
	word vector, error;
	word ip, cs, flags;
	/* Legacy mode pushes these only on leaving ring 3: use copy_frame() to read them. */
	word sp, ss;
};

/* A vector without a handler panics. A handler runs with interrupts off and may edit the frame. */
void set_handler(unsigned vector, void (*handler)(struct frame *));
struct frame copy_frame(const struct frame *frame);
/*
 * Loads every register from *frame, whose CS selects the ring and, in long mode, 64-bit or
 * compatibility mode. Returns with the registers in *frame when that code executes
 * INT LEAVE_VECTOR or a handler calls leave(). Does not nest.
 */
void enter(struct frame *frame);
_Noreturn void leave(struct frame *frame);
/* A frame for enter(), with this CPU's spare stack and interrupts off. */
struct frame new_frame(unsigned code_selector, word ip);
/* Calls function(argument) in ring 3, with interrupts on. */
void call_user(void (*function)(void *), void *argument);

/* paging.c: four levels in long mode, two in legacy mode. Other CPUs must flush their own TLBs. */

/* The entry of the 4 KiB page at an address below 4 GiB. */
volatile word *page_entry(const volatile void *address);
void map_page(const volatile void *address, word physical, word flags);

/* apic.c */

#define APIC_BASE 0xfee00000ul

enum apic_register {
	APIC_TASK_PRIORITY = 0x080,
	APIC_EOI = 0x0b0,
	APIC_SPURIOUS = 0x0f0,
	APIC_COMMAND = 0x300,
	APIC_DESTINATION = 0x310,
	APIC_TIMER = 0x320,
	APIC_TIMER_COUNT = 0x380,
	APIC_TIMER_DIVIDE = 0x3e0,
};

/* Commands for send_ipi(). A vector alone is an ordinary interrupt. */
enum ipi { IPI_NMI = 0x400, IPI_INIT = 0x4500, IPI_STARTUP = 0x600 };

static inline void apic_write(enum apic_register offset, uint32_t value)
{
	*(volatile uint32_t *)(APIC_BASE + offset) = value;
}

void send_ipi(unsigned cpu, uint32_t command);
/* Interrupts this CPU every `ticks` of the APIC's clock, 1 GHz in asfvm and QEMU. 0 stops it. */
void set_timer(unsigned vector, uint32_t ticks);

/* smp.c */

extern unsigned cpu_count;

/* Has another CPU, which must be idle, call function(argument) in ring 0 with interrupts off. */
void start_on(unsigned cpu, void (*function)(void *), void *argument);
void wait_for(unsigned cpu);
/* Calls function(argument) on every CPU at once, and waits for them all. */
void run_on_all(void (*function)(void *), void *argument);
/* Resets another CPU and starts it in real mode on a copy of the code, with CS:0 at its start. */
void start_real_mode(unsigned cpu, const char *code, const char *end);
/* Resets another CPU, and waits until it is idle in the runtime. */
void restart_cpu(unsigned cpu);

#endif
