/* The FIFO queue of the specification's 7.2.2 and its composition in 7.2.3, as region bodies. */
#ifndef FIFO_H
#define FIFO_H

#include <asf.h>
#include <stddef.h>

struct node {
	struct node *next;
	unsigned value;
} ASF_OWN_LINE;

struct fifo {
	struct node *head, *tail;
} ASF_OWN_LINE;

/* What the bodies below work on. */
struct transfer {
	struct fifo *from, *to;
	struct node *node;
};

/* Appends `node` to `to`. */
static inline void fifo_enqueue(void *argument)
{
	struct transfer *transfer = argument;
	struct fifo *fifo = transfer->to;
	struct node *node = transfer->node;
	struct node *tail = asf_load(&fifo->tail);
	struct node **link = tail ? &tail->next : &fifo->head;

	/* AMD's example clears the link with a plain store, which is #GP after a dequeue in the
	 * same region has protected the node. */
	asf_prefetchw(&node->next);
	asf_store(&node->next, NULL);
	asf_prefetchw(link);
	asf_store(link, node);
	asf_store(&fifo->tail, node);
}

/* Takes the oldest node of `from`, or NULL, into `node`. */
static inline void fifo_dequeue(void *argument)
{
	struct transfer *transfer = argument;
	struct fifo *fifo = transfer->from;
	struct node *node = asf_load(&fifo->head);

	if (node) {
		struct node *next = asf_load(&node->next);

		asf_store(&fifo->head, next);
		if (!next)
			asf_store(&fifo->tail, NULL);
	}
	transfer->node = node;
}

/* Moves the oldest node of `from` to `to`, as two regions nested in the caller's. */
static inline void fifo_move(void *argument)
{
	struct transfer *transfer = argument;

	asf_region(fifo_dequeue, transfer);
	if (transfer->node)
		asf_region(fifo_enqueue, transfer);
}

#endif
