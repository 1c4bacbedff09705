/* A pool of SIZE buffers on a lock-free stack (specification 7.2.1). lifo.S has the regions. */
#include "example.h"

struct node {
	struct node *next;
	unsigned uses;
} ASF_OWN_LINE;

static struct {
	struct node *head;
} ASF_OWN_LINE pool;

unsigned try_push(struct node **head, struct node *node);
unsigned try_pop(struct node **head, struct node **popped);

static void push(struct node *node)
{
	struct asf_backoff backoff = { 0, 0 };

	while (try_push(&pool.head, node))
		asf_back_off(&backoff);
}

static struct node *pop(void)
{
	struct asf_backoff backoff = { 0, 0 };
	struct node *node;

	while (try_pop(&pool.head, &node))
		asf_back_off(&backoff);
	return node;
}

static void work(struct worker *worker)
{
	for (unsigned i = 0; i < worker->operations; i++) {
		struct node *node;

		while (!(node = pop()))
			sched_yield();
		node->uses++;
		push(node);
	}
}

int main(int argc, char **argv)
{
	struct node *nodes, *node;
	unsigned found = 0, uses = 0;

	parse_arguments(argc, argv, 8, 8000);
	need_asf();
	nodes = allocate(size, sizeof(*nodes));
	for (unsigned i = 0; i < size; i++)
		push(&nodes[i]);
	run_workers(work);
	for (; found <= size && (node = pop()); found++)
		uses += node->uses;
	CHECK(found == size && uses == operations);
	printf("lifo: ok, %u buffers were used %u times\n", found, uses);
}
