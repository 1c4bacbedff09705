/* Reads the host's clock through ptp_kvm, which makes a hypercall for it, and prints the seconds. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <time.h>

#include "check.h"

int main(void)
{
	int device = open("/dev/ptp0", O_RDONLY);
	struct timespec time;

	CHECK(device >= 0);
	/* The id of a clock that is a file. */
	CHECK(clock_gettime((clockid_t)(~(unsigned)device << 3 | 3), &time) == 0);
	printf("ptp %lld\n", (long long)time.tv_sec);
	return 0;
}
