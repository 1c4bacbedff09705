/* Constants that the runtime's C and assembly share. */
#ifndef LAYOUT_H
#define LAYOUT_H

#define MAX_CPUS 64
#define STACK_SIZE 0x4000
#define PAGE_SIZE 0x1000
/* The page at which the other CPUs start, in real mode. */
#define TRAMPOLINE 0x8000

/* Selectors, in the order that SYSRET needs. */
#define KERNEL_CODE32 0x08
#define KERNEL_CODE64 0x10
#define KERNEL_DATA 0x18
#define USER_CODE32 0x23
#define USER_DATA 0x2b
#define USER_CODE64 0x33
/* Free for set_segment(). */
#define SPARE_SEGMENT 0x38
#define SECOND_SPARE_SEGMENT 0x40
/* Each CPU has a TSS, whose descriptor takes 16 bytes. */
#define FIRST_TSS 0x48
#define GDT_SIZE (FIRST_TSS + 16 * MAX_CPUS)

#ifdef __x86_64__
#define KERNEL_CODE KERNEL_CODE64
#define USER_CODE USER_CODE64
#define PAGE_ENTRIES 512
#else
#define KERNEL_CODE KERNEL_CODE32
#define USER_CODE USER_CODE32
#define PAGE_ENTRIES 1024
#endif

/* Each vector has its own entry point, this far from the previous one. */
#define STUB_SIZE 16
/* Ring 3 may use INT3, and INT with this vector and those above it. */
#define FIRST_USER_VECTOR 0x80
/* INT with this vector returns from enter(). */
#define LEAVE_VECTOR 0x80

#define LARGE_PAGE_SIZE (PAGE_ENTRIES * PAGE_SIZE)
/* In 4 GiB. */
#define LARGE_PAGES (0x100000 / PAGE_ENTRIES)
#define PAGE_PRESENT 0x001
#define PAGE_WRITABLE 0x002
#define PAGE_USER 0x004
#define PAGE_PWT 0x008
#define PAGE_PCD 0x010
#define PAGE_ACCESSED 0x020
#define PAGE_DIRTY 0x040
#define PAGE_LARGE 0x080
/* In a 4 KiB page's entry, with PCD and PWT, this bit selects an entry of the PAT. */
#define PAGE_PAT 0x080
#define PAGE_OPEN (PAGE_PRESENT | PAGE_WRITABLE | PAGE_USER)

#define CR0_PE 0x00000001
#define CR0_MP 0x00000002
#define CR0_TS 0x00000008
#define CR0_NE 0x00000020
#define CR0_WP 0x00010000
#define CR0_AM 0x00040000
#define CR0_PG 0x80000000
#define CR4_PSE 0x010
#define CR4_PAE 0x020
#define CR4_OSFXSR 0x200
#define CR4_OSXMMEXCPT 0x400
#define MSR_EFER 0xc0000080
#define EFER_LME 0x100

#endif
