/*
 * Usage: clock TIMES
 *
 * Reads the monotonic clock so many times, and prints how often it went back.
 */
#include <err.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

int main(int count, char **arguments)
{
	long last = 0, backwards = 0;

	if (count != 2)
		errx(2, "usage: clock TIMES");
	for (long left = atol(arguments[1]); left > 0; left--) {
		struct timespec time;
		long now;

		clock_gettime(CLOCK_MONOTONIC, &time);
		now = time.tv_sec * 1000000000 + time.tv_nsec;
		backwards += now < last;
		last = now;
	}
	printf("%ld\n", backwards);
}
