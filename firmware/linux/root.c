#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "init.h"

/* Until the host's files come, the root is in memory and writable, so /tmp is ready as it is. */
void mount_kernel_file_systems(void)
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

/* The host has unpacked them, and numbered them in the order of their dependencies. */
void load_modules(void)
{
	for (int number = 0;; number++) {
		char path[40];
		int file;

		sprintf(path, "/.asfvm/modules/%d", number);
		if ((file = open(path, O_RDONLY)) < 0)
			return;
		if (syscall(SYS_finit_module, file, "", 0) && errno != EEXIST)
			fail("load the kernel's modules for virtio-fs");
		close(file);
		unlink(path);
	}
}

static void attach(const char *from, const char *path, unsigned long how)
{
	char *source, *target;

	if (asprintf(&source, "%s%s", from, path) < 0 || asprintf(&target, "root%s", path) < 0 ||
	    mount(source, target, NULL, how, NULL))
		fail(how == MS_BIND ? "mount a --rw folder" : "move /dev, /proc and /sys");
}

/*
 * The guest asks the host each time that it follows one of the host's symbolic links. These lead
 * into /usr on most hosts, and every program starts through them, so the overlay gets copies.
 */
static void copy_system_links(void)
{
	static const char *const links[][2] = {
		{ "host/bin", "upper/bin" }, { "host/lib", "upper/lib" }, { "host/lib64", "upper/lib64" },
	};

	for (size_t i = 0; i < sizeof(links) / sizeof(*links); i++) {
		char target[PATH_MAX] = "";

		if (readlink(links[i][0], target, sizeof(target) - 1) > 0 && symlink(target, links[i][1]))
			fail("fill the overlay");
	}
}

/*
 * Without redirect_dir, the host's directories could not be renamed. The index keeps hard links one
 * file when they are copied into memory, and metacopy leaves the data out until it is written.
 */
#define OVERLAY "lowerdir=host,upperdir=upper,workdir=work,redirect_dir=on,index=on,metacopy=on"

void enter_host_files(char **writable, bool wide_inodes)
{
	static const char *const directories[] = {
		"host", "root", "work", "upper", "upper/dev", "upper/proc", "upper/sys",
	};

	if (mkdir("/.asfvm/layers", 0755) || mount("layers", "/.asfvm/layers", "tmpfs", 0, NULL) ||
	    chdir("/.asfvm/layers"))
		fail("mount the overlay's memory (CONFIG_TMPFS)");
	for (size_t i = 0; i < sizeof(directories) / sizeof(*directories); i++)
		mkdir(directories[i], 0755);
	/* Unless the mount is read-only, each read makes the guest ask for the time of access again. */
	if (mount("host", "host", "virtiofs", *writable ? 0 : MS_RDONLY, NULL))
		fail("mount the host's files (CONFIG_VIRTIO_FS, CONFIG_VIRTIO_MMIO)");
	copy_system_links();
	if (mount("overlay", "root", "overlay", 0, wide_inodes ? OVERLAY ",xino=on" : OVERLAY ",xino=off"))
		fail("mount the overlay (CONFIG_OVERLAY_FS)");

	/* Stores to a mapping reach the host within a second, in case asfvm is killed outright. */
	if (*writable) {
		tune_kernel("/proc/sys/vm/dirty_expire_centisecs", 25);
		tune_kernel("/proc/sys/vm/dirty_writeback_centisecs", 50);
	}
	for (; *writable; writable++)
		attach("host", *writable, MS_BIND);
	attach("", "/dev", MS_MOVE);
	attach("", "/proc", MS_MOVE);
	attach("", "/sys", MS_MOVE);
	/* After a bare chroot, the program could make no user namespace. */
	if (chdir("root") || mount(".", "/", NULL, MS_MOVE, NULL) || chroot("."))
		fail("change the root");
}
