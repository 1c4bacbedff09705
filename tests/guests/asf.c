/* ASF in a Linux process, on four threads. Usage: asf ROUNDS */
#define _GNU_SOURCE
#include <stdbool.h>
#include <sys/mman.h>

#include "check.h"
#include "fifo.h"
#include "workers.h"

enum { THREADS = 4, NODES = 8, MIN_CONFLICTS = 20 };

struct word {
	volatile unsigned long value;
} ASF_OWN_LINE;

static unsigned rounds;
static unsigned conflicts_before;

/* A test proves nothing without conflicts, so it goes on until it has had some. */
static bool more_rounds(unsigned done)
{
	return done < rounds || contention_aborts - conflicts_before < MIN_CONFLICTS;
}

static void contend(void (*work)(struct worker *))
{
	conflicts_before = contention_aborts;
	run_workers(THREADS, work);
}

/* 7.1.1 */

static struct word first, second;
static atomic_ulong swaps;

struct dcas {
	unsigned long old_first, old_second;
	bool swapped;
};

static void dcas_body(void *argument)
{
	struct dcas *dcas = argument;
	unsigned long a = asf_load(&first.value), b = asf_load(&second.value);

	dcas->swapped = a == dcas->old_first && b == dcas->old_second;
	if (dcas->swapped) {
		asf_store(&first.value, a + 1);
		asf_store(&second.value, b + 3);
	}
}

static void dcas_work(struct worker *worker)
{
	unsigned done = 0;

	while (more_rounds(done)) {
		struct dcas dcas = { .old_first = first.value, .old_second = second.value };

		atomically(worker, dcas_body, &dcas);
		CHECK(!dcas.swapped || dcas.old_second == 3 * dcas.old_first);
		done += dcas.swapped;
	}
	swaps += done;
}

static void dcas(void)
{
	contend(dcas_work);
	CHECK(first.value == swaps && second.value == 3 * swaps);
}

/* 7.2.1. So few nodes come back so often that a plain CAS would meet the A-B-A problem. */

static struct node nodes[NODES];
static struct fifo stack;
static atomic_uint holders[NODES], pops;

static void push(void *argument)
{
	struct node *node = argument;

	node->next = asf_load(&stack.head);
	asf_store(&stack.head, node);
}

static void pop(void *argument)
{
	struct node *node = *(struct node **)argument = asf_load(&stack.head);

	if (node)
		asf_store(&stack.head, node->next);
}

static void lifo_work(struct worker *worker)
{
	for (unsigned done = 0; more_rounds(done); done++) {
		struct node *held[NODES / THREADS];

		for (unsigned i = 0; i < NODES / THREADS; i++) {
			atomically(worker, pop, &held[i]);
			CHECK(held[i] && holders[held[i] - nodes]++ == 0);
			held[i]->value++;
			pops++;
		}
		for (unsigned i = 0; i < NODES / THREADS; i++) {
			holders[held[i] - nodes]--;
			atomically(worker, push, held[i]);
		}
	}
}

/* Checks that the lists hold each of `nodes` once, and returns the sum of their values. */
static unsigned sum_of_all_nodes(const struct fifo *lists, unsigned count)
{
	unsigned seen = 0, sum = 0;

	for (unsigned i = 0; i < count; i++) {
		for (struct node *node = lists[i].head; node; node = node->next) {
			CHECK(!(seen & 1u << (node - nodes)));
			seen |= 1u << (node - nodes);
			sum += node->value;
		}
	}
	CHECK(seen == (1u << NODES) - 1);
	return sum;
}

static void lifo(void)
{
	for (unsigned i = 0; i < NODES; i++) {
		nodes[i].next = stack.head;
		stack.head = &nodes[i];
	}
	contend(lifo_work);
	CHECK(sum_of_all_nodes(&stack, 1) == pops);
}

/* 7.2.2. An item is its producer's index and a serial number. */

static struct fifo queue;
static atomic_uint items_out, items_in;
static atomic_ullong hash_out, hash_in;

