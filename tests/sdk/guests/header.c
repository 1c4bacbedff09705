/*
 * asf.h, as C and as C++. Run it with an abort injected at each boundary in turn: every claim
 * repeats its region until that gets through, and checks what each abort has left.
 */
#include <asf.h>
#include <stdint.h>
#include <string.h>

#include "claim.h"

/* That of llb-16. */
enum { CAPACITY = 16 };

#define OPAQUE(value) __extension__({ __typeof__(value) v_ = (value); __asm__ volatile("" : "+m"(v_)); v_; })

typedef void body_function(void *);
typedef long long pair __attribute__((vector_size(16)));

#ifdef __cplusplus
extern "C" {
#endif
body_function disturb;
unsigned naive_region(body_function *, void *);
int watch(unsigned (*region)(body_function *, void *), body_function *body);
#ifdef __cplusplus
}
#endif

static struct line {
	volatile long word;
} ASF_OWN_LINE lines[40];

static int is_transient(unsigned status)
{
	return status && !(status & ASF_HARD_ERROR) && ASF_STATUS_CODE(status) != ASF_ABORT;
}

/* asf_atomic without the waiting. */
static unsigned persist(body_function *body, void *argument)
{
	unsigned status;

	while (is_transient(status = asf_region(body, argument)))
		;
	return status;
}

static void the_abi_survives_every_abort(void)
{
	/* The call, `disturb` and the boundary before COMMIT. */
	const unsigned boundaries = 17 + 3 * (sizeof(long) == 8 ? 6 : 4) + 1;
	unsigned aborts = 0;
	int status;

	while ((status = watch(asf_region, disturb))) {
		CHECK(status != -1);
		aborts += status == ASF_CONTENTION;
	}
	CHECK(aborts >= boundaries - 1);
}

/* So the claim above can fail. */
static void it_does_not_survive_a_bare_speculate(void)
{
	int status, broken = 0;

	while ((status = watch(naive_region, disturb)))
		broken += status == -1;
	CHECK(broken > 10);
}

#define TWELVE(each) each(0) each(1) each(2) each(3) each(4) each(5) each(6) each(7) each(8) each(9) each(10) each(11)
#define DECLARE(n) unsigned long i##n = OPAQUE(seed + n); double d##n = OPAQUE(seed + 0.5 * n);
#define STIR(n) i##n = i##n * 3 + sum; d##n += d##n; sum += i##n;
#define GATHER(n) sum += i##n + (long)d##n;

/* More live values than registers, and x87 code that changes the rounding mode. */
static inline unsigned long churn(unsigned long seed)
{
	unsigned long sum = 0;
	long double wide = OPAQUE(seed + 0.75L);

	TWELVE(DECLARE) TWELVE(STIR) TWELVE(GATHER)
	return sum + (long)(wide * 3);
}

static void churn_in_region(void *result)
{
	long seed = asf_load(&lines[0].word);

	asf_store(&lines[0].word, seed + 1);
	*(unsigned long *)result = churn(seed);
}

/* The same pressure across the call, in a frame of variable size. */
static unsigned long around(int use_region, unsigned long seed)
{
	unsigned long sum = 0, *result = (unsigned long *)__builtin_alloca(OPAQUE(sizeof(sum)));
	pair vector = { OPAQUE((long long)seed), 2 };
	long double wide = OPAQUE(seed + 0.25L);

	TWELVE(DECLARE) TWELVE(STIR)
	lines[0].word = seed;
	if (use_region) {
		while (asf_region(churn_in_region, result))
			CHECK(lines[0].word == (long)seed);
		CHECK(lines[0].word == (long)seed + 1);
	} else {
		*result = churn(seed);
	}
	vector += vector;
	TWELVE(GATHER)
	return sum + *result + vector[0] + vector[1] + (long)(wide / 3 * 1000);
}

static void the_callers_variables_survive_every_abort(void)
{
	CHECK(around(OPAQUE(1), 7) == around(OPAQUE(0), 7));
}

static struct shapes {
	pair aligned;
	uint8_t byte;
	int16_t half;
	uint32_t word;
	const char *pointer;
	float single;
	double twice;
} ASF_OWN_LINE shapes;

static void step_shapes(void *argument)
{
	const struct shapes *from = (const struct shapes *)argument;

	asf_store(&shapes.byte, asf_load(&from->byte) + 1);
	asf_store(&shapes.half, asf_load(&from->half) - 2);
	asf_store(&shapes.word, asf_load(&from->word) + 0x30000);
	asf_store(&shapes.pointer, asf_load(&from->pointer) + 4);
	asf_store_xmm(movd, &shapes.single, asf_load_xmm(movd, &from->single) + 5);
	asf_store_xmm(movq, &shapes.twice, asf_load_xmm(movq, &from->twice) + 6);
	asf_store_xmm(movdqa, &shapes.aligned, asf_load_xmm(movdqu, &from->aligned) + 7);
	asf_store_xmm(movdqu, &shapes.aligned, asf_load_xmm(movdqa, &from->aligned) + 1);
}

