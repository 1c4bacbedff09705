//! Builds the guest's root file system as a cpio archive.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};
use std::{fs, io};

use libc::{S_IFCHR, S_IFDIR, S_IFLNK, S_IFREG};

use crate::boot::{self, AdvisedMemory, Kernel};

/// Linux's own limit on the links in one path.
const MAX_SYMLINKS: u32 = 40;
/// The archive and its unpacked copy are in RAM together, and the kernel needs room too.
const MEMORY_PER_BYTE: u64 = 3;
/// Sizes in the archive have 32 bits, and it is loaded below the hole under 4 GiB.
const MAX_BYTES: u64 = 1 << 30;
const CONSOLE_DEVICE: (u32, u32) = (5, 1);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot copy {} into the guest: {source}", path.display())]
    Read { path: PathBuf, source: io::Error },
    #[error("the guest's files take {} MiB, too much for its memory; pass --memory {advised}",
            size.div_ceil(1 << 20))]
    TooLittleMemory { size: u64, advised: AdvisedMemory },
    #[error(transparent)]
    Kernel(#[from] boot::Error),
    #[error("the guest's files take {} MiB, and the limit is {} MiB", .0 >> 20, MAX_BYTES >> 20)]
    TooLarge(u64),
}

enum Content {
    Bytes(Cow<'static, [u8]>),
    HostFile { path: PathBuf, size: u64 },
}

const EMPTY: Content = Content::Bytes(Cow::Borrowed(&[]));

/// Files by their absolute paths in the guest, in which order a directory precedes its entries.
pub struct Initramfs(BTreeMap<PathBuf, (u32, Content)>);

impl Initramfs {
    /// A root with the usual mount points and a console.
    pub fn new() -> Self {
        let mut files = Self(BTreeMap::new());
        for (path, mode) in [
            ("/dev/console", S_IFCHR | 0o600),
            ("/dev/shm", S_IFDIR | 0o1777),
            ("/proc", S_IFDIR | 0o555),
            ("/sys", S_IFDIR | 0o555),
            ("/tmp", S_IFDIR | 0o1777),
        ] {
            files.insert(Path::new(path), mode, EMPTY);
        }
        files
    }

    /// Adds an executable file.
    pub fn add_program(&mut self, path: &str, bytes: impl Into<Cow<'static, [u8]>>) {
        self.insert(Path::new(path), S_IFREG | 0o755, Content::Bytes(bytes.into()));
    }

    /// Adds a symbolic link.
    pub fn add_symlink(&mut self, path: impl AsRef<Path>, target: impl AsRef<Path>) {
        let target = target.as_ref().as_os_str().as_bytes().to_vec();
        self.insert(path.as_ref(), S_IFLNK | 0o777, Content::Bytes(target.into()));
    }

    /// Adds a copy of the host's file `source`.
    pub fn add_host_file(&mut self, path: &Path, source: &Path) -> Result<(), Error> {
        let metadata = fs::metadata(source).map_err(read_error(source))?;
        let content = Content::HostFile { path: source.into(), size: metadata.len() };
        self.insert(path, S_IFREG | metadata.mode() & 0o777, content);
        Ok(())
    }

    /// Makes the absolute `path` mean in the guest what it means on the host, with each link and
    /// directory on the way. A directory arrives empty.
    pub fn add_host_path(&mut self, path: &Path) -> Result<(), Error> {
        self.follow(PathBuf::new(), path, &mut 0).map(drop)
    }

    /// Walks `path` from the directory `at`, and returns where it leads.
    fn follow(&mut self, mut at: PathBuf, path: &Path, links: &mut u32) -> Result<PathBuf, Error> {
        for component in path.components() {
            match component {
                Component::ParentDir => _ = at.pop(),
                Component::Normal(name) => {
                    let next = at.join(name);
                    let kind = fs::symlink_metadata(&next).map_err(read_error(&next))?.file_type();
                    if kind.is_symlink() {
                        *links += 1;
                        if *links > MAX_SYMLINKS {
                            return Err(read_error(&next)(rustix::io::Errno::LOOP.into()));
                        }
                        let target = fs::read_link(&next).map_err(read_error(&next))?;
                        self.add_symlink(&next, &target);
                        at = self.follow(at, &target, links)?;
                        continue;
                    }
                    if kind.is_dir() {
                        self.insert(&next, S_IFDIR | 0o755, EMPTY);
                    } else {
                        self.add_host_file(&next, &next)?;
                    }
                    at = next;
                }
                Component::RootDir => at = "/".into(),
                Component::CurDir | Component::Prefix(_) => {}
            }
        }
        Ok(at)
    }

