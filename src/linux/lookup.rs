//! Where the default kernel and busybox come from.

use std::env;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::bundle;
use super::elf::Elf;
pub use super::packages::cache_directory;
use super::packages::{self, Package};

const KERNEL: Package = Package {
    name: "linux-image-cloud-amd64",
    stands_for: Some("linux-image-"),
    pick: newest_kernel,
};
const BUSYBOX: Package = Package { name: "busybox-static", stands_for: None, pick: static_busybox };

/// A file in the cache whose age is that of the last failure to fetch the kernel.
const FAILURE_STAMP: &str = "kernel-fetch-failed";
/// How long a kernel in /boot serves before apt is asked again. Asking can take many seconds.
const RETRY_AFTER: Duration = Duration::from_secs(24 * 60 * 60);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "no guest kernel: /boot has none that you can read, and Debian's {package} could not be \
         fetched ({0}).\nPass an x86-64 Linux bzImage or vmlinux with --kernel FILE. To use this \
         host's own:\n  sudo install -m 644 /boot/vmlinuz-$(uname -r) ./vmlinuz",
        package = KERNEL.name
    )]
    Kernel(packages::Error),
    #[error(
        "no shell for the guest: this host has no static busybox, and Debian's {package} could not be \
         fetched ({0}).\nInstall a statically linked busybox, or pass --initrd FILE.",
        package = BUSYBOX.name
    )]
    Busybox(packages::Error),
    #[error("cannot boot {}: {cause}", path.display())]
    Bundle { path: PathBuf, cause: bundle::Error },
}

/// Where a file would come from if it were needed now.
pub enum Source {
    File(PathBuf),
    /// apt would be asked for this package first.
    Apt {
        package: &'static str,
        fallback: Option<PathBuf>,
    },
    Nowhere,
}

/// The kernel that the user chose; else Debian's, from the cache or apt; else one from /boot.
pub fn kernel(chosen: Option<&Path>) -> Result<PathBuf, Error> {
    if let Some(path) = chosen {
        return bundle::kernel_in(path).map_err(|cause| Error::Bundle { path: path.into(), cause });
    } else if let Source::File(path) = kernel_source() {
        return Ok(path);
    }
    KERNEL.fetch().or_else(|error| {
        let installed = newest_kernel(Path::new("/"));
        if let (Some(_), Ok(cache)) = (&installed, cache_directory()) {
            // Without the stamp the next run is only slower.
            let _ = fs::write(cache.join(FAILURE_STAMP), error.to_string());
        }
        installed.ok_or(Error::Kernel(error))
    })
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
        cache_directory().ok()?.join(FAILURE_STAMP).metadata().ok()?.modified().ok()?.elapsed().ok()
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
    let path = env::var_os("PATH").unwrap_or_default();
    let has_apt = env::split_paths(&path).any(|folder| folder.join("apt-get").is_file());
    match ready {
        None if has_apt => Source::Apt { package: package.name, fallback },
        ready => ready.or(fallback).map_or(Source::Nowhere, Source::File),
    }
}

/// The readable kernel with the highest version in `root`'s boot directory.
pub(super) fn newest_kernel(root: &Path) -> Option<PathBuf> {
    let kernels = fs::read_dir(root.join("boot")).ok()?.filter_map(|entry| {
        let path = entry.ok()?.path();
        let name = path.file_name()?.to_str()?.strip_prefix("vmlinuz")?;
        let version: Vec<u64> = name
            .split(|c: char| !c.is_ascii_digit())
            .filter_map(|part| part.parse().ok())
            .collect();
        (path.is_file() && File::open(&path).is_ok()).then_some((version, path))
    });
    kernels.max().map(|(_, path)| path)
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
}
