/*
 * Section V-B of the paper: puts blocks, picked at random, into a chained hash table until an
 * insertion first exceeds the capacity, and prints how many the table then holds.
 *
 * The command line is: BUCKETS BLOCKS SEEDS modulo|mixed
 */
#include "asf.h"
#include "bare.h"

struct node {
	uint32_t *block;
	struct node *next;
};

struct insertion {
	struct node **buckets, *node;
	uint32_t mask;
	bool mixed, inserted;
};

/* Above the kernel, whose memory is mapped one to one. */
#define HEAP 0x4000000ul

/* SplitMix64's finaliser. */
static uint64_t mix(uint64_t x)
{
	x = (x ^ x >> 30) * 0xbf58476d1ce4e5b9;
	x = (x ^ x >> 27) * 0x94d049bb133111eb;
	return x ^ x >> 31;
}

/* Every access to a block, a bucket or a chain is speculative. */
static void insert(void *argument)
{
	struct insertion *in = argument;
	uint32_t id = asf_load(in->node->block);
	struct node **bucket = &in->buckets[(in->mixed ? mix(id) : id) & in->mask];
	struct node *first = asf_load(bucket);

	in->inserted = false;
	for (struct node *node = first; node; node = asf_load(&node->next))
		if (asf_load(asf_load(&node->block)) == id)
			return;
	asf_prefetchw(in->node);
	asf_store(&in->node->next, first);
	asf_store(bucket, in->node);
	in->inserted = true;
}

static word fill(word buckets, word count, uint64_t seed, bool mixed)
{
	uint32_t *blocks = (uint32_t *)HEAP;
	struct insertion in ASF_OWN_LINE = {
		.buckets = (struct node **)(blocks + count), .mask = buckets - 1, .mixed = mixed
	};
	struct node *nodes = (struct node *)(in.buckets + buckets);

	memset(in.buckets, 0, buckets * sizeof(*in.buckets));
	in.node = nodes;
	for (uint64_t state = mix(seed);; in.node += in.inserted) {
		uint32_t id = mix(state += 0x9e3779b97f4a7c15) % count;
		unsigned status;

		if ((word)(in.node + 1) > boot.ram_end || (word)(in.node - nodes) == count)
			panic("out of memory or of blocks before any overflow");
		/* A block's ID is its index. Numbering only those that are picked saves time. */
		blocks[id] = id;
		in.node->block = &blocks[id];
		status = asf_region(insert, &in);
		if (ASF_STATUS_CODE(status) == ASF_CAPACITY)
			return in.node - nodes;
		if (status)
			panic("status %x", status);
	}
}

static word take_number(const char **text)
{
	word number = 0;

	for (; **text >= '0' && **text <= '9'; ++*text)
		number = number * 10 + (**text - '0');
	*text += **text == ' ';
	return number;
}

int main(void)
{
	const char *text = boot.command_line;
	word buckets = take_number(&text), blocks = take_number(&text), seeds = take_number(&text);
	bool mixed = !strcmp(text, "mixed");

	if (!buckets || buckets & (buckets - 1) || !blocks || (!mixed && strcmp(text, "modulo")))
		panic("expected BUCKETS BLOCKS SEEDS modulo|mixed, with a power of two of buckets");
	for (word seed = 1; seed <= seeds; seed++)
		print("%lu\n", fill(buckets, blocks, seed, mixed));
	return 0;
}
