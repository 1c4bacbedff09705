/*
 * Usage: stopwatch [-f FILE]... PROGRAM [ARGUMENT]...
 *
 * Reads each FILE into the page cache, runs the program, and prints the seconds that it took and
 * the length and hash of its output.
 */
#define _GNU_SOURCE
#include <err.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

static unsigned char buffer[1 << 16];

static double now(void)
{
	struct timespec time;

	clock_gettime(CLOCK_MONOTONIC, &time);
	return time.tv_sec + time.tv_nsec / 1e9;
}

static void preload(const char *path)
{
	int file = open(path, O_RDONLY);

	if (file < 0)
		err(1, "%s", path);
	while (read(file, buffer, sizeof(buffer)) > 0)
		;
	close(file);
}

int main(int count, char **arguments)
{
	int output = memfd_create("output", 0), status;
	unsigned long hash = 0xcbf29ce484222325, length = 0;
	double start;
	pid_t child;

	for (arguments++; count > 2 && !strcmp(*arguments, "-f"); arguments += 2, count -= 2)
		preload(arguments[1]);
	if (!*arguments)
		errx(2, "usage: stopwatch [-f FILE]... PROGRAM [ARGUMENT]...");
	dprintf(STDOUT_FILENO, "stopwatch: started\n");
	start = now();
	if ((child = fork()) == 0) {
		dup2(output, STDOUT_FILENO);
		execvp(*arguments, arguments);
		err(127, "%s", *arguments);
	}
	if (waitpid(child, &status, 0) < 0 || status)
		errx(1, "%s failed", *arguments);
	dprintf(STDOUT_FILENO, "stopwatch: seconds %.6f\n", now() - start);

	for (ssize_t got; (got = pread(output, buffer, sizeof(buffer), length)) > 0; length += got) {
		for (ssize_t i = 0; i < got; i++)
			hash = (hash ^ buffer[i]) * 0x100000001b3;
	}
	printf("stopwatch: output %lu %016lx\n", length, hash);
}
