/* Plays the part of Linux, or of one of its modules. */
#include "duel.h"

static long NAME[8] ASF_OWN_LINE;

void lose(struct duel *duel)
{
	duel->read = &NAME[1];
	duel->written = &NAME[2];
	asf_region(await_defeat, duel); /* @resident */
	duel->waiting = 2;
}
