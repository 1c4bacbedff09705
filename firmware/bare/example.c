/*
 * A kernel that runs ASF code in ring 3 on every CPU, and handles a fault inside a region.
 *
 *   make && asfvm boot --cpus 4 --kernel build/64-multiboot/example.elf
 */
#include "asf.h"
#include "bare.h"

#define TRANSFERS 1000
#define UNMAPPED ((volatile unsigned *)0x40000000)

static struct {
	unsigned balance ASF_OWN_LINE;
} from = { 1000000 }, to;

static void transfer(void *unused)
{
	(void)unused;
	asf_store(&from.balance, asf_load(&from.balance) - 1);
	asf_store(&to.balance, asf_load(&to.balance) + 1);
}

static void transfer_many(void *unused)
{
	for (unsigned i = 0; i < TRANSFERS; i++)
		while (asf_region(transfer, unused))
			pause();
}

static void work(void *unused)
{
	call_user(transfer_many, unused);
}

static void transfer_and_fault(void *unused)
{
	transfer(unused);
	asf_load(UNMAPPED);
}

/* The frame shows the region's start, to which the return leads. Only the MSR has the site. */
static void page_fault(struct frame *frame)
{
	if (!(frame->flags & ASF_IMPRECISE))
		panic("page fault at %lx", frame->ip);
	print("page fault on %lx at %lx, rolled back to %lx\n", read_register(cr2),
	      (word)read_msr(MSR_ASF_EXCEPTION_IP), frame->ip);
}

int main(void)
{
	if (!asf_capacity())
		panic("this CPU has no ASF");
	run_on_all(work, NULL);

	set_handler(VECTOR_PF, page_fault);
	map_page(UNMAPPED, 0, 0);
	print("status %x\n", asf_region(transfer_and_fault, NULL));

	print("%u CPUs moved %u and left %u\n", cpu_count, to.balance, from.balance);
	return 0;
}
