/* The guest's end of the host channel. src/devices/channel/mod.rs describes the protocol. */
#ifndef CHANNEL_H
#define CHANNEL_H

#define WINDOW_SIZE (16 * 4096)

enum stream {
	STREAM_STDIN,
	STREAM_STDOUT,
	STREAM_STDERR,
	STREAM_TERMINAL,
	STREAM_SIGNALS,
	STREAM_JOB,
	STREAM_REPORT,
};

/* Results other than a byte count. */
enum { CHANNEL_CLOSED = -1, CHANNEL_AGAIN = -2 };

/* All data passes through these WINDOW_SIZE bytes. */
extern char *channel_window;
/* Becomes readable when an operation that gave CHANNEL_AGAIN is worth repeating. */
extern int channel_doorbell;

/* Returns NULL, or the name of the step that failed, with errno set. */
const char *channel_open(void);
/* Gives up the ports, which a child inherits. */
void channel_disown(void);
/* Fills the window from a stream. */
int channel_read(enum stream stream);
/* Sends the start of the window: all of `length` or nothing. */
int channel_write(enum stream stream, int length);
void channel_close(enum stream stream);
/* Waits for the doorbell and silences it. */
void channel_wait(void);

#endif
