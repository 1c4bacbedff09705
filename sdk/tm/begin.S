/* The start of a transaction, to which it returns after every abort, as from setjmp. */
#include "runtime.h"
	.include "asf.inc"

	.text
	.globl	_ITM_beginTransaction, asf_tm_landing, asf_tm_resume
	.hidden	asf_tm_landing, asf_tm_resume

/* unsigned _ITM_beginTransaction(unsigned properties, ...) */
	.type	_ITM_beginTransaction, @function
_ITM_beginTransaction:
	.cfi_startproc
	lea	8(%rsp), %rax
	mov	(%rsp), %rcx
	sub	$72, %rsp
	.cfi_adjust_cfa_offset 72
	mov	%rax, (%rsp)
	mov	%rcx, 8(%rsp)
	mov	%rbx, 16(%rsp)
	mov	%rbp, 24(%rsp)
	mov	%r12, 32(%rsp)
	mov	%r13, 40(%rsp)
	mov	%r14, 48(%rsp)
	mov	%r15, 56(%rsp)
	stmxcsr	64(%rsp)
	fnstcw	68(%rsp)
	mov	%rsp, %rsi
	call	asf_tm_begin
	add	$72, %rsp
	.cfi_adjust_cfa_offset -72

.Llaunch:
	test	$TRY_HARDWARE, %eax
	jz	1f
	movzbl	%al, %edx
	speculate
asf_tm_landing:
	jnz	.Laborted
	locked	mov asf_tm_lock_line(%rip), %eax
	test	%eax, %eax
	jnz	.Lbusy
	mov	%edx, %eax
1:	ret

.Lbusy:
	abort	$ABORT_BUSY

.Laborted:
	/* The region's own calls have overwritten the return address. */
	.cfi_undefined %rip
	cld
	emms
	mov	%eax, %edi
	push	%rax
	call	asf_tm_aborted
	.cfi_endproc
	.size	_ITM_beginTransaction, . - _ITM_beginTransaction

/* void asf_tm_resume(const struct checkpoint *checkpoint, unsigned actions) */
	.type	asf_tm_resume, @function
asf_tm_resume:
	.cfi_startproc
	.cfi_undefined %rip
	mov	8(%rdi), %rcx
	mov	16(%rdi), %rbx
	mov	24(%rdi), %rbp
	mov	32(%rdi), %r12
	mov	40(%rdi), %r13
	mov	48(%rdi), %r14
	mov	56(%rdi), %r15
	ldmxcsr	64(%rdi)
	fldcw	68(%rdi)
	mov	(%rdi), %rsp
	push	%rcx
	mov	%esi, %eax
	jmp	.Llaunch
	.cfi_endproc
	.size	asf_tm_resume, . - asf_tm_resume

	.section .note.GNU-stack, "", @progbits
