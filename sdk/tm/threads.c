/*
 * The list of threads, and who may touch whose stack.
 *
 * Barriers also reach local variables, but a region cannot protect those: the next push or spill
 * to their line would be #GP. So a thread's stack is *private*, and its own transactions write
 * there in place and keep an undo log. When another thread's region wants an address in it, that
 * transaction runs serially once, and ends the private part below the address.
 *
 * All of this changes only under the lock, and so never while a region is reading it.
 */
#include "runtime.h"

#include <pthread.h>
#include <sched.h>
#include <stdlib.h>
#include <string.h>

/* The main thread's stack may have no limit. */
enum { MAX_STACK = 64 << 20, FIRST_LOG_SIZE = 2048 };

struct asf_tm_settings asf_tm_settings;
uint32_t asf_tm_stack_map[4096] ASF_OWN_LINE;

static struct thread *threads;
static uint64_t threads_ever;
static struct asf_tm_counts counts_of_exited;
static pthread_key_t exit_key;

static void map_stack(const struct thread *thread, int change)
{
	for (uintptr_t at = thread->stack >> 20 << 20; at < thread->stack + thread->stack_size;
	     at += 1 << 20)
		asf_tm_stack_map[(uint32_t)at >> 20] += change;
}

static void add_counts(struct asf_tm_counts *sum, const struct asf_tm_counts *counts)
{
	sum->hardware += __atomic_load_n(&counts->hardware, __ATOMIC_RELAXED);
	for (int reason = 0; reason < ASF_TM_REASONS; reason++)
		sum->serial[reason] += counts->serial[reason];
}

static void remove_thread(struct thread **link)
{
	map_stack(*link, -1);
	add_counts(&counts_of_exited, &(*link)->counts);
	*link = (*link)->next;
}

static void leave(void *thread)
{
	struct thread **link = &threads;

	asf_tm_lock();
	while (*link != thread)
		link = &(*link)->next;
	remove_thread(link);
	/* The thread may be exiting from within a relaxed transaction. */
	self.mode = OUTSIDE;
	asf_tm_unlock();

	asf_tm_drop_spares();
	free(self.undo.base);
	free(self.actions.base);
	free(self.levels.base);
	memset(&self, 0, sizeof(self));
}

static void before_fork(void)
{
	asf_tm_lock();
	asf_tm_exclude_others();
}

static void in_child(void)
{
	for (struct thread **link = &threads; *link;) {
		if (*link == &self)
			link = &self.next;
		else
			remove_thread(link);
	}
	asf_tm_unlock();
}

static void store_and_abort(void *flag)
{
	*(volatile bool *)flag = true;
	asf_abort(0);
}

/* CPUID does not tell, so try: does an abort undo a plain store? */
static bool is_all_speculative(void)
{
	for (int tries = 0; tries < 100; tries++) {
		bool survived = false;

		if (ASF_STATUS_CODE(asf_region(store_and_abort, &survived)) == ASF_ABORT)
			return !survived;
	}
	return false;
}

static void set_up(void)
{
	const char *choice = getenv("ASF_TM") ?: "";
	bool serial = !strcmp(choice, "serial"), barriers = !strcmp(choice, "barriers");

	if (*choice && !serial && !barriers)
		asf_tm_die("ASF_TM must be serial, barriers or empty");
	if (pthread_key_create(&exit_key, leave) || pthread_atfork(before_fork, asf_tm_unlock, in_child))
		asf_tm_die("cannot register with the thread library");
	if (serial || !asf_capacity())
		return;
	asf_tm_settings.hardware = true;
	asf_tm_settings.all_speculative = is_all_speculative();
	asf_tm_settings.uninstrumented = asf_tm_settings.all_speculative && !barriers;
	asf_tm_catch_faults();
}

/* Without its bounds the stack is like any other memory, which is slower but still right. */
static void find_stack(void)
{
	pthread_attr_t attributes;
	void *low;
	size_t size;

	if (pthread_getattr_np(pthread_self(), &attributes))
		return;
	if (!pthread_attr_getstack(&attributes, &low, &size)) {
		uintptr_t top = ((uintptr_t)low + size) & -ASF_LINE_SIZE;

		self.stack_size = size > MAX_STACK ? MAX_STACK : (top - (uintptr_t)low) & -ASF_LINE_SIZE;
		self.private_size = self.stack_size;
		self.stack = top - self.stack_size;
	}
	pthread_attr_destroy(&attributes);
}

void asf_tm_enrol(void)
{
	static pthread_once_t once = PTHREAD_ONCE_INIT;

	pthread_once(&once, set_up);
	if (asf_tm_settings.hardware && !asf_tm_settings.all_speculative)
		find_stack();
	asf_tm_make_room(&self.undo, FIRST_LOG_SIZE);
	asf_tm_make_room(&self.actions, FIRST_LOG_SIZE);
	if (pthread_setspecific(exit_key, &self))
		asf_tm_die("out of memory");

	asf_tm_lock();
	self.enrolled = true;
	self.id = ++threads_ever << 40;
	self.next = threads;
	threads = &self;
	map_stack(&self, 1);
	asf_tm_unlock();
}

static bool has_private(const struct thread *thread, uintptr_t address)
{
	return address - thread->stack < thread->private_size;
}

/* Taking the lock has aborted all regions. This waits until their stores in place are undone too. */
void asf_tm_exclude_others(void)
{
	for (struct thread *other = threads; other; other = other->next) {
		while (other != &self && __atomic_load_n(&other->undo.used, __ATOMIC_ACQUIRE))
			sched_yield();
		if (has_private(other, self.foreign_address))
			other->private_size = (self.foreign_address & -ASF_LINE_SIZE) - other->stack;
	}
	/* The frame that was shared may be long gone. If it is not, the others will ask again. */
	if (self.faulted)
		self.private_size = self.stack_size;
	self.foreign_address = 0;
	self.faulted = false;
}

/* In a region. It does not return if the address is private to another thread. */
bool asf_tm_is_private(uintptr_t address)
{
	if (has_private(&self, address))
		return true;
	for (const struct thread *other = threads; other; other = other->next) {
		if (has_private(other, address)) {
			/* A plain store will do: where none survives an abort, no stack is private. */
			self.foreign_address = address;
			need_serial(ASF_TM_SOFTWARE);
		}
	}
	return false;
}

struct asf_tm_counts asf_tm_count(void)
{
	struct asf_tm_counts sum;

	asf_tm_lock();
	sum = counts_of_exited;
	for (const struct thread *thread = threads; thread; thread = thread->next)
		add_counts(&sum, &thread->counts);
	asf_tm_unlock();
	return sum;
}
