/*
 * Process 1 of `asfvm run`: starts the host's job, relays its standard streams and reports how it
 * ended. src/launch/job.rs describes the job and the report.
 */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <linux/random.h>
#include <poll.h>
#include <signal.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mount.h>
#include <sys/reboot.h>
#include <sys/signalfd.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#include "channel.h"

struct job {
	bool merge_output;
	char *directory, *path, **arguments, **environment;
};

/* Joins a stream of the channel to one of the program's pipes. */
struct relay {
	enum stream stream;
	int pipe; /* -1 once closed */
	bool awaits_host;
	int start, end; /* the bytes of `data` that are yet to be passed on */
	char data[WINDOW_SIZE];
};

static struct relay relays[3];

/* Standard error is the console, whose last lines the host shows when no report comes. */
__attribute__((noreturn)) static void fail(const char *step)
{
	fprintf(stderr, "asfvm init: cannot %s: %s\n", step, strerror(errno));
	reboot(RB_POWER_OFF);
	exit(1);
}

__attribute__((noreturn)) static void report(const char *kind, int number)
{
	channel_write(STREAM_REPORT, sprintf(channel_window, "%s %d", kind, number));
	channel_close(STREAM_REPORT);
	for (;;)
		pause();
}

/* The root is in memory and writable, so /tmp is ready as it is, with the host's files in it. */
static void mount_file_systems(void)
{
	/* The program may have come from /dev/shm. */
	if (rename("/dev/shm", "/.asfvm/shm") || mount("dev", "/dev", "devtmpfs", 0, NULL))
		fail("mount /dev (CONFIG_DEVTMPFS)");
	if (mount("proc", "/proc", "proc", 0, NULL) || mount("sys", "/sys", "sysfs", 0, NULL))
		fail("mount /proc and /sys");
	if (mkdir("/dev/shm", 0755) || mount("/.asfvm/shm", "/dev/shm", NULL, MS_BIND, NULL) ||
	    symlink("/proc/self/fd", "/dev/fd") || symlink("fd/0", "/dev/stdin") ||
	    symlink("fd/1", "/dev/stdout") || symlink("fd/2", "/dev/stderr") ||
	    mkdir("/dev/pts", 0755))
		fail("fill /dev");
	if (mount("devpts", "/dev/pts", "devpts", 0, NULL) && errno != ENODEV)
		fail("mount /dev/pts");
}

static char *take_string(char **cursor)
{
	char *string = *cursor;

	*cursor += strlen(string) + 1;
	return string;
}

static char **take_list(char **cursor)
{
	int count = atoi(take_string(cursor));
	char **list = calloc(count + 1, sizeof(*list));

	if (!list)
		fail("hold the job");
	for (int i = 0; i < count; i++)
		list[i] = take_string(cursor);
	return list;
}

/* The kernel may have slept in a snapshot for months, and has shared its random state since. */
static void refresh(const char *freshness)
{
	struct { int bits, size; char seed[64 + 1]; } entropy = { 256, 64, "" };
	struct timespec now;
	int random = open("/dev/urandom", O_WRONLY);

	if (sscanf(freshness, "%ld %ld %64s", &now.tv_sec, &now.tv_nsec, entropy.seed) != 3 ||
	    clock_settime(CLOCK_REALTIME, &now))
		fail("set the clock");
	if (ioctl(random, RNDADDENTROPY, &entropy) || ioctl(random, RNDRESEEDCRNG))
		fail("seed the random number generator");
	close(random);
}

static struct job receive_job(void)
{
	struct job job;
	char *text = NULL;
	size_t size = 0;

	for (int length; (length = channel_read(STREAM_JOB)) != CHANNEL_CLOSED;) {
		if (length == CHANNEL_AGAIN) {
			channel_wait();
			continue;
		}
		if (!(text = realloc(text, size + length)))
			fail("hold the job");
		memcpy(text + size, channel_window, length);
		size += length;
	}
	refresh(take_string(&text));
	job.merge_output = atoi(take_string(&text));
	job.directory = take_string(&text);
	job.path = take_string(&text);
	job.arguments = take_list(&text);
	job.environment = take_list(&text);
	return job;
}

