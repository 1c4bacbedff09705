/*
 * FIFO queues (specification 7.2.2), and a region composed of two others (7.2.3), which moves one
 * of SIZE nodes from a queue to a queue. No thread ever finds a node in neither.
 */
#include "example.h"

struct node {
	struct node *next;
} ASF_OWN_LINE;

static struct queue {
	struct node *head, *tail;
	unsigned length;
} ASF_OWN_LINE queues[2];

struct move {
	struct queue *from, *to;
	struct node *node;
};

/* A node's link is NULL while it is in no queue. */
static void enqueue(void *argument)
{
	struct move *move = argument;
	struct node *tail = asf_load(&move->to->tail);
	struct node **link = tail ? &tail->next : &move->to->head;

	asf_prefetchw(link);
	asf_store(link, move->node);
	asf_store(&move->to->tail, move->node);
	asf_store(&move->to->length, move->to->length + 1);
}

static void dequeue(void *argument)
{
	struct move *move = argument;
	struct node *next;

	move->node = asf_load(&move->from->head);
	if (!move->node)
		return;
	next = asf_load(&move->node->next);
	/* AMD's enqueue clears the link with a plain store, which would be #GP after this load. */
	asf_store(&move->node->next, NULL);
	asf_store(&move->from->head, next);
	if (!next)
		asf_store(&move->from->tail, NULL);
	asf_store(&move->from->length, move->from->length - 1);
}

/* The inner regions cannot fail: an abort returns from the outermost. */
static void dequeue_enqueue(void *argument)
{
	struct move *move = argument;

	if (asf_load(&queues[0].length) + asf_load(&queues[1].length) != size)
		asf_abort(1);
	asf_region(dequeue, move);
	if (move->node)
		asf_region(enqueue, move);
}

static void work(struct worker *worker)
{
	for (unsigned i = 0; i < worker->operations; i++) {
		unsigned from = random_below(worker, 2);
		struct move move = { &queues[from], &queues[!from], NULL };

		CHECK(asf_atomic(dequeue_enqueue, &move) == 0);
		worker->tally += move.node != NULL;
	}
}

int main(int argc, char **argv)
{
	struct node *nodes;
	unsigned found = 0;
	long moved;

	parse_arguments(argc, argv, 16, 4000);
	need_asf();
	nodes = allocate(size, sizeof(*nodes));
	for (unsigned i = 0; i < size; i++)
		CHECK(asf_atomic(enqueue, &(struct move){ NULL, &queues[0], &nodes[i] }) == 0);
	moved = run_workers(work);
	for (unsigned i = 0; i < 2; i++) {
		for (struct node *node = queues[i].head; node; node = node->next)
			CHECK(++found <= size && (node->next || node == queues[i].tail));
	}
	CHECK(found == size);
	printf("fifo: ok, %ld nodes moved\n", moved);
}
