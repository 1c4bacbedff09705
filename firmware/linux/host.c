/* What the guest takes over from the host: the time, randomness, the name and resource limits. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <linux/random.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/resource.h>
#include <sys/timex.h>
#include <time.h>
#include <unistd.h>

#include "init.h"

void advance_clock(long micros)
{
	struct timex step = { .modes = ADJ_SETOFFSET, .time = { micros / 1000000, micros % 1000000 } };

	if (step.time.tv_usec < 0) {
		step.time.tv_sec--;
		step.time.tv_usec += 1000000;
	}
	if (adjtimex(&step) < 0)
		fail("set the clock");
}

/*
 * A step, unlike a new time, is right however late it is made. A delay between the two readings
 * makes it too large, so the least of a few counts.
 */
void set_clock(const char *settings)
{
	unsigned long start, start_tsc, khz;
	long least = __LONG_MAX__;

	if (sscanf(settings, "%lu %lu %lu", &start, &start_tsc, &khz) != 3)
		fail("read the time");
	for (int i = 0; i < 3; i++) {
		struct timespec own;
		unsigned __int128 cycles;
		long lag;

		clock_gettime(CLOCK_REALTIME, &own);
		cycles = __builtin_ia32_rdtsc() - start_tsc;
		lag = start + cycles * 1000000 / khz - (own.tv_sec * 1000000000 + own.tv_nsec);
		if (lag < least)
			least = lag;
	}
	advance_clock(least / 1000 + 1);
}

void seed_random_numbers(const char *seed)
{
	struct { int bits, size; char seed[64]; } entropy = { 256, 64, "" };
	int random = open("/dev/urandom", O_WRONLY);

	memcpy(entropy.seed, seed, strnlen(seed, sizeof(entropy.seed)));
	if (ioctl(random, RNDADDENTROPY, &entropy) || ioctl(random, RNDRESEEDCRNG))
		fail("seed the random number generator");
	close(random);
}

void tune_kernel(const char *setting, unsigned long value)
{
	int file = open(setting, O_WRONLY);

	dprintf(file, "%lu", value);
	close(file);
}

void set_limits(char *limits)
{
	for (int resource = 0; *limits; resource++) {
		struct rlimit limit;

		limit.rlim_cur = strtoul(limits, &limits, 10);
		limit.rlim_max = strtoul(limits, &limits, 10);
		if (setrlimit(resource, &limit) && resource == RLIMIT_NOFILE) {
			tune_kernel("/proc/sys/fs/nr_open", limit.rlim_max);
			setrlimit(resource, &limit);
		}
	}
}
