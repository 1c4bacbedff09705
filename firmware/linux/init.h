/* What the parts of init share. */
#ifndef INIT_H
#define INIT_H

#include <stdbool.h>

/* Ends the guest, naming the step and errno on the console. */
__attribute__((noreturn)) void fail(const char *step);

/* host.c: what the guest takes over from the host. src/launch/run/job.rs describes the texts. */
void set_clock(const char *settings);
void advance_clock(long micros);
void seed_random_numbers(const char *seed);
void set_limits(char *limits);
/* Writes to a file in /proc/sys, if the kernel has it. */
void tune_kernel(const char *setting, unsigned long value);

/* root.c: the file systems. */
void mount_kernel_file_systems(void);
void load_modules(void);
/*
 * Makes the host's files the root, under an overlay except in the `writable` folders. With
 * `wide_inodes` the overlay is one device, at the price of inode numbers that need 64 bits.
 */
void enter_host_files(char **writable, bool wide_inodes);

/* relay.c: the program's streams. */

/*
 * Makes the three files that the program starts with. Each letter of `kinds` is p for a pipe, d for
 * one that is filled only on demand, t for the terminal, or o for the same as standard output.
 * Returns the terminal, or -1 for none.
 */
int open_streams(const char *kinds, const char *terminal_settings, int files[3]);
/* Sleeps until there is something to relay, and relays it. Returns whether `also` is readable. */
bool relay_once(int also);
/* Relays until all output has ended. */
void drain_streams(void);

#endif
