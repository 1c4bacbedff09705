/* Takes the site of an imprecise exception from ASF_EXCEPTION_IP. */
#include "ledger.h"

void page_fault(struct frame *frame)
{
	bool imprecise = frame->flags & ASF_IMPRECISE;

	if (holds_pin(imprecise ? read_msr(MSR_ASF_EXCEPTION_IP) : frame->ip)) {
		pins--;
		/* An aborted region has a new stack pointer too, and must go on from its checkpoint. */
		if (!imprecise)
			frame->ip = (word)sum_pinned;
	}
}
