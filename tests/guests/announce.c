/* The init of the boot benchmark: prints the kernel's command line and powers off. */
#include <stdio.h>
#include <sys/mount.h>
#include <sys/reboot.h>
#include <sys/stat.h>
#include <termios.h>
#include <unistd.h>

int main(void)
{
	char line[4096];
	FILE *file;

	if (mkdir("/proc", 0555) || mount("proc", "/proc", "proc", 0, NULL) ||
	    !(file = fopen("/proc/cmdline", "r")) || !fgets(line, sizeof(line), file))
		return 1;
	printf("init is running: %s", line);
	fflush(stdout);
	tcdrain(STDOUT_FILENO);
	return reboot(RB_POWER_OFF);
}
