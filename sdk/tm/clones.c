/* Finds the transactional clone of a function that is called through a pointer. */
#include "runtime.h"

#include <stdlib.h>

struct clone {
	void *function, *clone;
};

/* One for the program and for each library, whose start-up code registers it. */
struct table {
	struct clone *clones;
	size_t count;
	struct table *next;
};

/* It changes only under the lock. */
static struct table *tables;

static int by_function(const void *left, const void *right)
{
	uintptr_t a = (uintptr_t)((const struct clone *)left)->function;
	uintptr_t b = (uintptr_t)((const struct clone *)right)->function;

	return (a > b) - (a < b);
}

void _ITM_registerTMCloneTable(struct clone *clones, size_t count)
{
	struct table *table = malloc(sizeof(*table));

	if (!table)
		asf_tm_die("out of memory");
	qsort(clones, count, sizeof(*clones), by_function);
	asf_tm_lock();
	*table = (struct table){ clones, count, tables };
	tables = table;
	asf_tm_unlock();
}

void _ITM_deregisterTMCloneTable(struct clone *clones)
{
	struct table **link = &tables, *table;

	asf_tm_lock();
	while (*link && (*link)->clones != clones)
		link = &(*link)->next;
	table = *link;
	if (table)
		*link = table->next;
	asf_tm_unlock();
	free(table);
}

static void *find_clone(void *function)
{
	for (const struct table *table = tables; table; table = table->next) {
		for (size_t low = 0, high = table->count; low < high;) {
			size_t middle = low + (high - low) / 2;
			int order = by_function(&(struct clone){ function, NULL }, &table->clones[middle]);

			if (!order)
				return table->clones[middle].clone;
			if (order < 0)
				high = middle;
			else
				low = middle + 1;
		}
	}
	return NULL;
}

void *_ITM_getTMCloneOrIrrevocable(void *function)
{
	void *clone = find_clone(function);

	if (clone)
		return clone;
	need_serial(ASF_TM_IRREVOCABLE);
	return function;
}

void *_ITM_getTMCloneSafe(void *function)
{
	void *clone = find_clone(function);

	if (!clone)
		asf_tm_die("a transaction called, through a pointer, a function that is not transaction_safe");
	return clone;
}