static unsigned long long hash(unsigned item)
{
	unsigned long long mixed = (item + 1ull) * 0x9e3779b97f4a7c15ull;

	return mixed ^ mixed >> 29;
}

static void fifo_work(struct worker *worker)
{
	struct transfer transfer = { &queue, &queue, &nodes[worker->index] };
	unsigned next_from[THREADS] = { 0 };

	for (unsigned done = 0; more_rounds(done); done++) {
		unsigned item = transfer.node->value = done * THREADS + worker->index;

		atomically(worker, fifo_enqueue, &transfer);
		items_in++;
		hash_in += hash(item);

		/* Every thread adds before it takes, so the queue cannot be empty. */
		atomically(worker, fifo_dequeue, &transfer);
		CHECK(transfer.node);
		item = transfer.node->value;
		CHECK(item / THREADS >= next_from[item % THREADS]);
		next_from[item % THREADS] = item / THREADS + 1;
		items_out++;
		hash_out += hash(item);
	}
}

static void fifo(void)
{
	contend(fifo_work);
	CHECK(!queue.head && !queue.tail);
	CHECK(items_out == items_in && hash_out == hash_in);
}

/* 7.2.3 */

static struct fifo pair[2];
static atomic_uint moves;

static void move_and_count(void *argument)
{
	struct transfer *transfer = argument;

	fifo_move(transfer);
	if (transfer->node)
		asf_store(&transfer->node->value, transfer->node->value + 1);
}

static void count_queued(void *argument)
{
	unsigned count = 0;

	for (unsigned i = 0; i < 2; i++) {
		for (struct node *node = asf_load(&pair[i].head); node; node = asf_load(&node->next))
			count++;
	}
	*(unsigned *)argument = count;
}

static void composition_work(struct worker *worker)
{
	for (unsigned done = 0; more_rounds(done); done++) {
		unsigned side = next_random(worker) >> 8 & 1, queued;
		struct transfer transfer = { .from = &pair[side], .to = &pair[!side] };

		atomically(worker, move_and_count, &transfer);
		moves += transfer.node != NULL;
		/* If the inner COMMIT published anything, a node would be seen in neither queue. */
		if (done % 4 == 0) {
			atomically(worker, count_queued, &queued);
			CHECK(queued == NODES);
		}
	}
}

static void composition(void)
{
	for (unsigned i = 0; i < NODES; i++) {
		struct transfer transfer = { .to = &pair[i % 2], .node = &nodes[i] };

		nodes[i].value = 0;
		while (try_region(fifo_enqueue, &transfer))
			;
	}
	contend(composition_work);
	CHECK(moves > 0 && sum_of_all_nodes(pair, 2) == moves);
}

/* 6.2: strong isolation. Only even values are ever committed. */

static struct word watched, writer_done;

static void write_through_odd_value(void *give_up)
{
	unsigned long value = asf_load(&watched.value);

	asf_store(&watched.value, value + 1);
	spin(20);
	if (give_up)
		asf_abort(0xbeef);
	asf_store(&watched.value, value + 2);
}

static void isolation_work(struct worker *worker)
{
	unsigned long done = 0, last = 0;

	if (worker->index == 0) {
		for (; more_rounds(done); done++) {
			unsigned status = try_region(write_through_odd_value, worker);

			CHECK(status == (0xbeef0000 | ASF_ABORT) || status == ASF_CONTENTION ||
			      status == ASF_FAR);
			atomically(worker, write_through_odd_value, NULL);
		}
		CHECK(watched.value == 2 * done);
		writer_done.value = true;
	}
	while (!writer_done.value) {
		unsigned long value = watched.value;

		CHECK(value % 2 == 0 && value >= last);
		last = value;
		/* Each load aborts the writer, which needs gaps to get through. */
		spin(next_random(worker) % 512);
	}
}

static void plain_loads_see_only_committed_values(void)
{
	contend(isolation_work);
}

/* 6.2.1, "write operation". The region waits inside for its abort. */

static struct word target, beside, requests, answers;

