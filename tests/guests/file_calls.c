/* Prints the result of the calls that its argument names, which no common tool makes. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

/* How often a file that was just changed is dated after the clock, as `make` would find. */
static int files_from_the_future(void)
{
	int file = open("fresh", O_CREAT | O_WRONLY, 0600), count = 0;

	for (int i = 0; i < 500; i++) {
		struct timespec now;
		struct stat about;

		if (futimens(file, NULL) || fstat(file, &about) || clock_gettime(CLOCK_REALTIME, &now))
			return -1;
		count += about.st_mtim.tv_sec == now.tv_sec ? about.st_mtim.tv_nsec > now.tv_nsec :
							      about.st_mtim.tv_sec > now.tv_sec;
	}
	return count;
}

int main(int count, char **arguments)
{
	const char *what = arguments[count - 1];

	if (!strcmp(what, "nameless")) {
		int file = open(".", O_TMPFILE | O_RDWR, 0600);
		char name[32];

		sprintf(name, "/proc/self/fd/%d", file);
		if (file < 0 || write(file, "text\n", 5) != 5 ||
		    linkat(AT_FDCWD, name, AT_FDCWD, "named", AT_SYMLINK_FOLLOW)) {
			printf("%m\n");
			return 1;
		}
		puts("Success");
	} else if (!strcmp(what, "holes")) {
		int file = open("sparse", O_RDONLY);

		printf("%ld ", lseek(file, 0, SEEK_DATA));
		printf("%ld\n", lseek(file, 0, SEEK_HOLE));
	} else if (!strcmp(what, "future")) {
		printf("%d\n", files_from_the_future());
	} else {
		return 2;
	}
}
