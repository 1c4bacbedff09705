/* What user code must find however it is moved between the engines: right pages, right registers. */
#define _GNU_SOURCE
#include <asm/ldt.h>
#include <cpuid.h>
#include <pthread.h>
#include <sched.h>
#include <setjmp.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include <asf.h>

#include "check.h"

#define PAGE 4096
/* Enough changes for a software KVM to run out of page tables. */
#define REMAPPINGS 1200
#define ROUNDS 40

/* Long enough to be moved to KVM, if changes are forced. */
static void spin(void)
{
	for (volatile int i = 0; i < 2000; i++)
		;
}

static volatile long *map(volatile void *at, int flags, int file, long page)
{
	void *mapping = mmap((void *)at, PAGE, PROT_READ | PROT_WRITE, flags, file, page * PAGE);

	CHECK(mapping != MAP_FAILED);
	return mapping;
}

static volatile long *window, mapped, seen;

static void *watch_window(void *unused)
{
	while (seen < REMAPPINGS) {
		long least = mapped;

		CHECK((seen = *window) >= least);
	}
	return unused;
}

static void every_thread_sees_a_new_mapping(void)
{
	int file = memfd_create("pages", 0);
	pthread_t watcher;

	for (long page = 0; page <= REMAPPINGS; page++)
		CHECK(pwrite(file, &page, sizeof(page), page * PAGE) == sizeof(page));
	window = map(NULL, MAP_SHARED, file, 0);
	CHECK(pthread_create(&watcher, NULL, watch_window, NULL) == 0);
	for (long page = 1; page <= REMAPPINGS; page++) {
		map(window, MAP_SHARED | MAP_FIXED, file, page);
		mapped = page;
		spin();
		CHECK(*window == page);
	}
	CHECK(pthread_join(watcher, NULL) == 0);
}

static sigjmp_buf escape;

static void on_sigsegv(__attribute__((unused)) int signal, __attribute__((unused)) siginfo_t *info,
		       __attribute__((unused)) void *context)
{
	siglongjmp(escape, 1);
}

static int store_faults(volatile long *page)
{
	handle_once(SIGSEGV, on_sigsegv);
	if (sigsetjmp(escape, 1))
		return 1;
	spin();
	*page = 1;
	return 0;
}

static void lost_rights_are_lost_at_once(void)
{
	for (int round = 0; round < ROUNDS; round++) {
		volatile long *page = map(NULL, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

		CHECK(!store_faults(page) && !store_faults(page));
		CHECK(mprotect((void *)page, PAGE, PROT_READ) == 0 && store_faults(page));
		CHECK(mprotect((void *)page, PAGE, PROT_WRITE) == 0 && !store_faults(page));
		CHECK(munmap((void *)page, PAGE) == 0 && store_faults(page));
	}
}

static void a_fork_shares_no_store(void)
{
	volatile long *page = map(NULL, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

	for (long round = 0; round < ROUNDS; round++) {
		int status;
		pid_t child;

		spin();
		CHECK(*page == round);
		*page = round;
		child = fork();
		spin();
		CHECK(*page == round);
		*page = child ? round + 1 : -1;
		if (!child)
			_exit(0);
		CHECK(wait(&status) == child && status == 0);
	}
}

/* On PVM, XSAVE stores the host's components. */
static void xsave_fits_the_size_that_cpuid_gives(void)
{
	static unsigned char area[1 << 15] __attribute__((aligned(64)));
	unsigned a, size, c, d;

	__cpuid_count(0xd, 0, a, size, c, d);
	for (int round = 0; round < ROUNDS; round++) {
		memset(area + size, 0x55, sizeof(area) - size);
		spin();
		__asm__ volatile("xsave %0" : "+m"(area) : "a"(-1), "d"(-1));
		/* After a system call, the interpreter has the next few instructions. */
		getppid();
		__asm__ volatile("xrstor %0" : : "m"(area), "a"(-1), "d"(-1) : "xmm0", "memory");
		CHECK(area[size] == 0x55 && !memcmp(area + size, area + size + 1, sizeof(area) - size - 1));
	}
}

/* The vDSO must not take this from the host's descriptor tables. */
static void getcpu_names_the_vcpu(void)
{
	cpu_set_t one;
	unsigned found;

	for (unsigned cpu = 0; cpu < sysconf(_SC_NPROCESSORS_ONLN); cpu++) {
		CPU_ZERO(&one);
		CPU_SET(cpu, &one);
		CHECK(!sched_setaffinity(0, sizeof(one), &one));
		for (int round = 0; round < ROUNDS; round++) {
			spin();
			CHECK(!getcpu(&found, NULL) && found == cpu);
		}
	}
}

static void an_ldt_and_selectors_last(void)
{
	struct user_desc entry = { .limit = 0x1234, .seg_32bit = 1 };
	unsigned limit, selector, data;

	CHECK(!syscall(SYS_modify_ldt, 1, &entry, sizeof(entry)));
	__asm__ volatile("mov %%ss, %0; mov %0, %%gs" : "=r"(data));
	for (int round = 0; round < ROUNDS; round++) {
		spin();
		__asm__ volatile("lsl %2, %0; mov %%gs, %1" : "=&r"(limit), "=r"(selector) : "r"(7));
		CHECK(limit == entry.limit && selector == data);
	}
}

int main(void)
{
	RUN(every_thread_sees_a_new_mapping);
	RUN(lost_rights_are_lost_at_once);
	RUN(a_fork_shares_no_store);
	RUN(xsave_fits_the_size_that_cpuid_gives);
	RUN(getcpu_names_the_vcpu);
	RUN(an_ldt_and_selectors_last);
	return 0;
}
