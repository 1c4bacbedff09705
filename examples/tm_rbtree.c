/*
 * A red-black tree of up to SIZE keys, as sequential code inside __transaction_atomic.
 * Half of the operations look a key up, a quarter insert one and a quarter remove one.
 */
#include "example.h"

/* `child` is indexed by side, so that each case is written once for left and right. */
struct node {
	struct node *child[2], *parent;
	unsigned key;
	bool red;
};

/* The root is this node's child 0, so it needs no special case. */
static struct node top ASF_OWN_LINE;

static bool is_red(const struct node *node)
{
	return node && node->red;
}

static int side_of(const struct node *node)
{
	return node->parent->child[1] == node;
}

static void attach(struct node *parent, int side, struct node *child)
{
	parent->child[side] = child;
	if (child)
		child->parent = parent;
}

/* Moves `node` down to `side`, and its other child up. */
static void rotate(struct node *node, int side)
{
	struct node *rising = node->child[!side];

	attach(node->parent, side_of(node), rising);
	attach(node, !side, rising->child[side]);
	attach(rising, side, node);
}

static struct node *find(unsigned key)
{
	struct node *node = top.child[0];

	while (node && node->key != key)
		node = node->child[key > node->key];
	return node;
}

static void settle_red(struct node *node)
{
	while (node->parent->red) {
		struct node *parent = node->parent, *grandparent = parent->parent;
		int side = side_of(parent);

		grandparent->red = true;
		if (!is_red(grandparent->child[!side])) {
			if (side_of(node) != side) {
				rotate(parent, side);
				parent = node;
			}
			parent->red = false;
			rotate(grandparent, !side);
			return;
		}
		parent->red = grandparent->child[!side]->red = false;
		node = grandparent;
	}
	if (node->parent == &top)
		node->red = false;
}

static bool insert(unsigned key)
{
	struct node *parent = &top, *node;
	int side = 0;

	for (; (node = parent->child[side]); parent = node, side = key > node->key) {
		if (node->key == key)
			return false;
	}
	node = calloc(1, sizeof(*node));
	if (!node)
		return false;
	node->key = key;
	node->red = true;
	attach(parent, side, node);
	settle_red(node);
	return true;
}

/* The paths through `side` of `parent` are one black node short. */
static void settle_black(struct node *parent, int side)
{
	while (parent != &top && !is_red(parent->child[side])) {
		struct node *sibling = parent->child[!side];

		if (sibling->red) {
			sibling->red = false;
			parent->red = true;
			rotate(parent, side);
		} else if (is_red(sibling->child[!side])) {
			sibling->red = parent->red;
			parent->red = sibling->child[!side]->red = false;
			rotate(parent, side);
			return;
		} else if (is_red(sibling->child[side])) {
			sibling->child[side]->red = false;
			sibling->red = true;
			rotate(sibling, !side);
		} else {
			sibling->red = true;
			side = side_of(parent);
			parent = parent->parent;
		}
	}
	if (is_red(parent->child[side]))
		parent->child[side]->red = false;
}

static bool erase(unsigned key)
{
	struct node *node = find(key);
	int side;

	if (!node)
		return false;
	if (node->child[0] && node->child[1]) {
		struct node *next = node->child[1];

		while (next->child[0])
			next = next->child[0];
		node->key = next->key;
		node = next;
	}
	side = side_of(node);
	attach(node->parent, side, node->child[!node->child[0]]);
	if (!node->red)
		settle_black(node->parent, side);
	free(node);
	return true;
}

static atomic_uint hits;

static void work(struct worker *worker)
{
	unsigned found = 0;

	for (unsigned i = 0; i < worker->operations; i++) {
		unsigned key = random_below(worker, size), choice = random_below(worker, 4);
		bool done;

		if (choice == 0) {
			__transaction_atomic { done = insert(key); }
			worker->tally += done * (key + 1l);
		} else if (choice == 1) {
			__transaction_atomic { done = erase(key); }
			worker->tally -= done * (key + 1l);
		} else {
			__transaction_atomic { done = find(key); }
			found += done;
		}
	}
	hits += found;
}

/* Checks order, links and colours, takes the keys off *tally, and returns the black height. */
static unsigned check(const struct node *node, const struct node *parent, long low, long high, long *tally)
{
	unsigned height;

	if (!node)
		return 0;
	CHECK(node->parent == parent && low < node->key && node->key < high);
	CHECK(!node->red || (!parent->red && parent != &top));
	*tally -= node->key + 1;
	height = check(node->child[0], node, low, node->key, tally);
	CHECK(height == check(node->child[1], node, node->key, high, tally));
	return height + !node->red;
}

int main(int argc, char **argv)
{
	long tally = 0;
	unsigned height;

	parse_arguments(argc, argv, 1024, 8000);
	for (unsigned key = 0; key < size; key += 2)
		tally += insert(key) * (key + 1l);
	tally += run_workers(work);
	height = check(top.child[0], &top, -1, size, &tally);
	CHECK(tally == 0);
	printf("tm_rbtree: ok, black height %u, %u keys found", height, hits);
	print_transactions();
}
