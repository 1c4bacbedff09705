/*
 * The push and pop of the specification's 7.2.1. AMD keeps the element in rAX, which SPECULATE and
 * COMMIT clear. Each returns the status, so that its caller can back off.
 */
	.include "asf.inc"
	.text

/* unsigned try_push(struct node **head, struct node *node) */
	.globl	try_push
	.type	try_push, @function
try_push:
	speculate
	jnz	1f
	locked	mov (%rdi), %rdx
	mov	%rdx, (%rsi)		/* a plain store: the node is still ours alone */
	locked	mov %rsi, (%rdi)
	commit
1:	ret
	.size	try_push, . - try_push

/* unsigned try_pop(struct node **head, struct node **popped) */
	.globl	try_pop
	.type	try_pop, @function
try_pop:
	speculate
	jnz	2f
	locked	mov (%rdi), %rcx
	test	%rcx, %rcx
	jz	1f
	mov	(%rcx), %rdx		/* no A-B-A problem: whoever pops this node aborts us */
	locked	mov %rdx, (%rdi)
1:	commit
	mov	%rcx, (%rsi)
2:	ret
	.size	try_pop, . - try_pop

	.section .note.GNU-stack, "", @progbits
