/* Right on a CPU without ASF. After a fault in a region, frame->ip is the region's start. */
#include "ledger.h"

void page_fault(struct frame *frame)
{
	if (holds_pin(frame->ip)) {
		pins--;
		frame->ip = (word)sum_pinned;
	}
}
