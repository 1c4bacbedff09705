//! Finds the kernel in what holds one: a build tree, a Debian package, or one that is unpacked.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::SystemTime;

use super::lookup::newest_kernel;
use super::packages::{self, cache_directory, lock, remove_tree};
use crate::host::progress::Progress;

const PACKAGE_MAGIC: &[u8; 14] = b"!<arch>\ndebian";
/// Four times Debian's largest kernel with its modules.
const UNPACKED_LIMIT: u64 = 2 << 30;
/// How many packages stay unpacked in the cache.
const KEPT: usize = 4;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "it has neither arch/x86/boot/bzImage, vmlinux nor boot/vmlinuz-*; build the kernel first, \
         or name its file"
    )]
    EmptyFolder,
    #[error("the package has no boot/vmlinuz-*; name the linux-image package that bears a version")]
    EmptyPackage,
    #[error("it unpacks to more than {} GiB; unpack it yourself, and name the folder", UNPACKED_LIMIT >> 30)]
    TooLarge,
    #[error("unpacking it failed ({0}); fetch it again, or unpack it yourself and name the folder")]
    Unpacking(String),
    #[error(transparent)]
    Cache(#[from] packages::Error),
}

/// Any other file is taken for the kernel itself.
pub fn kernel_in(path: &Path) -> Result<PathBuf, Error> {
    if path.is_dir() {
        let built = ["arch/x86/boot/bzImage", "vmlinux"].map(|name| path.join(name));
        let built = built.into_iter().find(|file| file.is_file());
        return built.or_else(|| newest_kernel(path)).ok_or(Error::EmptyFolder);
    }
    let mut magic = [0; PACKAGE_MAGIC.len()];
    // Opening a pipe could block.
    let about = path.metadata().ok().filter(|about| {
        about.is_file() && File::open(path).and_then(|mut file| file.read_exact(&mut magic)).is_ok()
    });
    match about.filter(|_| magic == *PACKAGE_MAGIC) {
        Some(about) => {
            let identity =
                [about.dev(), about.ino(), about.ctime() as u64, about.ctime_nsec() as u64];
            in_package(path, &identity.map(|part| format!("{part:x}")).join("-"))
        }
        None => Ok(path.into()),
    }
}

fn in_package(package: &Path, name: &str) -> Result<PathBuf, Error> {
    let shelf = cache_directory()?.join("packages");
    let cache_error = |source| packages::Error::Cache { path: shelf.clone(), source };
    let (_lock, home) = (lock(&shelf).map_err(cache_error)?, shelf.join(name));
    if newest_kernel(&home).is_none() {
        let _progress = Progress::new(format!("unpacking {}, once", package.display()));
        let staging = shelf.join("partial");
        remove_tree(&staging).and_then(|()| fs::create_dir(&staging)).map_err(cache_error)?;
        let unpacked = unpack(package, &staging, UNPACKED_LIMIT)
            .and_then(|()| newest_kernel(&staging).ok_or(Error::EmptyPackage));
        unpacked.inspect_err(|_| _ = remove_tree(&staging))?;
        remove_tree(&home).and_then(|()| fs::rename(staging, &home)).map_err(cache_error)?;
    }
    File::open(&home)
        .and_then(|folder| folder.set_modified(SystemTime::now()))
        .and_then(|()| trim(&shelf))
        .map_err(cache_error)?;
    newest_kernel(&home).ok_or(Error::EmptyPackage)
}

/// Deletes all but the packages that were used last.
fn trim(shelf: &Path) -> io::Result<()> {
    let folders = fs::read_dir(shelf)?.filter_map(|entry| {
        let entry = entry.ok()?;
        let about = entry.metadata().ok().filter(fs::Metadata::is_dir)?;
        Some((about.modified().ok()?, entry.path()))
    });
    let mut folders: Vec<_> = folders.collect();
    folders.sort();
    folders.iter().rev().skip(KEPT).try_for_each(|(_, folder)| remove_tree(folder))
}

/// The archive passes through us, so that it can be cut off at `limit` bytes.
fn unpack(package: &Path, folder: &Path, limit: u64) -> Result<(), Error> {
    let start = |command: &mut Command| {
        let tool = command.get_program().to_string_lossy().into_owned();
        command.spawn().map_err(|source| packages::Error::Tool { tool, source })
    };
    let mut tar = Command::new("tar");
    tar.args(["-x", "--no-same-owner", "--no-same-permissions", "-C"]).arg(folder);
    let mut tar = start(tar.stdin(Stdio::piped()).stderr(Stdio::null()))?;
    let mut dpkg = Command::new("dpkg-deb");
    dpkg.args(["--fsys-tarfile", "--"]).arg(package).stdin(Stdio::null());
    let mut dpkg = start(dpkg.stdout(Stdio::piped()).stderr(Stdio::piped()))?;

    let (from, mut to) = dpkg.stdout.take().zip(tar.stdin.take()).expect("both were asked for");
    let copied = io::copy(&mut from.take(limit), &mut to);
    drop(to);
    let failure = |error: io::Error| Error::Unpacking(error.to_string());
    let (read, written) = (dpkg.wait_with_output().map_err(failure)?, tar.wait().map_err(failure)?);
    if copied.as_ref().is_ok_and(|&bytes| bytes == limit) {
        Err(Error::TooLarge)
    } else if copied.is_ok() && !read.status.success() {
        let said = String::from_utf8_lossy(&read.stderr);
        Err(Error::Unpacking(said.lines().next().unwrap_or_default().into()))
    } else if !written.success() {
        Err(Error::Unpacking("tar could not write it to the cache".into()))
    } else {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_package_is_cut_off_at_the_limit_and_a_short_one_is_refused() {
        let folder = tempfile::tempdir().unwrap();
        let script = "mkdir -p tree/DEBIAN tree/boot out && chmod 755 tree/DEBIAN &&
            printf 'Package: k\\nVersion: 1\\nArchitecture: all\\n' >tree/DEBIAN/control &&
            seq 100000 >tree/boot/vmlinuz-1 && dpkg-deb -b tree k.deb && head -c 2000 k.deb >short";
        let built = Command::new("sh").args(["-c", script]).current_dir(&folder).output().unwrap();
        assert!(built.status.success(), "{built:?}");
        let [package, short, out] = ["k.deb", "short", "out"].map(|name| folder.path().join(name));
        assert!(matches!(kernel_in(&out), Err(Error::EmptyFolder)));
        assert!(matches!(unpack(&package, &out, 100_000), Err(Error::TooLarge)));
        assert!(matches!(unpack(&short, &out, 1 << 20), Err(Error::Unpacking(_))));
        unpack(&package, &out, 1 << 20).unwrap();
        assert_eq!(kernel_in(&out).unwrap().metadata().unwrap().len(), 588_895);
    }
}
