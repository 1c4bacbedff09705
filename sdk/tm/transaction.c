/* Beginning, committing, cancelling and retrying. */
#include "runtime.h"

#include <stdio.h>
#include <stdlib.h>

/* What the compiler says of a transaction. */
enum {
	HAS_INSTRUMENTED = 0x01,
	HAS_UNINSTRUMENTED = 0x02,
	NEVER_CANCELS = 0x08,
	NEVER_IRREVOCABLE = 0x20,
	ALWAYS_IRREVOCABLE = 0x40,
};
/* What _ITM_beginTransaction tells it to do. */
enum {
	RUN_INSTRUMENTED = 0x01,
	RUN_UNINSTRUMENTED = 0x02,
	SAVE_VARIABLES = 0x04,
	RESTORE_VARIABLES = 0x08,
	SKIP = 0x10,
};
/* In the reason for a cancel. */
enum { OUTER = 0x10 };
enum { ABI_VERSION = 90 };
enum { MAX_CONTENTION_ABORTS = 16, MAX_FAR_ABORTS = 8 };

__thread struct thread asf_tm_self;

void asf_tm_die(const char *message)
{
	need_serial(ASF_TM_SOFTWARE);
	fprintf(stderr, "libasf-tm: %s\n", message);
	abort();
}

static bool needs_irrevocable(unsigned properties)
{
	return properties & ALWAYS_IRREVOCABLE || !(properties & HAS_INSTRUMENTED);
}

static unsigned hardware_code(unsigned properties)
{
	const unsigned safe = HAS_UNINSTRUMENTED | NEVER_IRREVOCABLE;

	return asf_tm_settings.uninstrumented && (properties & safe) == safe ? RUN_UNINSTRUMENTED :
									       RUN_INSTRUMENTED;
}

static struct level *innermost_level(void)
{
	return self.levels.used ? (struct level *)(self.levels.base + self.levels.used) - 1 : NULL;
}

static void keep_levels_below(struct level *end)
{
	self.levels.used = (char *)end - self.levels.base;
	if (self.levels.used)
		self.live_stack = end[-1].checkpoint.rsp;
}

/* Serial code needs barriers only while a cancel could ask for its stores back. */
static unsigned begin_serial_level(unsigned properties, const struct checkpoint *checkpoint)
{
	if (!(properties & NEVER_CANCELS) && properties & HAS_INSTRUMENTED) {
		struct level *level = asf_tm_make_room(&self.levels, sizeof(*level));

		*level = (struct level){ *checkpoint, self.depth, self.undo.used, self.actions.used };
		keep_levels_below(level + 1);
		if (checkpoint->rsp < self.deepest)
			self.deepest = checkpoint->rsp;
	}
	if (properties & HAS_INSTRUMENTED && (self.levels.used || !(properties & HAS_UNINSTRUMENTED)))
		return RUN_INSTRUMENTED;
	return RUN_UNINSTRUMENTED;
}

static unsigned start_serial(enum asf_tm_reason reason)
{
	asf_tm_lock();
	asf_tm_exclude_others();
	self.counts.serial[reason]++;
	self.mode = SERIAL;
	self.depth = 1;
	return begin_serial_level(self.properties, &self.checkpoint);
}

static unsigned start_hardware(void)
{
	asf_tm_wait_for_unlock();
	self.mode = HARDWARE;
	self.depth = 1;
	return TRY_HARDWARE | hardware_code(self.properties);
}

static void finish_serial(void)
{
	self.mode = OUTSIDE;
	self.undo.used = 0;
	asf_tm_unlock();
}

__attribute__((visibility("hidden"))) unsigned asf_tm_begin(unsigned properties,
							    const struct checkpoint *checkpoint)
{
	if (self.mode != OUTSIDE) {
		if (needs_irrevocable(properties))
			need_serial(ASF_TM_IRREVOCABLE);
		self.depth++;
		return SAVE_VARIABLES | (self.mode == HARDWARE ?
						 hardware_code(properties) :
						 begin_serial_level(properties, checkpoint));
	}
	if (!self.enrolled)
		asf_tm_enrol();
	self.id++;
	self.properties = properties;
	self.checkpoint = *checkpoint;
	self.live_stack = self.deepest = checkpoint->rsp;
	self.contention_aborts = self.far_aborts = self.backoff.limit = 0;
	if (needs_irrevocable(properties))
		return SAVE_VARIABLES | start_serial(ASF_TM_IRREVOCABLE);
	return SAVE_VARIABLES |
	       (asf_tm_settings.hardware ? start_hardware() : start_serial(ASF_TM_SOFTWARE));
}