static void wait_for_abort(__attribute__((unused)) void *argument)
{
	/* The line is only read, so nothing short of a write may abort the region. */
	asf_prefetch(&target);
	asf_store(&beside.value, asf_load(&beside.value) + 1);
	requests.value++;
	for (;;)
		;
}

static void locked_write_work(struct worker *worker)
{
	if (worker->index == 0) {
		for (unsigned conflicts = 0; conflicts < MIN_CONFLICTS;) {
			unsigned status = try_region(wait_for_abort, NULL);

			CHECK(status == ASF_CONTENTION || status == ASF_FAR);
			conflicts += status == ASF_CONTENTION;
			while (answers.value != requests.value)
				;
			CHECK(target.value == answers.value && beside.value == 0);
		}
		requests.value = -1;
		return;
	}
	for (unsigned long request; (request = requests.value) != -1ul;) {
		if (request != answers.value) {
			__atomic_fetch_add(&target.value, 1, __ATOMIC_SEQ_CST);
			answers.value = request;
		}
	}
}

static void locked_write_aborts_a_region(void)
{
	run_workers(2, locked_write_work);
}

/* 6.4.1 */

static void never_end(__attribute__((unused)) void *argument)
{
	for (;;)
		;
}

static void interrupt_ends_an_endless_region(void)
{
	CHECK(try_region(never_end, NULL) == ASF_FAR);
}

/* 6.4.1.1 and 6.4.1.3 */

static mcontext_t fault_context;
static void *volatile fault_address;

static void on_fault(__attribute__((unused)) int signal, siginfo_t *info, void *context)
{
	fault_context = ((ucontext_t *)context)->uc_mcontext;
	fault_address = info->si_addr;
}

static void sigsegv_in_a_region_is_imprecise(void)
{
	char *forbidden = mmap(NULL, 4096, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	static struct word undone = { 7 };
	unsigned long status, checkpoint_ip, checkpoint_sp;

	handle_once(SIGSEGV, on_fault);
	/* An interrupt may abort the region before it gets to the fault. */
	do {
		__asm__ volatile("mov $1f, %[ip]\n\t"
				 "mov " SP ", %[sp]\n\t"
				 ASF_SPECULATE
				 "1: jnz 2f\n\t"
				 "sub $256, " SP "\n\t"
				 ASF_LOCK "prefetchw %[undone]\n\t"
				 ASF_LOCK "movb $9, %[undone]\n\t"
				 "movb $0, 24(%[forbidden])\n\t"
				 "add $256, " SP "\n\t"
				 ASF_COMMIT
				 "2:"
				 : "=&a"(status), [ip] "=&r"(checkpoint_ip), [sp] "=&r"(checkpoint_sp),
				   [undone] "+m"(undone)
				 : [forbidden] "r"(forbidden)
				 : "memory", "cc");
		CHECK(status == ASF_FAR);
	} while (!fault_address);
	CHECK(fault_address == forbidden + 24);
	CHECK((unsigned long)fault_context.gregs[REG_IP] == checkpoint_ip);
	CHECK((unsigned long)fault_context.gregs[REG_SP] == checkpoint_sp);
	CHECK(fault_context.gregs[REG_AX] == ASF_FAR);
	CHECK(fault_context.gregs[REG_EFL] & ASF_IMPRECISE);
	CHECK(undone.value == 7);
}

int main(int argc, char **argv)
{
	CHECK(argc == 2 && (rounds = atoi(argv[1])) > 0);
	CHECK(asf_capacity() >= NODES + 2 && sysconf(_SC_NPROCESSORS_ONLN) >= THREADS);
	RUN(dcas);
	RUN(lifo);
	RUN(fifo);
	RUN(composition);
	RUN(plain_loads_see_only_committed_values);
	RUN(locked_write_aborts_a_region);
	RUN(interrupt_ends_an_endless_region);
	RUN(sigsegv_in_a_region_is_imprecise);
	printf("contention %u\n", contention_aborts);
	return 0;
}
