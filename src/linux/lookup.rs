//! Where the guest's kernel and busybox come from.

use std::cmp::Reverse;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::elf::Elf;
use super::packages::{self, Package, files_in, has_apt};
use crate::host::cache;

/// Debian's and Ubuntu's kernels for virtual machines.
const KERNEL: Package =
    Package { names: &["linux-image-cloud-amd64", "linux-image-virtual"], pick: newest_kernel };
const BUSYBOX: Package = Package { names: &["busybox-static"], pick: static_busybox };

/// A file in the cache whose age is that of the last failure to fetch the kernel.
const FAILURE_STAMP: &str = "kernel-fetch-failed";
/// How long the host's own kernel serves before apt is asked again. Asking can take many seconds.
const RETRY_AFTER: Duration = Duration::from_secs(24 * 60 * 60);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "no guest kernel: /boot and /usr/lib/modules have none that you can read, and {package} \
         could not be fetched ({0}).\nPass an x86-64 Linux bzImage or vmlinux with --kernel FILE. \
         To use this host's own:\n  sudo install -m 644 /boot/vmlinuz-$(uname -r) ./vmlinuz",
        package = KERNEL.title()
    )]
    Kernel(packages::Error),
    #[error(
        "no guest kernel: /boot and /usr/lib/modules have none that you can read, and there is no \
         apt to fetch one.\nInstall your distribution's (`dnf install kernel-core`, `pacman -S \
         linux`), or pass an x86-64 Linux bzImage or vmlinux with --kernel FILE."
    )]
    NoKernel,
    #[error(
        "no shell for the guest: this host has no static busybox, and {package} could not be \
         fetched ({0}).\nInstall a statically linked busybox (`dnf install busybox`, `pacman -S \
         busybox`), or pass --initrd FILE.",
        package = BUSYBOX.title()
    )]
    Busybox(packages::Error),
    #[error(
        "cannot boot {}: it has no arch/x86/boot/bzImage, vmlinux, boot/vmlinuz-* or \
         usr/lib/modules/*/vmlinuz that you can read; build the kernel first, or name its file",
        .0.display()
    )]
    EmptyFolder(PathBuf),
    #[error(
        "cannot boot {}: the package has no kernel; name the linux-image package that bears a \
         version, and keep those that it depends on in the same folder",
        .0.display()
    )]
    EmptyPackage(PathBuf),
    #[error(
        "cannot boot {}: {cause}; fetch it again, or unpack it yourself and name the folder",
        path.display()
    )]
    Package { path: PathBuf, cause: packages::Error },
}

/// Where a file would come from if it were needed now.
pub enum Source {
    File(PathBuf),
    /// apt would be asked for this package first.
    Apt {
        package: String,
        fallback: Option<PathBuf>,
    },
    Nowhere,
}

/// The kernel that the user chose; else the distribution's, from the cache or apt; else the host's.
pub fn kernel(chosen: Option<&Path>) -> Result<PathBuf, Error> {
    if let Some(path) = chosen {
        return kernel_in(path);
    }
    match kernel_source() {
        Source::File(path) => Ok(path),
        Source::Apt { fallback, .. } => KERNEL.fetch().or_else(|error| {
            if let (Some(_), Ok(cache)) = (&fallback, cache::directory()) {
                // Without the stamp the next run is only slower.
                let _ = fs::write(cache.join(FAILURE_STAMP), error.to_string());
            }
            fallback.ok_or(Error::Kernel(error))
        }),
        Source::Nowhere => Err(Error::NoKernel),
    }
}

/// The kernel in a build tree, a Debian package or an unpacked package. Any other file is taken
/// for the kernel itself.
fn kernel_in(path: &Path) -> Result<PathBuf, Error> {
    if path.is_dir() {
        let files = ["arch/x86/boot/bzImage", "vmlinux", "vmlinuz"].map(|name| path.join(name));
        let found = files.into_iter().find(|file| is_readable(file));
        found.or_else(|| newest_kernel(path)).ok_or_else(|| Error::EmptyFolder(path.into()))
    } else if packages::is_package(path) {
        packages::open(path, newest_kernel).map_err(|cause| match cause {
            packages::Error::Incomplete => Error::EmptyPackage(path.into()),
            cause => Error::Package { path: path.into(), cause },
        })
    } else {
        Ok(path.into())
    }
}

/// A static busybox: the host's, or Debian's from the cache or apt.
pub fn busybox() -> Result<PathBuf, Error> {
    match busybox_source() {
        Source::File(path) => Ok(path),
        _ => BUSYBOX.fetch().map_err(Error::Busybox),
    }
}

