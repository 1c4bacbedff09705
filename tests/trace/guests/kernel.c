/* Makes each kind of region happen once, in a set order. Tests find lines by their comments. */
#include "asf.h"
#include "bare.h"

#define UNMAPPED ((volatile unsigned *)0x40000000)
/* Keeps a call from becoming a jump, which would leave no frame. */
#define KEEP_FRAME() __asm__ volatile("")

static volatile struct {
	unsigned left, right;
} ASF_OWN_LINE pairs[3];
static struct {
	unsigned word;
} ASF_OWN_LINE lines[40];
static volatile unsigned waiting ASF_OWN_LINE;

static void read_three_and_write_one(void *unused)
{
	(void)unused;
	asf_store(&lines[0].word, asf_load(&lines[0].word) + asf_load(&lines[1].word) +
					  asf_load(&lines[2].word));
}

static void await_defeat(void *unused)
{
	(void)unused;
	asf_store(&pairs[2].left, asf_load(&pairs[2].left) + 1);
	for (waiting = 1;;)
		;
}

static void write_right(void *unused)
{
	(void)unused;
	while (!waiting)
		;
	waiting = 0;
	pairs[2].right = 1; /* @false */
}

static void read_left(void *unused)
{
	(void)unused;
	while (!waiting)
		;
	waiting = pairs[2].left; /* @true */
}

static void overflow(void *unused)
{
	(void)unused;
	for (unsigned i = 0; i < COUNT(lines); i++)
		asf_load(&lines[i].word); /* @capacity */
}

static void give_up(void *unused)
{
	(void)unused;
	asf_abort(7); /* @abort */
}

static void fault(void *unused)
{
	(void)unused;
	asf_load(UNMAPPED); /* @far */
}

static void disobey(void *unused)
{
	(void)unused;
	__asm__ volatile("pause"); /* @disallowed */
}

static void carry_on(struct frame *frame)
{
	(void)frame;
}

__attribute__((noipa)) static void attempt(void (*body)(void *))
{
	asf_region(body, NULL); /* @attempt */
	KEEP_FRAME();
}

int main(void)
{
	for (unsigned i = 0; i < 100; i++)
		asf_region(read_three_and_write_one, NULL); /* @commit */
	start_on(1, write_right, NULL);
	asf_region(await_defeat, NULL); /* @first */
	wait_for(1);
	start_on(2, read_left, NULL);
	asf_region(await_defeat, NULL); /* @second */
	wait_for(2);

	set_handler(VECTOR_PF, carry_on);
	set_handler(VECTOR_GP, carry_on);
	map_page(UNMAPPED, 0, 0);
	attempt(overflow); /* @caller */
	attempt(give_up);
	attempt(fault);
	attempt(disobey);

	/* The test ends these. */
	while (!strcmp(boot.command_line, "busy"))
		asf_region(read_three_and_write_one, NULL);
	while (!strcmp(boot.command_line, "hang"))
		;
	return 0;
}
