/*
 * Snippets: a few instructions in Intel syntax, assembled as both 64-bit and 32-bit code and run
 * in the mode under test, with a record of their traps and final registers.
 *
 * After a precise fault a snippet skips to its end. After any other trap it resumes where the
 * frame says. EDI and EBP belong to the macros below.
 */
#ifndef SNIPPET_H
#define SNIPPET_H

#include "asf.h"
#include "claim.h"

#define TEXT(...) TEXT_(__VA_ARGS__)
#define TEXT_(...) #__VA_ARGS__

/* The low byte of rAX after each kind of abort. Not from asf.h, which is under test too. */
enum status { CONTENTION = 0x10, ABORTED = 0x12, FAR = 0x13, DISALLOWED = 0xfe, CAPACITY = 0xff };
#define IMPRECISE (1ul << 31)
#define ARITHMETIC_FLAGS (FLAG_CF | FLAG_PF | FLAG_AF | FLAG_ZF | FLAG_SF | FLAG_OF)

/* Five consecutive lines, mem1 to mem5, in which every doubleword starts each claim as OLD. */
#define OLD 0x51d2a3c4
#define NEW 0x7e6f8091
extern volatile union line {
	uint8_t byte[64];
	uint32_t dword[16];
	uint64_t qword[8];
} lines[5];
#define mem1 (lines[0].dword[0])
#define mem2 (lines[1].dword[0])
#define mem3 (lines[2].dword[0])
#define mem4 (lines[3].dword[0])
#define mem5 (lines[4].dword[0])

/* Addresses for map_page(), beyond RAM. `lines` starts a page, so it can be mapped here too. */
#define WINDOW 0x40000000
#define window ((volatile uint8_t *)WINDOW)
/* RAM beyond the image, up to the 64 MiB that every guest has. */
#define FREE_RAM 0x1000000

/* An interrupt that the harness records and acknowledges. */
#define TEST_VECTOR 0x40
/* More instructions than an interrupt needs to arrive. A region that it aborts stops sooner. */
#define PATIENCE 1000000

__asm__(".set OLD, " TEXT(OLD) "; .set NEW, " TEXT(NEW) "; .set WINDOW, " TEXT(WINDOW) "\n"
	".set PATIENCE, " TEXT(PATIENCE) "; .set TEST_VECTOR, " TEXT(TEST_VECTOR) "\n"
	".irp n, 1, 2, 3, 4, 5; .set mem\\n, lines + 64 * (\\n - 1); .endr\n"
	".macro speculate\n" ASF_SPECULATE ".endm\n"
	".macro commit\n" ASF_COMMIT ".endm\n"
	".macro abort\n" ASF_ABORT_AX ".endm\n"
	".macro speculate_inv; .byte 0x8f, 0xe9, 0x78, 0x0f, 0xc4; .endm\n"
	/* ADC's opcode is 12 too, so the assembler encodes the operand. */
	".macro release address; .byte 0x8f, 0xe9, 0x78; adc al, [\\address]; .endm\n"
	/* Opens the outermost region. An abort leads to the snippet's end. */
	".macro begin how=speculate; \\how; 7: jnz 9f; .endm\n"
	/* Marks the rIP that a fault or trap should report. */
	".macro site; 8:\n.endm\n"
	".macro declare address; lock; mov edi, [\\address]; .endm\n"
	".macro store address; lock; mov dword ptr [\\address], NEW; .endm\n"
	".macro modify address; declare \\address; store \\address; .endm\n"
	".macro plain_store address; mov dword ptr [\\address], NEW; .endm\n"
	/* move bx, ax: the whole register, whatever its width. */
	".macro move to, from\n"
	".if wide; mov r\\to, r\\from; .else; mov e\\to, e\\from; .endif; .endm\n"
	".macro pointer value; .if wide; .quad \\value; .else; .long \\value; .endif; .endm\n"
	".macro spin count; mov edi, \\count; .Lspin\\@: dec edi; jnz .Lspin\\@; .endm\n"
	/* Sends this CPU, which must be CPU 0, an IPI through a store to unprotected memory. */
	".macro interrupt command=TEST_VECTOR\n"
	"mov edi, 0xfee00300; mov dword ptr [edi + 16], 0; mov dword ptr [edi], \\command; .endm\n"
	/*
	 * Waits until the other CPU's snippet has met as often or has ended. Each CPU counts in an
	 * unprotected line of its own, at EBP.
	 */
	".macro meet prefix\n"
	"\\prefix; mov edi, [ebp]; inc edi; \\prefix; mov [ebp], edi; xor ebp, 64\n"
	".Lmeet\\@: \\prefix; mov eax, [ebp]; cmp eax, edi; jb .Lmeet\\@; xor ebp, 64; .endm\n");

