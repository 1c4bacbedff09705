/* What a callee must preserve, seen from below the compiler. For 64-bit and 32-bit code. */
#ifdef __x86_64__
#define PRESERVED rbx, rbp, r12, r13, r14, r15
#define SP %rsp
#define ROOM 40
#else
#define PRESERVED ebx, ebp, esi, edi
#define SP %esp
#define ROOM 44
#endif

	.include "asf.inc"

.macro each operation, first, rest:vararg
	.ifnb \first
	\operation \first
	each \operation, \rest
	.endif
.endm

.macro backwards operation, first, rest:vararg
	.ifnb \first
	backwards \operation, \rest
	\operation \first
	.endif
.endm

.macro save register
	push	%\register
.endm

.macro restore register
	pop	%\register
.endm

.macro mark register
	.set	value, value + 0x1111
	mov	$value, %\register
.endm

.macro verify register
	.set	value, value + 0x1111
	cmp	$value, %\register
	jne	9f
.endm

	.text

/* A body that keeps to the ABI, but leaves nothing as it was until its end. */
	.globl	disturb
disturb:
	each	save, PRESERVED
	sub	$ROOM, SP
	.set	value, 0x70000
	each	mark, PRESERVED
	stmxcsr	(SP)
	fnstcw	4(SP)
	movl	$0x7f80, 8(SP)
	ldmxcsr	8(SP)
	movl	$0x0c7f, 8(SP)
	fldcw	8(SP)
	fld1
	std
	cld
	fstp	%st(0)
	fldcw	4(SP)
	ldmxcsr	(SP)
	add	$ROOM, SP
	backwards restore, PRESERVED
	ret

/* A region that saves nothing. */
	.globl	naive_region
naive_region:
	speculate
	jnz	1f
	call	disturb
	commit
1:	ret

/* watch(region, body) returns region(body, anything), or -1 if that call broke the ABI. */
	.globl	watch
watch:
#ifndef __x86_64__
	mov	4(%esp), %eax
	mov	8(%esp), %ecx
#endif
	each	save, PRESERVED
	sub	$ROOM, SP
	.set	value, 0
	each	mark, PRESERVED
#ifdef __x86_64__
	xchg	%rdi, %rsi
	call	*%rsi
	pushf
	pop	%rcx
#else
	mov	%ecx, (%esp)
	call	*%eax
	pushf
	pop	%ecx
#endif
	test	$0x400, %ecx
	jnz	9f
	.set	value, 0
	each	verify, PRESERVED
	stmxcsr	(SP)
	andl	$~0x3f, (SP)
	cmpl	$0x1f80, (SP)
	jne	9f
	fnstenv	(SP)
	cmpw	$0x037f, (SP)
	jne	9f
	cmpw	$0xffff, 8(SP)
	je	1f
9:	mov	$-1, %eax
	cld
	fninit
	movl	$0x1f80, (SP)
	ldmxcsr	(SP)
1:	add	$ROOM, SP
	backwards restore, PRESERVED
	ret

	.section .note.GNU-stack, "", @progbits
