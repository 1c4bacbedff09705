/*
 * Usage: file_operations SEED COUNT [SETTING]
 *
 * Makes random calls on the files in the working directory, and prints each with its result. Now
 * and then it writes 3 to SETTING, which in a guest is the one that empties the kernel's caches.
 *
 * Define NAMELESS as 0 to leave out O_TMPFILE, or else as 1.
 *
 * It prints nothing that the manual lists as different in a guest, and keeps the owner's
 * permissions, so that it does not matter whether it is root.
 */
#define _GNU_SOURCE
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

enum { FILES = 6, PAGE = 4096, SPAN = 3 * PAGE, CHOSEN_TIMES = 1000000 };

static uint64_t state;
static int files[FILES];
static char data[SPAN];

static unsigned below(unsigned bound)
{
	state = state * 6364136223846793005u + 1442695040888963407u;
	return (state >> 33) % bound;
}

#define ONE_OF(...) ((int[]){ __VA_ARGS__ }[below(sizeof((int[]){ __VA_ARGS__ }) / sizeof(int))])

/* No path has a dot in it, so none leads out of the working directory. */
static void choose_path(char path[8])
{
	int depth = ONE_OF(1, 1, 1, 2, 2, 3);

	for (int i = 0; i < depth; i++) {
		path[2 * i] = 'a' + below(i ? 3 : 6);
		path[2 * i + 1] = i + 1 < depth ? '/' : 0;
	}
}

static long result(const char *call, long value)
{
	printf(" %s: %s", call, value < 0 ? strerror(errno) : "done");
	return value;
}

#define CALL(function, ...) result(#function, function(__VA_ARGS__))

static void print_bytes(const char *bytes, long length)
{
	uint32_t hash = 0;

	for (long i = 0; i < length; i++)
		hash = hash * 31 + bytes[i];
	printf(" %ld bytes %08x", length, hash);
}

static void describe(int directory, const char *path, int flags)
{
	struct stat about;

	if (CALL(fstatat, directory, path, &about, flags))
		return;
	printf(" mode %o", about.st_mode);
	if (!S_ISDIR(about.st_mode))
		printf(" size %ld links %ld", about.st_size, about.st_nlink);
	if (S_ISREG(about.st_mode) && about.st_mtime < CHOSEN_TIMES)
		printf(" time %ld", about.st_mtime);
}

static void list(const char *path)
{
	struct dirent **entries;
	int count = CALL(scandir, path, &entries, NULL, alphasort);

	for (int i = 0; i < count; i++)
		printf(" %s=%d", entries[i]->d_name, entries[i]->d_type);
}

static void compare(const char *path, const char *other)
{
	struct stat a, b;

	if (!CALL(lstat, path, &a) && !CALL(lstat, other, &b))
		printf(" same device %d, inode %d", a.st_dev == b.st_dev, a.st_ino == b.st_ino);
}