static void every_width_moves_at_the_commit(void)
{
	struct shapes before;

	shapes.pointer = "0123456";
	memcpy(&before, &shapes, sizeof(before));
	while (asf_region(step_shapes, &shapes))
		CHECK(!memcmp(&before, &shapes, sizeof(before)));
	CHECK(shapes.byte == 1 && shapes.half == -2 && shapes.word == 0x30000 && *shapes.pointer == '4');
	CHECK(shapes.single == 5 && shapes.twice == 6 && shapes.aligned[0] == 8 && shapes.aligned[1] == 8);
}

static void give_up(void *unused)
{
	(void)unused;
	asf_prefetchw(&lines[1]);
	asf_store(&lines[1].word, 1);
	asf_abort(0xbeef);
}

static void nest(void *unused)
{
	asf_atomic(give_up, unused);
}

static void the_status_decodes(void)
{
	unsigned status = asf_atomic(nest, NULL);

	CHECK(ASF_STATUS_CODE(status) == ASF_ABORT && !strcmp(asf_status_name(status), "abort"));
	CHECK(ASF_SOFTWARE_CODE(status) == 0xbeef && ASF_NEST_LEVEL(status) == 1 && !lines[1].word);
}

/* One line too many, unless the first is released. */
static void overflow(void *release)
{
	for (int i = 0; i <= CAPACITY; i++) {
		asf_prefetch(&lines[i]);
		if (release && i == 0)
			asf_release(&lines[0]);
	}
}

static void release_makes_room(void)
{
	CHECK(asf_capacity() == CAPACITY);
	CHECK(asf_atomic(overflow, NULL) == (ASF_HARD_ERROR | ASF_CAPACITY));
	CHECK(persist(overflow, lines) == 0);
}

static void swaps_are_all_or_nothing(void)
{
	/* These share a line with the stack's other traffic. */
	asf_word a = 1, b = 2;
	struct asf_swap swaps[CAPACITY + 1];

	CHECK(!asf_dcas(&a, 0, 3, &b, 2, 4) && !asf_dcas(&a, 1, 3, &b, 0, 4) && a == 1 && b == 2);
	CHECK(asf_dcas(&a, 1, 3, &b, 2, 4) == 1 && a == 3 && b == 4);
	for (int i = 0; i <= CAPACITY; i++) {
		struct asf_swap swap = { &lines[10 + i].word, 0, (asf_word)i + 1 };

		swaps[i] = swap;
	}
	CHECK(asf_mcas(swaps, 0) == 1 && asf_mcas(swaps, CAPACITY + 1) == -1 && !lines[10].word);
	CHECK(asf_mcas(swaps + 1, 4) == 1 && lines[11].word == 2 && lines[14].word == 5);
	CHECK(asf_mcas(swaps, 2) == 0 && !lines[10].word);
}

static struct asf_spinlock lock;

static void count_lines(void *count, int speculative)
{
	for (int i = 0; i < *(int *)count; i++)
		asf_write(speculative, &lines[20 + i].word, asf_read(speculative, &lines[20 + i].word) + 1);
	if (lock.held == (unsigned)speculative)
		__builtin_trap();
}

static void watch_lock(void *unused)
{
	(void)unused;
	asf_spin_watch(&lock);
}

static void elision_runs_a_section_once(void)
{
	int count = 1;
	long calls = 1;

	while (!asf_elide(&lock, count_lines, &count))
		CHECK(lines[20].word == calls++);
	CHECK(lines[20].word == calls);
	count = CAPACITY;
	CHECK(!asf_elide(&lock, count_lines, &count) && lines[20 + 3].word == 1 && !lock.held);
	asf_spin_lock(&lock);
	CHECK(ASF_SOFTWARE_CODE(persist(watch_lock, NULL)) == ASF_LOCK_BUSY);
	asf_spin_unlock(&lock);
}

#ifdef __cplusplus
static void lambdas_are_bodies(void)
{
	volatile long *word = &lines[39].word;
	long seen = 0, calls = 0;

	while (asf_region([=] { asf_store(word, asf_load(word) + 1); }))
		CHECK(*word == 0);
	CHECK(asf_atomic([&] { asf_store(word, (seen = asf_load(word)) + 1); }) == 0 && seen == 1);
	do
		calls++;
	while (!asf_elide(&lock, [&](bool in_region) { asf_write(in_region, word, asf_read(in_region, word) + 1); }));
	CHECK(*word == 2 + calls);
	while (asf_region([&] { seen = asf_load(asf_load(&shapes.pointer)); }))
		;
	CHECK(seen == '4');
}
#endif

int main(void)
{
	/* A page fault would only add to the aborts. */
	memset((void *)lines, 0, sizeof(lines));
	CLAIM(the_abi_survives_every_abort);
	CLAIM(it_does_not_survive_a_bare_speculate);
	CLAIM(the_callers_variables_survive_every_abort);
	CLAIM(every_width_moves_at_the_commit);
	CLAIM(the_status_decodes);
	CLAIM(release_makes_room);
	CLAIM(swaps_are_all_or_nothing);
	CLAIM(elision_runs_a_section_once);
#ifdef __cplusplus
	CLAIM(lambdas_are_bodies);
#endif
}
