/* From the loader's 32-bit mode, or from a start-up IPI's real mode, to C with paging on. */
#include "layout.h"

#ifdef __x86_64__
#define CR4_PAGING CR4_PAE
#define ENTRY .quad
#else
#define CR4_PAGING CR4_PSE
#define ENTRY .long
#endif

#ifdef PVH
	.section .note.pvh, "a", @note
	.balign 4
	/* The sizes of the name and the value, and XEN_ELFNOTE_PHYS32_ENTRY. */
	.long 4, 4, 18
	.asciz "Xen"
	.long _start
#else
/* Asks for the memory sizes. Gives load addresses too, since QEMU refuses a 64-bit ELF file. */
#define MULTIBOOT_MAGIC 0x1badb002
#define MULTIBOOT_FLAGS 0x00010002
	.section .multiboot, "a"
	.balign 4
header:	.long MULTIBOOT_MAGIC, MULTIBOOT_FLAGS, -(MULTIBOOT_MAGIC + MULTIBOOT_FLAGS)
	.long header, image_start, data_end, image_end, _start
#endif

	.text
	.code16
	.globl trampoline, trampoline_end
trampoline:
	lgdtl %cs:gdt_pointer - trampoline
	mov $CR0_PE, %eax
	mov %eax, %cr0
	ljmpl $KERNEL_CODE32, $protected_mode
gdt_pointer:
	.word GDT_SIZE - 1
	.long gdt
trampoline_end:

	.code32
	.globl _start
_start:
	cld
	mov %eax, %edi
	mov %ebx, %esi
	lgdt gdt_pointer
	ljmp $KERNEL_CODE32, $protected_mode

protected_mode:
	mov $KERNEL_DATA, %eax
	mov %eax, %ss
	/* Ring 3 can keep these, so that traps need not reload them. */
	mov $USER_DATA, %eax
	mov %eax, %ds
	mov %eax, %es
	/* PVM runs ring 3 natively only while these are null. */
	xor %eax, %eax
	mov %eax, %fs
	mov %eax, %gs

	mov $CR4_PAGING | CR4_OSFXSR | CR4_OSXMMEXCPT, %eax
	mov %eax, %cr4
	mov $top_table, %eax
	mov %eax, %cr3
#ifdef __x86_64__
	mov $MSR_EFER, %ecx
	rdmsr
	or $EFER_LME, %eax
	wrmsr
#endif
	mov $CR0_PE | CR0_MP | CR0_NE | CR0_WP | CR0_AM | CR0_PG, %eax
	mov %eax, %cr0
	fninit

#ifdef __x86_64__
	ljmp $KERNEL_CODE64, $1f
	.code64
	/* The upper halves are undefined after the switch. */
1:	mov %esi, %esi
	mov start_stack, %rsp
#else
	mov start_stack, %esp
	push %esi
	push %edi
#endif
	call *start_function

	.data
	.balign 8
	.globl start_function, start_stack
start_function:
	.long start_kernel, 0
start_stack:
	.long boot_stack + STACK_SIZE, 0

	.balign PAGE_SIZE
	.globl page_directories

page_directories:
	.set page, 0
	.rept LARGE_PAGES * 3 / 4
	ENTRY page * LARGE_PAGE_SIZE | PAGE_OPEN | PAGE_LARGE
	.set page, page + 1
	.endr
	.rept LARGE_PAGES / 4
	ENTRY page * LARGE_PAGE_SIZE | PAGE_OPEN | PAGE_LARGE | PAGE_PCD | PAGE_PWT
	.set page, page + 1
	.endr

#ifdef __x86_64__
top_table:
	ENTRY 1f + PAGE_OPEN
	.balign PAGE_SIZE
1:	.irp index, 0, 1, 2, 3
	ENTRY page_directories + \index * PAGE_SIZE + PAGE_OPEN
	.endr
	.balign PAGE_SIZE
#else
	.set top_table, page_directories
#endif

	.bss
	.balign PAGE_SIZE
boot_stack:
	.skip STACK_SIZE
