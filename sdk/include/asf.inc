/*
 * ASF for the GNU assembler and clang's, in AT&T syntax, for 64-bit and 32-bit code:
 *
 *	.include "asf.inc"
 * 1:	speculate
 *	jnz	1b
 *	locked	mov (%rdi), %rcx
 *	inc	%rcx
 *	locked	mov %rcx, (%rdi)
 *	commit
 */
.ifndef ASF_CPUID_LEAF

.equ ASF_CPUID_LEAF, 0x800000a5
.equ ASF_LINE_SIZE, 64

/* The status word that an abort leaves in rAX. */
.equ ASF_STATUS_MASK, 0x7f
.equ ASF_HARD_ERROR, 0x80
.equ ASF_NEST_LEVEL_SHIFT, 8
.equ ASF_SOFTWARE_CODE_SHIFT, 16

.equ ASF_CONTENTION, 0x10
.equ ASF_ABORT, 0x12
.equ ASF_FAR, 0x13
.equ ASF_DISALLOWED_OP, 0x7e
.equ ASF_CAPACITY, 0x7f

.macro speculate
	.byte 0x8f, 0xe9, 0x78, 0x0f, 0xc5
.endm

/* Only with --asf-isa 2010. */
.macro speculate_inv
	.byte 0x8f, 0xe9, 0x78, 0x0f, 0xc4
.endm

.macro commit
	.byte 0x8f, 0xe9, 0x78, 0x0f, 0xc7
.endm

/* The software code is `code`, such as $7 or %cx, or else what AX holds. */
.macro abort code
	.ifnb \code
	movw \code, %ax
	.endif
	.byte 0x8f, 0xe9, 0x78, 0x0f, 0xc6
.endm

/*
 * The operand is any address without a segment, but %r8 to %r15 only as in (%r8). The end of
 * RELEASE is encoded like ADC to %al, provided that this needs no prefix.
 */
.macro release operand:vararg
	.set .Lasf_base, -1
	.irp number, 8, 9, 10, 11, 12, 13, 14, 15
	.ifc "\operand", "(%r\number)"
	.set .Lasf_base, \number - 8
	.endif
	.endr
	.if .Lasf_base < 0
	.set .Lasf_pair, 0
	asf_refuse_prefix_ "\operand"
	.byte 0x8f, 0xe9, 0x78
	adc \operand, %al
	.else
	.byte 0x8f, 0xc9, 0x78, 0x12, 0x44, 0x20 + .Lasf_base, 0
	.endif
.endm

/* Looks for "%r" before a digit, and for ":". */
.macro asf_check_letter_
	.if .Lasf_letter == ':' || (.Lasf_pair == '%' * 256 + 'r' && .Lasf_letter <= '9')
	.error "release takes no segment, and r8 to r15 only as in (%r8); use LEA first"
	.endif
	.set .Lasf_pair, (.Lasf_pair & 255) * 256 + .Lasf_letter
.endm

/* The two assemblers have no way in common to take a string apart. */
.ifdef .gasversion.
.macro asf_set_letter_ letter, quote="'"
	.set .Lasf_letter, \quote\letter\quote
.endm
.macro asf_refuse_prefix_ operand
	.irpc letter, "\operand"
	asf_set_letter_ "\letter"
	asf_check_letter_
	.endr
.endm
.else
.macro asf_refuse_prefix_ operand
	.irpc letter, "\operand"
	.set .Lasf_letter, '\letter'
	asf_check_letter_
	.endr
.endm
.endif

/* A MOV, MOVD, MOVQ, MOVDQA, MOVDQU, PREFETCH or PREFETCHW with the LOCK prefix. */
.macro locked instruction:vararg
	lock
	\instruction
.endm

.endif
