#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/syscall.h>
#include <termios.h>
#include <unistd.h>

#include "channel.h"
#include "init.h"

/* Joins a stream of the channel to one of the program's pipes, or to its terminal. */
struct relay {
	enum stream stream;
	int pipe; /* -1 once closed */
	bool awaits_host;
	int start, end; /* the bytes of `data` that are yet to be passed on */
	char data[WINDOW_SIZE];
};

enum { RELAYS = STREAM_TERMINAL + 1 };

static struct relay relays[RELAYS];

/*
 * In a seeded run, asking the host for input stops the machine until there is some. So init asks
 * only once the program has tried to read, and learns of that by bait. The pipe has room for one
 * buffer, and a write that faults leaves an empty one there. To poll() that looks like input. A read
 * drops it and waits on, which makes the pipe writable.
 *
 * On a kernel that leaves no buffer, the pipe stays writable, and init merely asks ahead of time.
 */
static bool on_demand, baited;

/* splice() takes the bait without waking the writer, and a signal puts off the host's answer. */
enum { DEMAND_CHECK_MS = 1000 };

static void start_relay(enum stream stream, int file)
{
	relays[stream].stream = stream;
	relays[stream].pipe = file;
	fcntl(file, F_SETFL, O_NONBLOCK);
}

/* src/host/terminal.rs describes the settings. */
static int open_terminal(const char *settings)
{
	int master = open("/dev/ptmx", O_RDWR | O_NOCTTY | O_CLOEXEC), terminal, locked = 0;
	struct winsize size = { 0 };
	struct termios mode;

	if (master < 0 || ioctl(master, TIOCSPTLCK, &locked) ||
	    (terminal = ioctl(master, TIOCGPTPEER, O_RDWR | O_NOCTTY | O_CLOEXEC)) < 0 ||
	    tcgetattr(terminal, &mode))
		fail("make a terminal (CONFIG_UNIX98_PTYS)");
	sscanf(settings, "%hu %hu %u %u %u %hhu %hhu %hhu %hhu %hhu", &size.ws_row, &size.ws_col,
	       &mode.c_iflag, &mode.c_oflag, &mode.c_lflag, &mode.c_cc[VINTR], &mode.c_cc[VQUIT],
	       &mode.c_cc[VERASE], &mode.c_cc[VKILL], &mode.c_cc[VEOF]);
	if (tcsetattr(terminal, TCSANOW, &mode) || ioctl(terminal, TIOCSWINSZ, &size))
		fail("set up the terminal");
	start_relay(STREAM_STDIN, fcntl(master, F_DUPFD_CLOEXEC, 0));
	start_relay(STREAM_TERMINAL, master);
	return terminal;
}

int open_streams(const char *kinds, const char *terminal_settings, int files[3])
{
	int terminal, pair[2];

	for (int i = 0; i < RELAYS; i++)
		relays[i].pipe = -1;
	on_demand = kinds[STDIN_FILENO] == 'd';
	terminal = kinds[STDIN_FILENO] == 't' ? open_terminal(terminal_settings) : -1;
	for (int fd = 0; fd < 3; fd++) {
		if (kinds[fd] == 't' || kinds[fd] == 'o') {
			int same = kinds[fd] == 't' ? terminal : files[STDOUT_FILENO];

			files[fd] = fcntl(same, F_DUPFD_CLOEXEC, 0);
			continue;
		}
		if (pipe2(pair, O_CLOEXEC))
			fail("make a pipe");
		files[fd] = pair[fd != STDIN_FILENO];
		start_relay(STREAM_STDIN + fd, pair[fd == STDIN_FILENO]);
	}
	if (on_demand)
		fcntl(files[STDIN_FILENO], F_SETPIPE_SZ, 1);
	return terminal;
}

static void close_relay(struct relay *relay)
{
	close(relay->pipe);
	relay->pipe = -1;
	channel_close(relay->stream);
}

/* Acts on a result from the channel. Returns whether it counts bytes. */
static bool host_answered(struct relay *relay, int result)
{
	relay->awaits_host = result == CHANNEL_AGAIN;
	if (result == CHANNEL_CLOSED)
		close_relay(relay);
	return result >= 0;
}

static void relay_input(struct relay *relay)
{
	int length;

	if (relay->start == relay->end) {
		if (on_demand && (baited = !baited)) {
			syscall(SYS_write, relay->pipe, NULL, 1);
			return;
		}
		if (!host_answered(relay, length = channel_read(relay->stream)))
			return;
		memcpy(relay->data, channel_window, length);
		relay->start = 0;
		relay->end = length;
	}
	length = write(relay->pipe, relay->data + relay->start, relay->end - relay->start);
	if (length >= 0)
		relay->start += length;
	else if (errno != EAGAIN)
		close_relay(relay);
}

static void relay_output(struct relay *relay)
{
	if (!relay->end) {
		int length = read(relay->pipe, relay->data, WINDOW_SIZE);

		/* A terminal ends with EIO. */
		if (length == 0 || (length < 0 && errno != EAGAIN))
			close_relay(relay);
		if (length <= 0)
			return;
		relay->end = length;
	}
	memcpy(channel_window, relay->data, relay->end);
	if (host_answered(relay, channel_write(relay->stream, relay->end)))
		relay->end = 0;
}

bool relay_once(int also)
{
	struct pollfd events[] = { [RELAYS] = { channel_doorbell, POLLIN, 0 }, { also, POLLIN, 0 } };
	struct relay *input = &relays[STREAM_STDIN];
	int ready;

	for (int i = 0; i < RELAYS; i++) {
		events[i].fd = relays[i].awaits_host ? -1 : relays[i].pipe;
		events[i].events = i == STREAM_STDIN ? POLLOUT : POLLIN;
	}
	ready = poll(events, RELAYS + 2, on_demand && input->pipe >= 0 ? DEMAND_CHECK_MS : -1);
	if (ready < 0 && errno != EINTR)
		fail("wait for the program");
	if (on_demand && !ready)
		input->awaits_host = false;
	if (on_demand && events[STREAM_STDIN].revents & POLLERR) {
		close_relay(input);
		events[STREAM_STDIN].revents = 0;
	}
	if (events[RELAYS].revents)
		channel_wait();
	for (int i = 0; i < RELAYS; i++) {
		bool rung = events[RELAYS].revents && !(on_demand && i == STREAM_STDIN);

		if (events[i].revents || (relays[i].awaits_host && rung))
			(i == STREAM_STDIN ? relay_input : relay_output)(&relays[i]);
	}
	return events[RELAYS + 1].revents;
}

void drain_streams(void)
{
	if (relays[STREAM_STDIN].pipe >= 0) {
		close_relay(&relays[STREAM_STDIN]);
		relays[STREAM_STDIN].awaits_host = false;
	}
	for (int i = STREAM_STDOUT; i < RELAYS; i++) {
		while (relays[i].pipe >= 0)
			relay_once(-1);
	}
}
