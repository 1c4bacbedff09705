/* Stores to a shared mapping of the file `state`, says so, and never ends. */
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

int main(void)
{
	char *state = mmap(NULL, 4, PROT_WRITE, MAP_SHARED, open("state", O_RDWR), 0);

	if (state == MAP_FAILED)
		return 1;
	memcpy(state, "done", 4);
	puts("stored");
	fflush(stdout);
	for (;;)
		pause();
}
