/* A region waits until a plain store beats it, so a conflict is certain. */
#include <asf.h>

struct duel {
	volatile long *read, *written;
	volatile int waiting;
} ASF_OWN_LINE;

static inline void await_defeat(void *argument)
{
	struct duel *duel = (struct duel *)argument;

	(void)asf_load(duel->read);
	for (duel->waiting = 1;;)
		;
}

/* An interrupt may have ended the region meanwhile, so this goes on until it has lost. */
static inline void *attack(void *argument)
{
	struct duel *duel = (struct duel *)argument;

	while (duel->waiting != 2)
		if (duel->waiting)
			*duel->written = 1; /* @attack */
	return 0;
}
