/*
 * The resizable hash table of AMD's paper at MICRO 2010, figure 1(b), with keys below SIZE.
 * Insertions are regions that watch the table's lock. Resizing is plain code that holds it.
 */
#include "example.h"

/* Such a chain makes the table grow. With the lock and the bucket, it needs four lines. */
enum { LONG_CHAIN = 2, TOO_LONG = 1 };

struct node {
	struct node *next;
	unsigned key;
} ASF_OWN_LINE;

static struct asf_spinlock table_lock;
/* These change only under the lock, so a region reads them with plain loads. */
static struct {
	struct node **buckets;
	unsigned count, resizes;
} ASF_OWN_LINE table;

struct insertion {
	struct node *node;
	bool inserted;
};

static void try_insert(void *argument)
{
	struct insertion *insertion = argument;
	struct node *node = insertion->node, **bucket, *first;
	unsigned length = 0;

	asf_spin_watch(&table_lock);
	insertion->inserted = false;
	bucket = &table.buckets[node->key % table.count];
	first = asf_load(bucket);
	for (struct node *other = first; other; other = other->next) {
		if (asf_load(&other->key) == node->key)
			return;
		if (++length == LONG_CHAIN)
			asf_abort(TOO_LONG);
	}
	node->next = first;
	asf_store(bucket, node);
	insertion->inserted = true;
}

/* Taking the lock aborts every insertion, so none can be looking at the old buckets. */
static void resize(unsigned count_seen)
{
	asf_spin_lock(&table_lock);
	if (table.count == count_seen) {
		struct node **larger = allocate(2 * table.count, sizeof(*larger)), *node;

		for (unsigned i = 0; i < table.count; i++) {
			while ((node = table.buckets[i])) {
				table.buckets[i] = node->next;
				node->next = larger[node->key % (2 * table.count)];
				larger[node->key % (2 * table.count)] = node;
			}
		}
		free(table.buckets);
		table.buckets = larger;
		table.count *= 2;
		table.resizes++;
	}
	asf_spin_unlock(&table_lock);
}

static bool insert(struct node *node)
{
	struct insertion insertion = { node, false };

	for (;;) {
		unsigned count_seen = __atomic_load_n(&table.count, __ATOMIC_RELAXED);

		if (asf_atomic(try_insert, &insertion) == 0)
			return insertion.inserted;
		resize(count_seen);
	}
}

static void work(struct worker *worker)
{
	for (unsigned i = 0; i < worker->operations; i++) {
		struct node *node = allocate(1, sizeof(*node));

		node->key = random_below(worker, size);
		if (insert(node))
			worker->tally += node->key + 1;
		else
			free(node);
	}
}

int main(int argc, char **argv)
{
	unsigned keys = 0;
	bool *seen;
	long tally;

	parse_arguments(argc, argv, 4096, 4000);
	need_asf();
	table.buckets = allocate(table.count = 1, sizeof(*table.buckets));
	tally = run_workers(work);
	seen = allocate(size, sizeof(*seen));
	for (unsigned i = 0; i < table.count; i++) {
		for (struct node *node = table.buckets[i]; node; node = node->next, keys++) {
			CHECK(node->key % table.count == i && !seen[node->key]);
			seen[node->key] = true;
			tally -= node->key + 1;
		}
	}
	CHECK(tally == 0);
	printf("hash_table: ok, %u keys in %u buckets after %u resizes\n", keys, table.count, table.resizes);
}
