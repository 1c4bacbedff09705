/*
 * False sharing, planted for `asfvm report` to find. Each thread keeps its own counts, yet the
 * threads abort each other, because all the counts are on one line. -DPADDED cures that, and
 * leaves the true sharing of `evictions`.
 *
 *   cc -O2 -g -pthread -I../../sdk/include cache.c -o cache
 *   asfvm run --cpus 4 --trace cache.trace ./cache
 *   asfvm report cache.trace --html cache.html
 */
#include <asf.h>
#include <pthread.h>
#include <stdio.h>

enum { THREADS = 4, LOOKUPS = 5000, SLOTS = 64, KEYS = 80 };

#ifdef PADDED
#define SPACING ASF_OWN_LINE
#else
#define SPACING
#endif

static struct counts {
	long hits, misses;
} SPACING counts[THREADS] ASF_OWN_LINE;

static struct {
	long total;
} ASF_OWN_LINE evictions;

/* Each thread has a cache of its own. */
struct cache {
	unsigned keys[SLOTS], key, number;
} ASF_OWN_LINE;

static void count_hit(void *argument)
{
	struct counts *own = &counts[((struct cache *)argument)->number];

	asf_store(&own->hits, asf_load(&own->hits) + 1);
}

static void count_miss(void *argument)
{
	struct cache *cache = argument;
	struct counts *own = &counts[cache->number];

	if (cache->keys[cache->key % SLOTS])
		asf_store(&evictions.total, asf_load(&evictions.total) + 1);
	asf_store(&own->misses, asf_load(&own->misses) + 1);
}

static void hit(struct cache *cache)
{
	while (asf_region(count_hit, cache))
		;
}

static void miss(struct cache *cache)
{
	while (asf_region(count_miss, cache))
		;
	cache->keys[cache->key % SLOTS] = cache->key;
}

static pthread_barrier_t start;

static void *look_up(void *argument)
{
	struct cache *cache = argument;
	unsigned random = cache->number;

	pthread_barrier_wait(&start);
	for (int i = 0; i < LOOKUPS; i++) {
		random = random * 1664525 + 1013904223;
		cache->key = 1 + (random >> 16) % KEYS;
		if (cache->keys[cache->key % SLOTS] == cache->key)
			hit(cache);
		else
			miss(cache);
	}
	return NULL;
}

int main(void)
{
	static struct cache caches[THREADS];
	pthread_t threads[THREADS];
	long hits = 0, misses = 0;

	pthread_barrier_init(&start, NULL, THREADS);
	for (int i = 0; i < THREADS; i++) {
		caches[i].number = i;
		if (pthread_create(&threads[i], NULL, look_up, &caches[i]))
			return 1;
	}
	for (int i = 0; i < THREADS; i++) {
		pthread_join(threads[i], NULL);
		hits += counts[i].hits;
		misses += counts[i].misses;
	}
	printf("%ld hits, %ld misses, %ld evictions\n", hits, misses, evictions.total);
	return hits + misses != THREADS * LOOKUPS;
}