/* Decides how a transaction goes on after its region has aborted. */
static unsigned restart(unsigned status)
{
	unsigned code = ASF_SOFTWARE_CODE(status);

	switch (ASF_STATUS_CODE(status)) {
	case ASF_CAPACITY:
		return start_serial(ASF_TM_CAPACITY);
	case ASF_DISALLOWED_OP:
		return start_serial(ASF_TM_DISALLOWED);
	case ASF_FAR:
		if (self.faulted || status & ASF_HARD_ERROR)
			return start_serial(ASF_TM_FAULT);
		return ++self.far_aborts < MAX_FAR_ABORTS ? start_hardware() : start_serial(ASF_TM_FAR);
	case ASF_ABORT:
		if (code == ABORT_CANCEL) {
			self.counts.hardware++;
			return SKIP;
		}
		if (code - ABORT_SERIAL < ASF_TM_REASONS)
			return start_serial(code - ABORT_SERIAL);
		if (code != ABORT_BUSY)
			return asf_tm_add_spares(code) ? start_hardware() : start_serial(ASF_TM_SOFTWARE);
	}
	if (status & ASF_HARD_ERROR || ++self.contention_aborts >= MAX_CONTENTION_ABORTS)
		return start_serial(ASF_TM_CONTENTION);
	asf_back_off(&self.backoff);
	return start_hardware();
}

__attribute__((visibility("hidden"), noreturn)) void asf_tm_aborted(unsigned status)
{
	self.mode = OUTSIDE;
	self.spares_taken = 0;
	asf_tm_roll_back(self.checkpoint.rsp, 0, 0);
	asf_tm_resume(&self.checkpoint, RESTORE_VARIABLES | restart(status));
}

void _ITM_commitTransaction(void)
{
	if (self.mode == HARDWARE) {
		if (--self.depth)
			return;
		__asm__ volatile(ASF_COMMIT : : : "rax", "memory", "cc");
		self.mode = OUTSIDE;
		self.undo.used = 0;
		self.counts.hardware++;
		if (self.spares_taken)
			asf_tm_replace_spares();
	} else {
		struct level *level = innermost_level();

		if (level && level->depth == self.depth)
			keep_levels_below(level);
		if (!self.levels.used)
			self.undo.used = 0;
		if (--self.depth)
			return;
		finish_serial();
	}
	if (self.actions.used)
		asf_tm_run_commit_actions();
}

/* An exception that leaves a transaction commits it. */
void _ITM_commitTransactionEH(void *exception)
{
	(void)exception;
	_ITM_commitTransaction();
}

__attribute__((noreturn)) void _ITM_abortTransaction(unsigned reason)
{
	struct level *level, cancelled;

	/* ASF's nesting is flat, so only a serial transaction can cancel a part of itself. */
	if (self.mode == HARDWARE)
		asf_abort(reason & OUTER || self.depth == 1 ? ABORT_CANCEL :
							      ABORT_SERIAL + ASF_TM_SOFTWARE);
	if (!self.levels.used)
		asf_tm_die("cannot cancel an irrevocable transaction");
	level = reason & OUTER ? (struct level *)self.levels.base : innermost_level();
	cancelled = *level;
	keep_levels_below(level);
	asf_tm_roll_back(cancelled.checkpoint.rsp, cancelled.undo_used, cancelled.actions_used);
	self.depth = cancelled.depth - 1;
	if (!self.depth)
		finish_serial();
	asf_tm_resume(&cancelled.checkpoint, RESTORE_VARIABLES | SKIP);
}

/* The ABI has one mode to change to: serial and irrevocable. */
void _ITM_changeTransactionMode(int mode)
{
	(void)mode;
	need_serial(ASF_TM_IRREVOCABLE);
}

int _ITM_inTransaction(void)
{
	if (self.mode == OUTSIDE)
		return outsideTransaction;
	return self.mode == HARDWARE || self.levels.used ? inRetryableTransaction :
							   inIrrevocableTransaction;
}

uint64_t _ITM_getTransactionId(void)
{
	return self.mode == OUTSIDE ? _ITM_noTransactionId : self.id;
}

const char *_ITM_libraryVersion(void)
{
	return "libasf-tm, for version 0.90 of the ABI";
}

int _ITM_versionCompatible(int version)
{
	return version == ABI_VERSION;
}

__attribute__((noreturn)) void _ITM_error(const void *location, int code)
{
	(void)location, (void)code;
	asf_tm_die("the program called _ITM_error");
}
