#ifndef LEDGER_H
#define LEDGER_H

#include "asf.h"
#include "bare.h"

/* How many readers have the user's buffer pinned in memory. */
extern unsigned pins;

/* Pins the buffer, adds its two words and unpins it. */
word sum_pinned(const word *buffer);

/* The exception table: whether the instruction at `site` runs with the pin held. */
bool holds_pin(word site);

/* Paging in may sleep, so a fault must drop the pin. trusting.c and corrected.c each have a go. */
void page_fault(struct frame *frame);

#endif