static pid_t start_program(const struct job *job)
{
	static volatile int exec_error;
	int ends[3];
	pid_t program;

	if (chdir(job->directory))
		fail("enter the working directory");
	for (int fd = 0; fd < 3; fd++) {
		int pair[2];

		if (pipe2(pair, O_CLOEXEC))
			fail("make a pipe");
		ends[fd] = pair[fd != STDIN_FILENO];
		relays[fd].stream = STREAM_STDIN + fd;
		relays[fd].pipe = pair[fd == STDIN_FILENO];
		fcntl(relays[fd].pipe, F_SETFL, O_NONBLOCK);
	}
	program = vfork();
	if (program == 0) {
		sigset_t none;

		sigemptyset(&none);
		sigprocmask(SIG_SETMASK, &none, NULL);
		channel_disown();
		setsid();
		dup2(ends[0], STDIN_FILENO);
		dup2(ends[1], STDOUT_FILENO);
		dup2(ends[job->merge_output ? 1 : 2], STDERR_FILENO);
		execve(job->path, job->arguments, job->environment);
		exec_error = errno;
		_exit(1);
	}
	if (program < 0)
		fail("start a process");
	if (exec_error)
		report("errno", exec_error);
	for (int fd = 0; fd < 3; fd++)
		close(ends[fd]);
	return program;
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

		if (length == 0)
			close_relay(relay);
		if (length <= 0)
			return;
		relay->end = length;
	}
	memcpy(channel_window, relay->data, relay->end);
	if (host_answered(relay, channel_write(relay->stream, relay->end)))
		relay->end = 0;
}

/* Sleeps until there is something to relay, and relays it. Returns whether `also` is readable. */
static bool relay_once(int also)
{
	struct pollfd events[5] = { [3] = { channel_doorbell, POLLIN, 0 }, [4] = { also, POLLIN, 0 } };

	for (int i = 0; i < 3; i++) {
		events[i].fd = relays[i].awaits_host ? -1 : relays[i].pipe;
		events[i].events = i == STDIN_FILENO ? POLLOUT : POLLIN;
	}
	if (poll(events, 5, -1) < 0 && errno != EINTR)
		fail("wait for the program");
	if (events[3].revents)
		channel_wait();
	for (int i = 0; i < 3; i++) {
		if (events[i].revents || (relays[i].awaits_host && events[3].revents))
			(i == STDIN_FILENO ? relay_input : relay_output)(&relays[i]);
	}
	return events[4].revents;
}

/* Relays until the program ends, reaping orphans on the way. Returns its wait status. */
static int supervise(pid_t program, int child_signals)
{
	for (;;) {
		struct signalfd_siginfo signal;
		int status;

		if (!relay_once(child_signals) || read(child_signals, &signal, sizeof(signal)) < 0)
			continue;
		for (pid_t child; (child = waitpid(-1, &status, WNOHANG)) > 0;) {
			if (child == program)
				return status;
		}
	}
}

int main(void)
{
	const char *failed_step;
	sigset_t child;
	struct job job;
	int child_signals, status;

	mount_file_systems();
	if ((failed_step = channel_open()))
		fail(failed_step);
	/* SIGPIPE needs no such care: the kernel drops signals that process 1 does not handle. */
	sigemptyset(&child);
	sigaddset(&child, SIGCHLD);
	sigprocmask(SIG_BLOCK, &child, NULL);
	if ((child_signals = signalfd(-1, &child, SFD_CLOEXEC)) < 0)
		fail("watch for signals (CONFIG_SIGNALFD)");

	job = receive_job();
	status = supervise(start_program(&job), child_signals);

	/* What the program left behind would hold its pipes open. */
	kill(-1, SIGKILL);
	while (relays[STDOUT_FILENO].pipe >= 0 || relays[STDERR_FILENO].pipe >= 0)
		relay_once(-1);
	if (WIFSIGNALED(status))
		report("signal", WTERMSIG(status));
	report("exit", WEXITSTATUS(status));
}
