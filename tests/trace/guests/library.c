#include "duel.h"

static long in_library[8] ASF_OWN_LINE;

long *library_data(void)
{
	return in_library;
}

void lose_in_library(struct duel *duel)
{
	while (ASF_STATUS_CODE(asf_region(await_defeat, duel)) != ASF_CONTENTION) /* @library */
		;
	duel->waiting = 2;
}