static void use_mapping(int file, unsigned offset, char byte)
{
	struct stat about;
	char *bytes;

	if (fstat(file, &about) || !S_ISREG(about.st_mode) || !about.st_size)
		return;
	bytes = mmap(NULL, about.st_size, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
	if (result("mmap", bytes == MAP_FAILED ? -1 : 0))
		return;
	print_bytes(bytes, about.st_size);
	bytes[offset % about.st_size] = byte;
	CALL(msync, bytes, about.st_size, MS_SYNC);
	munmap(bytes, about.st_size);
	/* Whether the store has dated the file depends on the file system. */
	futimens(file, NULL);
}

static void open_into(int *file, const char *path, int flags, int mode)
{
	struct stat about;

	close(*file);
	printf(" flags %o", flags);
	*file = CALL(open, path, flags | O_NONBLOCK, mode);
	/* What a read or a seek does to other kinds depends on the host's file system. */
	if (*file >= 0 && (fstat(*file, &about) || !S_ISREG(about.st_mode))) {
		close(*file);
		*file = -1;
	}
	/* The overlay may date a file when it copies its data. */
	if (*file >= 0 && flags & O_ACCMODE)
		futimens(*file, NULL);
}

static void step(void)
{
	char a[8], b[8], name[32], target[16];
	unsigned slot = below(FILES), offset = below(SPAN), mode = 0700 | below(0100);
	unsigned length = 1 + below(ONE_OF(20, 20, SPAN));
	struct timespec times[2] = { { .tv_nsec = UTIME_OMIT }, { .tv_sec = below(CHOSEN_TIMES) } };
	int file = files[slot], flags = ONE_OF(O_RDONLY, O_WRONLY, O_RDWR, O_RDWR);

	choose_path(a);
	choose_path(b);
	memset(data, 'A' + below(26), length);
	printf("%s %s file %u at %u for %u", a, b, slot, offset, length);
	switch (below(36)) {
	case 0 ... 2: open_into(&files[slot], a, flags | ONE_OF(0, 0, O_APPEND, O_NOFOLLOW), 0); break;
	case 3 ... 4:
		flags |= O_CREAT | ONE_OF(0, O_APPEND, O_EXCL, flags == O_RDONLY ? 0 : O_TRUNC);
		open_into(&files[slot], a, flags, mode);
		break;
	case 5: open_into(&files[slot], ".", NAMELESS ? O_TMPFILE | O_RDWR : O_RDONLY, mode); break;
	case 6 ... 7: printf(" %ld", CALL(write, file, data, length)); break;
	case 8: printf(" %ld", CALL(pwrite, file, data, length, offset)); break;
	case 9: print_bytes(data, CALL(read, file, data, length)); break;
	case 10 ... 11: print_bytes(data, CALL(pread, file, data, SPAN, offset % PAGE)); break;
	case 12: printf(" %ld", CALL(lseek, file, offset, ONE_OF(SEEK_SET, SEEK_CUR, SEEK_END))); break;
	case 13: CALL(fcntl, file, F_SETFL, ONE_OF(0, O_APPEND)); break;
	case 14: CALL(ftruncate, file, offset); break;
	case 15: CALL(truncate, a, offset); break;
	case 16: CALL(fallocate, file, 0, offset, length); break;
	case 17: use_mapping(file, offset, data[0]); break;
	case 18: describe(file, "", AT_EMPTY_PATH); break;
	case 19 ... 20: describe(AT_FDCWD, a, ONE_OF(0, AT_SYMLINK_NOFOLLOW)); break;
	case 21: compare(a, b); break;
	case 22: list(below(3) ? a : "."); break;
	case 23 ... 24: CALL(mkdir, a, mode); break;
	case 25: CALL(rmdir, a); break;
	case 26 ... 27: CALL(unlink, a); break;
	case 28 ... 29:
		CALL(renameat2, AT_FDCWD, a, AT_FDCWD, b, ONE_OF(0, 0, RENAME_NOREPLACE, RENAME_EXCHANGE));
		break;
	case 30: CALL(link, a, b); break;
	case 31:
		sprintf(name, "/proc/self/fd/%d", file);
		CALL(linkat, AT_FDCWD, name, AT_FDCWD, a, AT_SYMLINK_FOLLOW);
		break;
	case 32: below(4) ? CALL(symlink, b, a) : CALL(mkfifo, a, mode); break;
	case 33: print_bytes(target, CALL(readlink, a, target, sizeof(target))); break;
	case 34: below(2) ? CALL(chmod, a, mode) : CALL(fchmod, file, mode); break;
	case 35: below(2) ? CALL(utimensat, AT_FDCWD, a, times, 0) : CALL(futimens, file, times); break;
	}
	putchar('\n');
}

int main(int count, char **arguments)
{
	state = atol(arguments[1]);
	memset(files, -1, sizeof(files));
	for (int left = atoi(arguments[2]); left--;) {
		step();
		if (count > 3 && left % 200 == 100) {
			int setting = open(arguments[3], O_WRONLY);

			if (write(setting, "3", 1) != 1)
				return 1;
			close(setting);
		}
	}
}
