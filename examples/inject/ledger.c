/*
 * A kernel that books a sum from a user's buffer, in a speculative region. It runs well with either
 * handler, since its buffer never faults. A sweep puts a fault before each instruction in turn:
 *
 *   make
 *   asfvm boot --kernel build/64-multiboot/trusting.elf --inject exception=PF,offset=sweep
 *   asfvm boot --kernel build/64-multiboot/corrected.elf --inject exception=PF,offset=sweep
 */
#include "ledger.h"

unsigned pins ASF_OWN_LINE;

static struct {
	word total ASF_OWN_LINE;
} ledger;

/* The pin is an ordinary store, so an abort does not undo it. */
__asm__(".text\n"
	".globl sum_pinned\n"
	".type sum_pinned, @function\n"
	"sum_pinned:	incl pins\n"
	".Lpinned:	mov (%rdi), %rax\n"
	"		add 8(%rdi), %rax\n"
	"		decl pins\n"
	".Lunpinned:	ret\n"
	".size sum_pinned, . - sum_pinned");

extern const char pinned[] __asm__(".Lpinned"), unpinned[] __asm__(".Lunpinned");

bool holds_pin(word site)
{
	return site >= (word)pinned && site < (word)unpinned;
}

static void book(void *buffer)
{
	asf_store(&ledger.total, asf_load(&ledger.total) + sum_pinned(buffer));
}

int main(void)
{
	word buffer[] = { 40, 2 };

	set_handler(VECTOR_PF, page_fault);
	while (asf_region(book, buffer))
		;
	print("total %lu, pins %u\n", ledger.total, pins);
	if (pins)
		panic("the buffer stays pinned for ever");
	return ledger.total != 42;
}
