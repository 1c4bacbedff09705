/*
 * The libitm ABI on ASF, for x86-64 Linux.
 *
 * A transaction is a region in which the compiler's barriers are LOCK MOVs. Every region watches
 * one global lock. A transaction that cannot commit takes that lock, and runs again *serially*.
 *
 * A region can end between any two instructions, and the runtime's own stores survive that under
 * some hardware models and not under others. So, in a region, the runtime calls no library, changes
 * its state by single stores, and sends word to the outside only through ABORT's software code.
 */
#ifndef ASF_TM_RUNTIME_H
#define ASF_TM_RUNTIME_H

/* Added to the ABI's actions for begin.S: open a region first. */
#define TRY_HARDWARE 0x100

/* ABORT's software codes. Those below ABORT_SERIAL ask for a spare block; see allocation.c. */
#define ABORT_SERIAL 0xff00 /* plus an asf_tm_reason */
#define ABORT_CANCEL 0xfffe
#define ABORT_BUSY 0xffff

#ifndef __ASSEMBLER__

#include <asf.h>
#include <asf_tm.h>
#include <stdbool.h>

#ifdef __cplusplus
extern "C" {
#endif
#pragma GCC visibility push(hidden)

/* The caller of _ITM_beginTransaction, as begin.S lays it out. */
struct checkpoint {
	uintptr_t rsp, rip, preserved[6];
	uint32_t mxcsr, x87_control;
};

/* A growing array of bytes. */
struct log {
	char *base;
	size_t used, size;
};

/* A transaction that runs serially and can be cancelled. */
struct level {
	struct checkpoint checkpoint;
	unsigned depth;
	size_t undo_used, actions_used;
};

enum mode { OUTSIDE, HARDWARE, SERIAL };
enum { SPARES = 64 };

/* On lines of its own, since regions write to it with plain stores. */
struct thread {
	enum mode mode;
	unsigned depth, properties;
	/* Frames from here down die with the innermost transaction that can be rolled back. */
	uintptr_t live_stack;
	/* No other thread's region touches the `private_size` bytes from `stack` up. */
	uintptr_t stack, private_size, stack_size;
	struct log undo, actions, levels;
	/* The lowest checkpoint of the transaction. */
	uintptr_t deepest;
	uint64_t id;
	struct checkpoint checkpoint;

	unsigned contention_aborts, far_aborts;
	struct asf_backoff backoff;
	volatile bool faulted;
	/* An address in another thread's private stack that the last region wanted. */
	volatile uintptr_t foreign_address;

	/* Blocks allocated ahead, what each was made for, and a bit for each that a region has used. */
	unsigned spare_count;
	uint64_t spares_taken;
	uint16_t spare_requests[SPARES];
	void *spares[SPARES];

	bool enrolled;
	struct thread *next;
	struct asf_tm_counts counts;
} ASF_OWN_LINE;

extern __thread struct thread asf_tm_self __attribute__((tls_model("initial-exec")));
#define self asf_tm_self

/* Keeps the compiler from moving stores across this point, at which an abort may come. */
static inline void in_order(void)
{
	__asm__ volatile("" : : : "memory");
}

static inline void copy(void *to, const void *from, size_t size)
{
	__asm__ volatile("rep movsb" : "+D"(to), "+S"(from), "+c"(size) : : "memory");
}

static inline void fill(void *to, int byte, size_t size)
{
	__asm__ volatile("rep stosb" : "+D"(to), "+c"(size) : "a"(byte) : "memory");
}

/* In a region, starts the transaction again serially. Otherwise does nothing. */
static inline void need_serial(enum asf_tm_reason reason)
{
	if (self.mode == HARDWARE)
		asf_abort(ABORT_SERIAL + reason);
}

/* begin.S */
extern const char asf_tm_landing[];
__attribute__((noreturn)) void asf_tm_resume(const struct checkpoint *checkpoint, unsigned actions);

/* transaction.c */
__attribute__((noreturn)) void asf_tm_die(const char *message);

/* lock.c. Both of the first do nothing in a serial transaction, which has the lock. */
void asf_tm_lock(void);
void asf_tm_unlock(void);
void asf_tm_wait_for_unlock(void);

/* threads.c */
struct asf_tm_settings {
	/* Whether regions are used, and whether the hardware protects plain accesses too. */
	bool hardware, all_speculative;
	/* Whether regions run the compiler's copy of a transaction that has no barriers. */
	bool uninstrumented;
} ASF_OWN_LINE;
extern struct asf_tm_settings asf_tm_settings;
void asf_tm_enrol(void);
void asf_tm_exclude_others(void);
bool asf_tm_is_private(uintptr_t address);

/* For each MiB of addresses, modulo 4 GiB, how many threads have stack there. */
extern uint32_t asf_tm_stack_map[4096];

static inline bool may_be_stack(uintptr_t address)
{
	return asf_tm_stack_map[(uint32_t)address >> 20];
}

/* faults.c */
void asf_tm_catch_faults(void);

/* logs.c */
enum when { ON_COMMIT, ON_ROLLBACK };
void *asf_tm_make_room(struct log *log, size_t size);
void asf_tm_log(const void *address, size_t size);
void asf_tm_defer(enum when when, void (*action)(void *), void *argument);
void asf_tm_roll_back(uintptr_t live_stack, size_t undo_used, size_t actions_used);
void asf_tm_run_commit_actions(void);

/* allocation.c */
enum family { MALLOC, NEW, NEW_ARRAY, FAMILIES };
struct allocator {
	/* Returns NULL if there is no memory. */
	void *(*allocate)(size_t size);
	void (*release)(void *block);
};
extern struct allocator asf_tm_allocators[FAMILIES];
void *asf_tm_allocate(enum family family, size_t size, void *(*serially)(size_t size));
bool asf_tm_add_spares(unsigned request);
void asf_tm_replace_spares(void);
void asf_tm_drop_spares(void);

#pragma GCC visibility pop
#ifdef __cplusplus
}
#endif

#endif
#endif
