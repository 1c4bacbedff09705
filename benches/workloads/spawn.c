/*
 * Usage: spawn TIMES PROGRAM [ARGUMENT]...
 *
 * Forks, executes the program and waits for it, so many times.
 */
#include <err.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

int main(int count, char **arguments)
{
	long done = 0;

	if (count < 3)
		errx(2, "usage: spawn TIMES PROGRAM [ARGUMENT]...");
	for (int status; done < atol(arguments[1]); done++) {
		if (fork() == 0) {
			execv(arguments[2], arguments + 2);
			err(127, "%s", arguments[2]);
		}
		if (wait(&status) < 0 || status)
			errx(1, "%s failed", arguments[2]);
	}
	printf("%ld\n", done);
}
