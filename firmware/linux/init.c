/*
 * Process 1 of `asfvm run`: starts the host's job, relays its standard streams and reports how it
 * ended. src/launch/run/job.rs describes the job and the report.
 */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <net/if.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/reboot.h>
#include <sys/signalfd.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "channel.h"
#include "init.h"

struct job {
	char *stream_kinds, *terminal_settings, *limits;
	mode_t umask;
	bool shared, wide_inodes;
	char *directory, *path, **writable, **arguments, **environment;
};

/* A signal for the program, or an order for init, as src/host/signals.rs sends it. */
struct notice {
	uint32_t kind;
	union {
		struct { uint16_t rows, columns; }; /* with SIGWINCH */
		uint32_t micros; /* with NOTICE_ADVANCE_CLOCK */
	};
};

enum { NOTICE_KILL_ALL = 0x100, NOTICE_ADVANCE_CLOCK };

/* The program's, or -1. Init keeps it open, or it would hang up when the program closed it. */
static int terminal;

/* Standard error is the console, whose last lines the host shows when no report comes. */
void fail(const char *step)
{
	fprintf(stderr, "asfvm init: cannot %s: %s\n", step, strerror(errno));
	reboot(RB_POWER_OFF);
	exit(1);
}

static void report(const char *kind, int number)
{
	while (channel_write(STREAM_REPORT, sprintf(channel_window, "%s %d", kind, number)) ==
	       CHANNEL_AGAIN)
		channel_wait();
}

__attribute__((noreturn)) static void report_end(const char *kind, int number)
{
	report(kind, number);
	for (;;)
		pause();
}

/* The kernel's messages from now on, or -1. */
static int open_kernel_log(void)
{
	int log = open("/dev/kmsg", O_RDONLY | O_NONBLOCK | O_CLOEXEC);

	lseek(log, 0, SEEK_END);
	return log;
}

/* Names each process that had no handler for an illegal instruction, for src/launch/illegal.rs. */
static void report_illegal_instructions(int log)
{
	static char record[8192];

	/* EPIPE says that some records were overwritten. */
	for (ssize_t length; (length = read(log, record, sizeof(record) - 1));) {
		char name[16], death[64];
		unsigned long ip;
		int process;

		if (length < 0 && errno != EPIPE)
			break;
		record[length < 0 ? 0 : length] = '\0';
		if (sscanf(record, "%*[^;];traps: %15[^[][%d] trap invalid opcode ip:%lx", name,
			   &process, &ip) == 3) {
			sprintf(death, "illegal %lx %s", ip, name);
			report(death, process);
		}
	}
}

/* Test suites talk to themselves. A kernel without networking does without. */
static void start_loopback(void)
{
	struct ifreq request = { .ifr_name = "lo", .ifr_flags = IFF_UP };
	int any = socket(AF_INET, SOCK_DGRAM, 0);

	ioctl(any, SIOCSIFFLAGS, &request);
	close(any);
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

static struct job receive_job(void)
{
	struct job job;
	char *text = NULL, *name;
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
	/* The kernel may have slept in a snapshot for months, and has shared its random state since. */
	set_clock(take_string(&text));
	seed_random_numbers(take_string(&text));
	if (*(name = take_string(&text)) && sethostname(name, strlen(name)))
		fail("set the host name");
	job.limits = take_string(&text);
	job.stream_kinds = take_string(&text);
	job.terminal_settings = take_string(&text);
	job.umask = atoi(take_string(&text));
	job.shared = atoi(take_string(&text));
	job.wide_inodes = atoi(take_string(&text));
	job.directory = take_string(&text);
	job.path = take_string(&text);
	job.writable = take_list(&text);
	job.arguments = take_list(&text);
	job.environment = take_list(&text);
	return job;
}

static pid_t start_program(const struct job *job)
{
	static volatile int exec_error;
	int files[3];
	pid_t program;

	if (chdir(job->directory))
		fail("enter the working directory");
	umask(job->umask);
	terminal = open_streams(job->stream_kinds, job->terminal_settings, files);
	program = vfork();
	if (program == 0) {
		sigset_t none;

		sigemptyset(&none);
		sigprocmask(SIG_SETMASK, &none, NULL);
		channel_disown();
		setsid();
		if (terminal >= 0)
			ioctl(terminal, TIOCSCTTY, 0);
		dup2(files[0], STDIN_FILENO);
		dup2(files[1], STDOUT_FILENO);
		dup2(files[2], STDERR_FILENO);
		set_limits(job->limits);
		execve(job->path, job->arguments, job->environment);
		exec_error = errno;
		_exit(1);
	}
	if (program < 0)
		fail("start a process");
	if (exec_error)
		report_end("errno", exec_error);
	for (int fd = 0; fd < 3; fd++)
		close(files[fd]);
	return program;
}

static void pass_on_signals(pid_t program)
{
	for (int length; (length = channel_read(STREAM_SIGNALS)) > 0;) {
		const struct notice *notice = (void *)channel_window;

		for (; length >= (int)sizeof(*notice); length -= sizeof(*notice), notice++) {
			struct winsize size = { .ws_row = notice->rows, .ws_col = notice->columns };
			int signal = notice->kind;

			if (notice->kind == NOTICE_KILL_ALL)
				kill(-1, SIGKILL);
			else if (notice->kind == NOTICE_ADVANCE_CLOCK)
				advance_clock(notice->micros);
			else if (signal == SIGWINCH)
				ioctl(terminal, TIOCSWINSZ, &size);
			else if (signal == SIGHUP || signal == SIGINT || signal == SIGQUIT)
				killpg(program, signal); /* as a terminal sends them */
			else
				kill(program, signal);
		}
	}
}

/* Relays until the program ends, reaping orphans on the way. Returns its wait status. */
static int supervise(pid_t program, int child_signals)
{
	for (;;) {
		struct signalfd_siginfo signal;
		int status;

		pass_on_signals(program);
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
	int child_signals, log, status;
	pid_t program;

	mount_kernel_file_systems();
	load_modules();
	start_loopback();
	if ((failed_step = channel_open()))
		fail(failed_step);
	/* SIGPIPE needs no such care: the kernel drops signals that process 1 does not handle. */
	sigemptyset(&child);
	sigaddset(&child, SIGCHLD);
	sigprocmask(SIG_BLOCK, &child, NULL);
	if ((child_signals = signalfd(-1, &child, SFD_CLOEXEC)) < 0)
		fail("watch for signals (CONFIG_SIGNALFD)");
	log = open_kernel_log();

	job = receive_job();
	if (job.shared)
		enter_host_files(job.writable, job.wide_inodes);
	program = start_program(&job);
	report("started", 0);
	status = supervise(program, child_signals);

	/* What the program left behind would hold its pipes open. */
	kill(-1, SIGKILL);
	/* Only stores to mappings are not on the host yet. They must not wait for a slow reader. */
	if (*job.writable) {
		while (wait(NULL) > 0)
			;
		sync();
		report("saved", 0);
	}
	channel_close(STREAM_SIGNALS);
	close(terminal);
	drain_streams();
	report_illegal_instructions(log);
	if (WIFSIGNALED(status))
		report_end("signal", WTERMSIG(status));
	report_end("exit", WEXITSTATUS(status));
}