/// Where [`kernel`] would look.
pub fn kernel_source() -> Source {
    let installed = newest_kernel(Path::new("/"));
    let age = || {
        cache::directory()
            .ok()?
            .join(FAILURE_STAMP)
            .metadata()
            .ok()?
            .modified()
            .ok()?
            .elapsed()
            .ok()
    };
    let failed_lately = age().is_some_and(|age| age < RETRY_AFTER);
    let ready = KERNEL.cached().or(installed.clone().filter(|_| failed_lately));
    source(&KERNEL, ready, installed)
}

/// Where [`busybox`] would look.
pub fn busybox_source() -> Source {
    source(&BUSYBOX, static_busybox(Path::new("/")).or_else(|| BUSYBOX.cached()), None)
}

fn source(package: &Package, ready: Option<PathBuf>, fallback: Option<PathBuf>) -> Source {
    match ready {
        None if has_apt() => Source::Apt { package: package.title(), fallback },
        ready => ready.or(fallback).map_or(Source::Nowhere, Source::File),
    }
}

/// On Ubuntu, only root can read the kernels in /boot.
fn is_readable(path: &Path) -> bool {
    path.is_file() && File::open(path).is_ok()
}

/// The readable kernel with the highest version in a system whose root is `root`. Fedora, Arch and
/// later Debians keep it among its modules.
fn newest_kernel(root: &Path) -> Option<PathBuf> {
    let name = |path: &Path| Some(path.file_name()?.to_str()?.to_owned());
    let in_boot = files_in(&root.join("boot")).into_iter().filter_map(|path| {
        Some((name(&path)?.strip_prefix("vmlinuz")?.trim_start_matches('-').to_owned(), path))
    });
    let folders = ["usr/lib/modules", "lib/modules"].map(|folder| files_in(&root.join(folder)));
    let among_modules =
        folders.iter().flatten().filter_map(|folder| Some((name(folder)?, folder.join("vmlinuz"))));
    let rank = |release: &str| {
        let numbers = release.split(|c: char| !c.is_ascii_digit()).flat_map(str::parse::<u64>);
        // A variant, such as Fedora's `+debug`, has a longer name.
        (numbers.collect::<Vec<_>>(), Reverse(release.len()))
    };
    let kernels = in_boot.chain(among_modules).filter(|(_, path)| is_readable(path));
    kernels.map(|(release, path)| (rank(&release), Reverse(path))).max().map(|(_, path)| path.0)
}

fn static_busybox(root: &Path) -> Option<PathBuf> {
    ["bin/busybox", "usr/bin/busybox", "sbin/busybox", "usr/sbin/busybox", "bin/busybox.static"]
        .map(|path| root.join(path))
        .into_iter()
        .find(|path| Elf::read(path).is_some_and(|elf| elf.interpreter.is_none()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_newest_kernel_is_chosen_by_number() {
        let root = tempfile::tempdir().unwrap();
        let boot = root.path().join("boot");
        fs::create_dir_all(boot.join("vmlinuz-8")).unwrap();
        assert_eq!(newest_kernel(root.path()), None);
        for name in ["vmlinuz", "vmlinuz-6.9.0-amd64", "vmlinuz-6.12.3-amd64", "config-7.0"] {
            fs::write(boot.join(name), "").unwrap();
        }
        assert_eq!(newest_kernel(root.path()), Some(boot.join("vmlinuz-6.12.3-amd64")));
    }

    #[test]
    fn a_kernel_among_its_modules_is_found_beside_those_in_boot() {
        let fedora = [
            "usr/lib/modules/6.11.4-301.fc41.x86_64/vmlinuz",
            "usr/lib/modules/6.11.4-301.fc41.x86_64+debug/vmlinuz",
            "usr/lib/modules/6.12.1-200.fc41.x86_64/modules.dep",
            "boot/vmlinuz-0-rescue-98765432101234567",
        ];
        let arch = [
            "usr/lib/modules/6.12.1-arch1-1/vmlinuz",
            "usr/lib/modules/6.6.63-1-lts/vmlinuz",
            "boot/vmlinuz-linux",
        ];
        let both = ["boot/vmlinuz-7.1", "lib/modules/7.1/vmlinuz", "lib/modules/7.0/vmlinuz"];
        for files in [&fedora[..], &arch, &both] {
            let root = tempfile::tempdir().unwrap();
            for path in files.iter().map(|file| root.path().join(file)) {
                fs::create_dir_all(path.parent().unwrap()).unwrap();
                fs::write(path, "").unwrap();
            }
            assert_eq!(newest_kernel(root.path()), Some(root.path().join(files[0])));
        }
    }
}
