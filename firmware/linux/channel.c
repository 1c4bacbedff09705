#define _GNU_SOURCE
#include "channel.h"

#include <errno.h>
#include <fcntl.h>
#include <stdint.h>
#include <sys/io.h>
#include <sys/mman.h>
#include <sys/uio.h>
#include <termios.h>
#include <unistd.h>

enum { PORT_PAGE = 0x0e00, PORT_COMMAND = 0x0e04, PORT_COUNT = 8 };
enum { COMMAND_READ, COMMAND_WRITE, COMMAND_CLOSE };
enum { PAGE = 4096, WINDOW_PAGES = WINDOW_SIZE / PAGE };

#define PAGEMAP_FRAME ((UINT64_C(1) << 55) - 1)

char *channel_window;
int channel_doorbell;

static const char *open_doorbell(void)
{
	struct termios mode;

	channel_doorbell = open("/dev/ttyS0", O_RDONLY | O_NOCTTY | O_CLOEXEC);
	if (channel_doorbell < 0 || tcgetattr(channel_doorbell, &mode))
		return "open /dev/ttyS0 (CONFIG_SERIAL_8250)";
	cfmakeraw(&mode);
	return tcsetattr(channel_doorbell, TCSANOW, &mode) ? "set up /dev/ttyS0" : NULL;
}

/*
 * The host knows the window by its physical pages, so they must never move. A shared mapping is
 * not copied after a fork. mlock would not stop compaction, but the references held by a pipe
 * that nobody reads do.
 */
static const char *pin_window(void)
{
	struct iovec window = { .iov_len = WINDOW_SIZE };
	int pins[2];

	window.iov_base = channel_window = mmap(NULL, WINDOW_SIZE, PROT_READ | PROT_WRITE,
						MAP_SHARED | MAP_ANONYMOUS | MAP_POPULATE, -1, 0);
	if (channel_window == MAP_FAILED || pipe2(pins, O_CLOEXEC) ||
	    vmsplice(pins[1], &window, 1, SPLICE_F_NONBLOCK) != WINDOW_SIZE)
		return "pin memory for the host channel";
	return NULL;
}

static const char *announce_window(void)
{
	uint64_t entries[WINDOW_PAGES];
	off_t offset = (uintptr_t)channel_window / PAGE * sizeof(entries[0]);
	int pagemap = open("/proc/self/pagemap", O_RDONLY);

	if (pagemap < 0 || pread(pagemap, entries, sizeof(entries), offset) != sizeof(entries))
		return "read /proc/self/pagemap (CONFIG_PROC_PAGE_MONITOR)";
	close(pagemap);
	if (ioperm(PORT_PAGE, PORT_COUNT, 1))
		return "reach the host's ports (CONFIG_X86_IOPL_IOPERM)";
	for (int i = 0; i < WINDOW_PAGES; i++)
		outl(entries[i] & PAGEMAP_FRAME, PORT_PAGE);
	return NULL;
}

const char *channel_open(void)
{
	return open_doorbell() ?: pin_window() ?: announce_window();
}

void channel_disown(void)
{
	ioperm(PORT_PAGE, PORT_COUNT, 0);
}

static int command(unsigned operation, enum stream stream, int length)
{
	int result = operation << 28 | stream << 24 | length;

	__asm__ volatile("outl %0, %w1; inl %w1, %0" : "+a"(result) : "d"(PORT_COMMAND) : "memory");
	return result;
}

int channel_read(enum stream stream)
{
	return command(COMMAND_READ, stream, 0);
}

int channel_write(enum stream stream, int length)
{
	return command(COMMAND_WRITE, stream, length);
}

void channel_close(enum stream stream)
{
	command(COMMAND_CLOSE, stream, 0);
}

void channel_wait(void)
{
	char rings[64];

	while (read(channel_doorbell, rings, sizeof(rings)) < 0 && errno == EINTR)
		;
}
