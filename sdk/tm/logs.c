/* The undo log, for stores that no hardware takes back, and the calls that wait for the outcome. */
#include "runtime.h"

#include <stdlib.h>

/* It follows the old bytes, so that the log can be read backwards. */
struct undo {
	uintptr_t address;
	size_t size;
};

struct action {
	enum when when;
	void (*call)(void *);
	void *argument;
};

static size_t padded(size_t size)
{
	return (size + 7) & ~(size_t)7;
}

/* Returns the end of the log, with `size` bytes free there. */
void *asf_tm_make_room(struct log *log, size_t size)
{
	if (log->size - log->used < size) {
		size_t wanted = (log->size * 2 + size + ASF_LINE_SIZE - 1) & -ASF_LINE_SIZE;
		char *larger;

		need_serial(ASF_TM_SOFTWARE);
		/* Whole lines, since regions write to it with plain stores. */
		larger = aligned_alloc(ASF_LINE_SIZE, wanted);
		if (!larger)
			asf_tm_die("out of memory for a transaction's log");
		copy(larger, log->base, log->used);
		free(log->base);
		log->base = larger;
		log->size = wanted;
	}
	return log->base + log->used;
}

static void append(struct log *log, size_t size)
{
	in_order();
	__atomic_store_n(&log->used, log->used + size, __ATOMIC_RELAXED);
	in_order();
}

static bool can_roll_back(void)
{
	return self.mode == HARDWARE || self.levels.used;
}

void asf_tm_log(const void *address, size_t size)
{
	uintptr_t start = (uintptr_t)address;
	char *entry;

	if (!can_roll_back() || (start >= (uintptr_t)__builtin_frame_address(0) && start < self.live_stack))
		return;
	entry = asf_tm_make_room(&self.undo, padded(size) + sizeof(struct undo));
	copy(entry, address, size);
	*(struct undo *)(entry + padded(size)) = (struct undo){ start, size };
	append(&self.undo, padded(size) + sizeof(struct undo));
}

/* Steps back over the entry that ends at *offset. */
static struct undo *previous_undo(size_t *offset)
{
	struct undo *undo = (struct undo *)(self.undo.base + *offset) - 1;

	*offset -= sizeof(*undo) + padded(undo->size);
	return undo;
}

void asf_tm_defer(enum when when, void (*call)(void *), void *argument)
{
	struct action *action;

	if (when == ON_ROLLBACK && !can_roll_back())
		return;
	action = asf_tm_make_room(&self.actions, sizeof(*action));
	*action = (struct action){ when, call, argument };
	append(&self.actions, sizeof(*action));
}

void asf_tm_roll_back(uintptr_t live_stack, size_t undo_used, size_t actions_used)
{
	for (size_t offset = self.undo.used; offset > undo_used;) {
		const struct undo *undo = previous_undo(&offset);
		/* What a nested transaction logged there may now be this very function's frame. */
		bool dead = undo->address >= self.deepest && undo->address < live_stack;

		if (undo->address && !dead)
			copy((void *)undo->address, self.undo.base + offset, undo->size);
	}
	__atomic_store_n(&self.undo.used, undo_used, __ATOMIC_RELEASE);

	while (self.actions.used > actions_used) {
		struct action action;

		self.actions.used -= sizeof(action);
		action = *(struct action *)(self.actions.base + self.actions.used);
		if (action.when == ON_ROLLBACK)
			action.call(action.argument);
	}
}

void asf_tm_run_commit_actions(void)
{
	/* An action may run transactions of its own. */
	struct log log = self.actions;
	const struct action *action = (const struct action *)log.base;

	self.actions = (struct log){ 0 };
	for (; log.used; log.used -= sizeof(*action), action++) {
		if (action->when == ON_COMMIT)
			action->call(action->argument);
	}
	if (self.actions.base)
		free(self.actions.base);
	self.actions = log;
}

void _ITM_addUserCommitAction(void (*action)(void *), uint64_t id, void *argument)
{
	(void)id;
	asf_tm_defer(ON_COMMIT, action, argument);
}

void _ITM_addUserUndoAction(void (*action)(void *), void *argument)
{
	/* A region could end between a deed and the call that registers its undoing. */
	need_serial(ASF_TM_SOFTWARE);
	asf_tm_defer(ON_ROLLBACK, action, argument);
}

/* After this, a cancel leaves the range as it is. */
void _ITM_dropReferences(void *start, size_t size)
{
	need_serial(ASF_TM_SOFTWARE);
	for (size_t offset = self.undo.used; offset;) {
		struct undo *undo = previous_undo(&offset);

		if (undo->address >= (uintptr_t)start && undo->address + undo->size <= (uintptr_t)start + size)
			undo->address = 0;
	}
}
