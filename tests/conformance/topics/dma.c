/* A device's accesses contend with regions (6.2). The device is the machine's source of entropy. */
#include "asf.h"
#include "claim.h"

#define VIRTIO(offset) (*(volatile uint32_t *)(0xfeb00000ul + (offset)))
#define ENTRIES 4
#define FOR_WRITING 2

static struct {
	uint64_t address;
	uint32_t length;
	uint16_t flags, next;
} descriptor[ENTRIES] ASF_OWN_LINE;
static volatile struct {
	uint16_t flags, index;
	uint32_t ring[2 * ENTRIES];
} ASF_OWN_LINE available, used;
static volatile struct {
	unsigned guarded, random[4];
} ASF_OWN_LINE line, elsewhere;
static volatile struct {
	unsigned value;
} ASF_OWN_LINE waiting, served, status;

void prepare(void)
{
	/* A reset, VIRTIO_F_VERSION_1, and one queue. */
	const uint32_t writes[][2] = {
		{ 0x70, 0 }, { 0x70, 3 }, { 0x24, 1 }, { 0x20, 1 }, { 0x70, 11 }, { 0x38, ENTRIES },
		{ 0x80, (word)descriptor }, { 0x90, (word)&available }, { 0xa0, (word)&used },
		{ 0x44, 1 }, { 0x70, 15 },
	};

	available.index = used.index = line.guarded = line.random[0] = line.random[1] = 0;
	for (unsigned i = 0; i < sizeof(writes) / sizeof(*writes); i++)
		VIRTIO(writes[i][0]) = writes[i][1];
}

static void fill(void *buffer)
{
	descriptor[0].address = (word)buffer;
	descriptor[0].length = sizeof(line.random);
	descriptor[0].flags = FOR_WRITING;
	__asm__ volatile("" ::: "memory");
	available.index++;
	VIRTIO(0x50) = 0;
}

static void store_and_fill(void *buffer)
{
	asf_store(&line.guarded, asf_load(&line.guarded) + 1);
	fill(buffer);
	served.value = 1;
}

CLAIM_IN(ONCE, spares_other_lines)
{
	EXPECT(asf_region(store_and_fill, (void *)elsewhere.random), 0);
	EXPECT(line.guarded, 1);
	EXPECT(used.index, 1);
}

/* The device's bytes outlast the rollback, and the region runs no further instruction. */
CLAIM_IN(ONCE, aborts_the_region_that_asked)
{
	served.value = 0;
	EXPECT(asf_region(store_and_fill, (void *)line.random), ASF_CONTENTION);
	EXPECT(line.guarded | served.value, 0);
	EXPECT((line.random[0] | line.random[1]) != 0, true);
}

static void read_and_wait(void *unused)
{
	(void)unused;
	asf_load(&line.guarded);
	for (waiting.value = 1; !served.value;)
		continue;
}

static void reader(void *unused)
{
	status.value = asf_region(read_and_wait, unused);
}

CLAIM_IN(ONCE, aborts_another_cpus_region)
{
	served.value = waiting.value = 0;
	start_on(1, reader, NULL);
	while (!waiting.value)
		continue;
	fill((void *)line.random);
	served.value = 1;
	wait_for(1);
	EXPECT(status.value, ASF_CONTENTION);
}