    /// Adds an entry and its parents, where they are not there yet.
    fn insert(&mut self, path: &Path, mode: u32, content: Content) {
        let Some(parent) = path.parent() else { return };
        self.insert(parent, S_IFDIR | 0o755, EMPTY);
        self.0.entry(path.into()).or_insert((mode, content));
    }

    /// The archive, if it suits a guest with `memory` bytes. If not, the kernel and the vCPUs
    /// decide how much to advise.
    pub fn pack(self, memory: u64, kernel: &Path, cpus: usize) -> Result<Vec<u8>, Error> {
        let sizes = self.0.values().map(|(_, content)| match content {
            Content::Bytes(bytes) => bytes.len() as u64,
            Content::HostFile { size, .. } => *size,
        });
        let size = sizes.fold(0, u64::saturating_add);
        if size > MAX_BYTES {
            return Err(Error::TooLarge(size));
        } else if size * MEMORY_PER_BYTE > memory {
            let advised = Kernel::open(kernel)?.advised_memory(size, cpus);
            return Err(Error::TooLittleMemory { size, advised });
        }

        let mut archive = Vec::new();
        for (path, (mode, content)) in self.0 {
            let data = match content {
                Content::Bytes(bytes) => bytes,
                Content::HostFile { path, .. } => {
                    fs::read(&path).map_err(read_error(&path))?.into()
                }
            };
            append_entry(&mut archive, &path.as_os_str().as_bytes()[1..], mode, &data);
        }
        append_entry(&mut archive, b"TRAILER!!!", 0, &[]);
        Ok(archive)
    }
}

fn read_error(path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |source| Error::Read { path: path.into(), source }
}

/// Writes the "newc" format. The `cpio` crate cannot: it refuses names that are not UTF-8.
fn append_entry(archive: &mut Vec<u8>, name: &[u8], mode: u32, data: &[u8]) {
    let (major, minor) = if mode & libc::S_IFMT == S_IFCHR { CONSOLE_DEVICE } else { (0, 0) };
    let (size, name_size) = (data.len() as u32, name.len() as u32 + 1);
    archive.extend(b"070701");
    // Inode, mode, owner, group, links, time, size, device, special device, name size, checksum.
    for field in [0, mode, 0, 0, 1, 0, size, 0, 0, major, minor, name_size, 0] {
        archive.extend(format!("{field:08x}").bytes());
    }
    for part in [&[name, b"\0"].concat(), data] {
        archive.extend(part);
        archive.resize(archive.len().next_multiple_of(4), 0);
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn a_path_brings_its_links_and_nothing_else() {
        let folder = tempfile::tempdir().unwrap();
        let root = folder.path().canonicalize().unwrap();
        fs::create_dir_all(root.join("usr/lib/deep")).unwrap();
        fs::write(root.join("usr/lib/a.1"), "a").unwrap();
        fs::write(root.join("usr/lib/other"), "").unwrap();
        symlink("usr/lib/deep", root.join("lib")).unwrap();
        symlink(root.join("usr/lib/a.1"), root.join("usr/lib/a")).unwrap();

        let mut files = Initramfs::new();
        files.add_host_path(&root.join("lib/../a")).unwrap();
        let names: Vec<_> =
            files.0.keys().filter_map(|path| path.strip_prefix(&root).ok()?.to_str()).collect();
        assert_eq!(
            names,
            ["", "lib", "usr", "usr/lib", "usr/lib/a", "usr/lib/a.1", "usr/lib/deep"]
        );

        symlink("loop", root.join("loop")).unwrap();
        assert!(files.add_host_path(&root.join("loop")).is_err());
    }
}
