/* Entry to and return from handle_trap(), around a struct frame. */
#include "layout.h"

#define HAS_ERROR_CODE(v) (v == 8 || (v >= 10 && v <= 14) || v == 17)

	/*
	 * asfvm's KVM engine runs a CPU natively only if #UD has an entry point of its own, where
	 * it sets a breakpoint. The stubs fill a page, as QEMU runs all code on such a page slowly.
	 */
	.text
	.balign PAGE_SIZE
	.globl vector_stubs
vector_stubs:
	.set vector, 0
	.rept 256
	.ifeq HAS_ERROR_CODE(vector)
	push $0
	.endif
	push $vector
	jmp save
	.balign STUB_SIZE
	.set vector, vector + 1
	.endr

	.globl resume
#ifdef __x86_64__
save:
	.irp register, ax, cx, dx, bx, bp, si, di, 8, 9, 10, 11, 12, 13, 14, 15
	push %r\register
	.endr
	cld
	mov %rsp, %rdi
	call handle_trap
	mov %rsp, %rdi
resume:
	mov %rdi, %rsp
	.irp register, 15, 14, 13, 12, 11, 10, 9, 8, di, si, bp, bx, dx, cx, ax
	pop %r\register
	.endr
	add $16, %rsp
	iretq
#else
save:
	.irp register, ax, cx, dx, bx, bp, si, di
	push %e\register
	.endr
	cld
	push %esp
	call handle_trap
	add $4, %esp
	jmp restore
resume:
	mov 4(%esp), %esp
restore:
	.irp register, di, si, bp, bx, dx, cx, ax
	pop %e\register
	.endr
	add $8, %esp
	iret
#endif
