/*
 * A lock-free queue that lacks one declarator, and so loses an item now and then. -DFIXED adds it.
 *
 *   cc -O2 -pthread -Isdk/include examples/seeds/queue.c -o queue
 *   asfvm run --seeds 1..20 ./queue
 */
#include <asf.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>

#define ITEMS 50

struct link {
	struct link *next ASF_OWN_LINE;
};

/* `head` and `tail` point to the first and the last item, or to nothing. */
static struct link head, tail, items[ITEMS];
static atomic_int threads_ready, all_sent;

static void enqueue(void *item)
{
	struct link *last = asf_load(&tail.next) ?: &head;

	asf_prefetchw(last);
	asf_store(&last->next, item);
	asf_store(&tail.next, item);
}

static void dequeue(void *result)
{
	struct link *first = asf_load(&head.next), *second;

	*(struct link **)result = first;
	if (!first)
		return;
#ifdef FIXED
	second = asf_load(&first->next);
#else
	/* Nothing protects this line, so an enqueue can append to `first` without aborting us. */
	second = first->next;
#endif
	asf_store(&head.next, second);
	if (!second) {
		asf_prefetchw(&tail);
		asf_store(&tail.next, NULL);
	}
}

static void atomically(void (*operation)(void *), void *argument)
{
	while (asf_region(operation, argument))
		__builtin_ia32_pause();
}

static void meet(void)
{
	for (threads_ready++; threads_ready < 2;)
		__builtin_ia32_pause();
}

static void *produce(void *unused)
{
	meet();
	for (int i = 0; i < ITEMS; i++)
		atomically(enqueue, &items[i]);
	all_sent = 1;
	return unused;
}

int main(void)
{
	pthread_t producer;
	struct link *item;
	int received = 0, was_last;

	if (pthread_create(&producer, NULL, produce, NULL))
		return 2;
	meet();
	do {
		was_last = all_sent;
		atomically(dequeue, &item);
		received += item != NULL;
	} while (item || !was_last);
	pthread_join(producer, NULL);
	printf("sent %d, received %d\n", ITEMS, received);
	return received != ITEMS;
}
