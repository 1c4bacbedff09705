/*
 * A sorted list with keys below SIZE. The walk lets go of each node with RELEASE once it is two
 * behind (specification 1.6), so a list of any length needs only three protected lines.
 */
#include "example.h"

struct node {
	struct node *next;
	unsigned key;
} ASF_OWN_LINE;

static struct node head, *nodes;

struct toggle {
	struct node *node;
	int change;
};

/* Removes the node if it is in the list, and otherwise inserts it. */
static void toggle(void *argument)
{
	struct toggle *toggle = argument;
	struct node *node = toggle->node, *before = &head, *after = asf_load(&head.next);

	while (after && asf_load(&after->key) < node->key) {
		asf_release(before);
		before = after;
		after = after->next;
	}
	if (after == node) {
		asf_store(&before->next, node->next);
		/* This aborts a walker who stands on the node, and has released the link to it. */
		asf_store(&node->next, NULL);
		toggle->change = -1;
	} else {
		asf_prefetchw(node);
		asf_store(&node->next, after);
		asf_store(&before->next, node);
		toggle->change = 1;
	}
}

static void work(struct worker *worker)
{
	for (unsigned i = 0; i < worker->operations; i++) {
		struct toggle request = { &nodes[random_below(worker, size)], 0 };
		unsigned status = asf_atomic(toggle, &request);

		if (status)
			errx(1, "a region ended for lack of %s", asf_status_name(status));
		worker->tally += request.change * (request.node->key + 1l);
	}
}

int main(int argc, char **argv)
{
	unsigned length = 0;
	long tally;

	parse_arguments(argc, argv, 256, 1000);
	need_asf();
	nodes = allocate(size, sizeof(*nodes));
	for (unsigned i = 0; i < size; i++)
		nodes[i].key = i;
	tally = run_workers(work);
	for (struct node *node = head.next; node; node = node->next, length++) {
		CHECK(!node->next || node->key < node->next->key);
		tally -= node->key + 1;
	}
	CHECK(tally == 0);
	printf("list_walk: ok, %u nodes, with %u lines guaranteed to a region\n", length, asf_capacity());
}
