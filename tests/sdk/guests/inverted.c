/* SPECULATE_INV, which needs --asf-isa 2010. */
#include <asf.h>

#include "claim.h"

static volatile long plain ASF_OWN_LINE, locked ASF_OWN_LINE;

static void store_both(void *give_up)
{
	plain = 1;
	asf_store(&locked, 1);
	if (give_up)
		asf_abort(0);
}

static void only_plain_stores_are_speculative(void)
{
	while (asf_region_inverted(store_both, "") != ASF_ABORT)
		;
	CHECK(!plain && locked);
	while (asf_region_inverted(store_both, NULL))
		;
	CHECK(plain);
}

int main(void)
{
	CLAIM(only_plain_stores_are_speculative);
}