/* Addresses in a snippet. `rollback` follows its last `begin`. */
struct labels {
	uint32_t start, rollback, site, end;
};

#define ASSEMBLE(bits, text)                                                                     \
	".code" #bits "; .set wide, " #bits " / 64; 6: 7: 8:\n" text "\n"                        \
	"9: int " TEXT(LEAVE_VECTOR) "\n"                                                        \
	".pushsection .rodata.snippets; .long 6b, 7b, 8b, 9b; .popsection\n"
#ifdef __x86_64__
#define ASSEMBLE_64(text) ASSEMBLE(64, text)
#else
#define ASSEMBLE_64(text)
#endif

/* The labels of the variant for the current mode. */
#define SNIPPET_BY_WIDTH(text32, text64)                                                         \
	({                                                                                       \
		const struct labels *variants_;                                                  \
		__asm__(".pushsection .rodata.snippets; .balign 4; 5: .popsection\n"             \
			".pushsection .text.snippets; .intel_syntax noprefix\n"                  \
			ASSEMBLE(32, text32) ASSEMBLE_64(text64)                                 \
			".att_syntax; .popsection; mov $5b, %k0"                                 \
			: "=r"(variants_));                                                      \
		&variants_[(mode & CODE64) != 0];                                                \
	})
#define SNIPPET(text) SNIPPET_BY_WIDTH(text, text)
#define REGION(body) "begin; " body "; commit"

/* A snippet starts with these, all ones in rAX, and every arithmetic flag set. */
struct inputs {
	word bx, cx, dx, si, flags;
};

struct trap {
	struct frame frame;
	/* What the handler found. */
	word cr2, dr6, flags;
	uint32_t first_line;
};

struct run {
	struct labels at;
	word first_sp;
	/* The registers at the end. */
	struct frame end;
	unsigned traps;
	struct trap trap[3];
};

/* Each returns this CPU's record, which its next snippet overwrites. */
const struct run *run_snippet(const struct labels *snippet, struct inputs inputs);
#define RUN(text, ...) run_snippet(SNIPPET(text), (struct inputs){ __VA_ARGS__ })
#define RUN32(text, ...) run_snippet(SNIPPET_BY_WIDTH(text, ""), (struct inputs){ __VA_ARGS__ })
#define RUN64(text, ...) run_snippet(SNIPPET_BY_WIDTH("", text), (struct inputs){ __VA_ARGS__ })

/* Runs a snippet on CPU 0 and another on CPU 1, whose record is `peer`. */
const struct run *run_pair(const struct labels *own, const struct labels *other);
#define RUN_PAIR(own, other) run_pair(SNIPPET(own), SNIPPET(other))
extern const struct run *const peer;

/* The snippet ended without a trap and with this status word, or 0, in rAX. */
#define EXPECT_STATUS(run, status) expect_status(__LINE__, run, status)
/* The only trap was a fault at `site`, outside any region. */
#define EXPECT_FAULT(run, vector, error) expect_fault(__LINE__, run, vector, error)
/* The only trap was an exception at `site`, which aborted the region with this status word. */
#define EXPECT_IMPRECISE(run, vector, error, status)                                             \
	expect_imprecise(__LINE__, run, vector, error, status)
/* Trap `index` had this vector and found the region aborted, but was not marked imprecise. */
#define EXPECT_AT_ROLLBACK(run, index, vector, status)                                           \
	expect_at_rollback(__LINE__, run, index, vector, status)

void expect_status(unsigned line, const struct run *run, word status);
void expect_fault(unsigned line, const struct run *run, unsigned vector, word error);
void expect_imprecise(unsigned line, const struct run *run, unsigned vector, word error,
		      word status);
void expect_at_rollback(unsigned line, const struct run *run, unsigned index, unsigned vector,
			word status);

/* Bits of a page fault's error code. */
enum { PF_PRESENT = 1, PF_WRITE = 2 };
#define PF_RING (mode & USER ? 4 : 0)

void init_snippets(void);
void reset_memory(void);

#endif
