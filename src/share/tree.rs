//! The policy: which of the host's files a guest reaches, and which it may change.
//!
//! A file is reached from the root by a path on which no link is followed. That path is therefore
//! its real one, and tells whether it is in a writable folder.

use std::ffi::OsStr;
use std::fs;
use std::ops::Deref;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{FileType, Mode, OFlags, ResolveFlags, Stat};
use rustix::fs::{fstat, fstatfs, makedev, open, openat, openat2};
use rustix::io::{Errno, Result};

use super::Error;

/// The guest has its own, and finds nothing here under these names.
const HIDDEN: [&str; 3] = ["/proc", "/sys", "/dev"];
/// File systems that are views of the host's kernel, wherever they are mounted.
const KERNEL_FILE_SYSTEMS: [u32; 16] = [
    0x0000_9FA0, // proc
    0x6265_6572, // sysfs
    0x0000_1CD1, // devpts
    0x0027_E0EB, // cgroup
    0x6367_7270, // cgroup2
    0x6462_6720, // debugfs
    0x7472_6163, // tracefs
    0x7363_6673, // securityfs
    0xF97C_FF8C, // selinuxfs
    0x6265_6570, // configfs
    0xDE5E_81E4, // efivarfs
    0x6165_676C, // pstore
    0xCAFE_4A11, // bpf
    0x4249_4E4D, // binfmt_misc
    0x6573_5543, // fusectl
    0x6E73_6673, // nsfs
];
/// Bounds the work and the memory that one file costs.
const LONGEST_PATH: usize = 16 << 10;
const HANDLE_ONLY: OFlags = OFlags::PATH.union(OFlags::NOFOLLOW).union(OFlags::CLOEXEC);

/// One entry of a directory: not empty, not `.` or `..`, and without a slash.
#[derive(Clone, Copy)]
pub struct Name<'a>(&'a OsStr);

impl<'a> Name<'a> {
    pub fn new(bytes: &'a [u8]) -> Result<Self> {
        if matches!(bytes, b"" | b"." | b"..") || bytes.contains(&b'/') {
            return Err(Errno::INVAL);
        }
        Ok(Self(OsStr::from_bytes(bytes)))
    }

    pub fn under(self, directory: &Path) -> Result<PathBuf> {
        let path = directory.join(self.0);
        if path.as_os_str().len() > LONGEST_PATH { Err(Errno::NAMETOOLONG) } else { Ok(path) }
    }
}

/// The host's device and inode.
pub type FileId = (u64, u64);

/// A file of any kind that the guest may look at.
#[derive(Clone)]
pub struct Object {
    pub fd: Arc<OwnedFd>,
    pub stat: Stat,
    writable: bool,
}

/// A file that the guest may change.
pub struct Writable(Object);

/// A name in a directory that the guest may change.
pub struct Entry<'a> {
    pub directory: Writable,
    pub name: &'a OsStr,
    pub path: PathBuf,
}

impl Deref for Writable {
    type Target = Object;

    fn deref(&self) -> &Object {
        &self.0
    }
}

impl Object {
    fn new(fd: OwnedFd, writable: bool) -> Result<Self> {
        Ok(Self { stat: fstat(&fd)?, fd: fd.into(), writable })
    }

    pub fn id(&self) -> FileId {
        (self.stat.st_dev, self.stat.st_ino)
    }

    pub fn is_hard_linked(&self) -> bool {
        self.kind() != FileType::Directory && self.stat.st_nlink > 1
    }

    pub fn kind(&self) -> FileType {
        FileType::from_raw_mode(self.stat.st_mode)
    }

    pub fn is_writable(&self) -> bool {
        self.writable
    }

    pub fn into_writable(self) -> Result<Writable> {
        if self.writable { Ok(Writable(self)) } else { Err(Errno::ROFS) }
    }

    /// A path for calls that take no `O_PATH` descriptor. It leads to this very file, and stops
    /// there even if that is a symbolic link.
    pub fn alias(&self) -> String {
        format!("/proc/self/fd/{}", self.fd.as_raw_fd())
    }

    /// The same file, as it is now.
    pub fn again(&self) -> Result<Self> {
        Ok(Self { stat: fstat(&self.fd)?, ..self.clone() })
    }

    /// Opens a regular file or a directory. Merely opening anything else can have effects.
    pub fn open(self, flags: OFlags) -> Result<Self> {
        let access = flags & OFlags::ACCMODE;
        if !matches!(self.kind(), FileType::RegularFile | FileType::Directory) {
            return Err(Errno::ACCESS);
        } else if access != OFlags::RDONLY && !self.writable {
            return Err(Errno::ROFS);
        }
        Ok(Self { fd: open(self.alias(), access | OFlags::CLOEXEC, Mode::empty())?.into(), ..self })
    }
}

impl Writable {
    /// Makes and opens a regular file that has no name in this directory yet.
    pub fn create_nameless(&self, flags: OFlags, mode: Mode) -> Result<Object> {
        let flags = flags & OFlags::ACCMODE | OFlags::TMPFILE | OFlags::CLOEXEC;
        Object::new(openat(&self.fd, ".", flags, mode)?, true)
    }
}

impl Entry<'_> {
    /// Makes and opens a new regular file.
    pub fn create(&self, flags: OFlags, mode: Mode) -> Result<Object> {
        let flags = flags & OFlags::ACCMODE | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        Object::new(openat(&self.directory.fd, self.name, flags, mode)?, true)
    }
}

/// The shared tree. Paths in it are absolute, as the guest sees them.
pub struct Tree {
    root: Object,
    /// Where the host has it.
    root_path: PathBuf,
    /// Whether the host has `openat2`, which Linux 5.6 brought and some sandboxes refuse.
    resolves_paths: bool,
    writable: Vec<PathBuf>,
    /// devtmpfs passes for a tmpfs, but has one device number however often it is mounted.
    devtmpfs: Option<u64>,
}

impl Tree {
    /// `writable` are host paths under `root`, which must be a real path.
    pub fn new(root: &Path, writable: &[PathBuf]) -> std::result::Result<Self, Error> {
        let host = |error: Errno| Error::Host(error.into());
        let mounts = fs::read("/proc/self/mountinfo").map_err(Error::Host)?;
        let fd = open(root, HANDLE_ONLY, Mode::empty()).map_err(host)?;
        let mut tree = Self {
            resolves_paths: resolve(&fd, Path::new(".")).is_ok(),
            root: Object::new(fd, false).map_err(host)?,
            root_path: root.into(),
            writable: Vec::new(),
            devtmpfs: devtmpfs(&String::from_utf8_lossy(&mounts)),
        };
        for given in writable {
            let unusable = |source| Error::Folder { path: given.clone(), source };
            let real = given.canonicalize().map_err(unusable)?;
            let path = real.strip_prefix(root).map(|rest| Path::new("/").join(rest)).ok();
            let path = path.filter(|path| path.parent().is_some());
            match path.and_then(|path| Some((tree.find(&path).ok()?.kind(), path))) {
                Some((FileType::Directory, path)) => tree.writable.push(path),
                Some(_) => return Err(unusable(Errno::NOTDIR.into())),
                None => return Err(Error::Hidden(given.clone())),
            }
        }
        tree.writable.sort();
        tree.writable.dedup_by(|inner, outer| inner.starts_with(outer));
        Ok(tree)
    }

    pub fn writable(&self) -> &[PathBuf] {
        &self.writable
    }

    pub fn may_change(&self, path: &Path) -> bool {
        self.writable.iter().any(|folder| path.starts_with(folder))
    }

    /// Whether the guest has `path` from its overlay, as it has the writable folders themselves.
    pub fn is_place(&self, path: &Path) -> bool {
        !path.parent().is_some_and(|parent| self.may_change(parent))
    }

    /// What is at `path`, without following any link.
    pub fn find(&self, path: &Path) -> Result<Object> {
        let relative = path.strip_prefix("/").unwrap_or(path);
        if relative.as_os_str().is_empty() {
            return self.root.again();
        }
        if self.resolves_paths && relative.as_os_str().len() < libc::PATH_MAX as usize {
            return self.admit(path, || resolve(&self.root.fd, relative));
        }
        self.admit(path, || {
            let mut names = relative.iter().map(|name| Name::new(name.as_bytes()));
            let first = step(&self.root.fd, names.next().ok_or(Errno::INVAL)??.0)?;
            names.try_fold(first, |directory, name| step(directory, name?.0))
        })
    }

    /// Where the host has, or last had, a file that is held.
    fn path_of(&self, object: &Object) -> Option<PathBuf> {
        let path = fs::read_link(object.alias()).ok()?;
        Some(Path::new("/").join(path.strip_prefix(&self.root_path).ok()?))
    }

    /// Where a file that is held is now, if that is inside a writable folder.
    pub fn writable_path_of(&self, object: &Object) -> Option<PathBuf> {
        let leads_to_it = |path: &Path| self.find(path).is_ok_and(|at| at.id() == object.id());
        self.path_of(object).filter(|path| !self.is_place(path) && leads_to_it(path))
    }

    /// A file that is held, as it is now. The host may have moved it out of the writable folders.
    pub fn readmit(&self, object: &Object) -> Result<Object> {
        let stays = || self.path_of(object).is_some_and(|path| self.may_change(&path));
        Ok(Object { writable: object.writable && stays(), ..object.again()? })
    }

    /// What is at `name` in `directory`, which is at `path`, and the path of that.
    pub fn child(&self, directory: &Object, path: &Path, name: Name) -> Result<(Object, PathBuf)> {
        let path = name.under(path)?;
        Ok((self.admit(&path, || step(&directory.fd, name.0))?, path))
    }

    /// The right to make, remove or replace `name` in `directory`, which is at `path`.
    pub fn entry<'a>(directory: Object, path: &Path, name: Name<'a>) -> Result<Entry<'a>> {
        Ok(Entry { directory: directory.into_writable()?, name: name.0, path: name.under(path)? })
    }

    /// What is at an entry now.
    pub fn occupant(&self, entry: &Entry) -> Result<Object> {
        self.admit(&entry.path, || step(&entry.directory.fd, entry.name))
    }

    fn admit(&self, path: &Path, reach: impl FnOnce() -> Result<OwnedFd>) -> Result<Object> {
        if HIDDEN.iter().any(|hidden| path.starts_with(hidden)) {
            return Err(Errno::NOENT);
        }
        let object = Object::new(reach()?, self.may_change(path))?;
        let device = object.stat.st_dev;
        if device != self.root.stat.st_dev
            && (Some(device) == self.devtmpfs || is_kernel_file_system(&object.fd)?)
        {
            return Err(Errno::ACCESS);
        }
        Ok(object)
    }

    /// The guest sees one file system, in which the inode numbers of the host's must not clash.
    /// Its overlay needs their top two bits.
    pub fn inode_number(&self, device: u64, inode: u64) -> u64 {
        let other = if device == self.root.stat.st_dev { 0 } else { device.rotate_left(40) };
        let number = inode ^ other;
        (number ^ number >> 62 << 38) & u64::MAX >> 2
    }
}

fn step(directory: impl AsFd, name: &OsStr) -> Result<OwnedFd> {
    openat(directory, name, HANDLE_ONLY, Mode::empty())
}

/// Takes all the steps of `path` in one call.
fn resolve(root: impl AsFd, path: &Path) -> Result<OwnedFd> {
    let within = ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS;
    openat2(root, path, HANDLE_ONLY, Mode::empty(), within)
        .map_err(|error| if error == Errno::LOOP { Errno::NOTDIR } else { error })
}

fn is_kernel_file_system(file: impl AsFd) -> Result<bool> {
    Ok(KERNEL_FILE_SYSTEMS.contains(&(fstatfs(file)?.f_type as u32)))
}

/// Finds its device number in the text of `/proc/self/mountinfo`.
fn devtmpfs(mounts: &str) -> Option<u64> {
    let line = mounts.lines().find(|line| line.contains(" - devtmpfs "))?;
    let (major, minor) = line.split(' ').nth(2)?.split_once(':')?;
    Some(makedev(major.parse().ok()?, minor.parse().ok()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_without_openat2_finds_the_same() {
        let folder = tempfile::tempdir().unwrap();
        fs::create_dir_all(folder.path().join("a/b")).unwrap();
        std::os::unix::fs::symlink("a", folder.path().join("link")).unwrap();
        let mut tree = Tree::new(folder.path(), &[]).unwrap();
        for resolves_paths in [tree.resolves_paths, false] {
            tree.resolves_paths = resolves_paths;
            let kind = |path| tree.find(Path::new(path)).map(|object| object.kind());
            assert_eq!(
                ["/a/b", "/link"].map(kind),
                [FileType::Directory, FileType::Symlink].map(Ok)
            );
            assert_eq!(["/link/b", "/a/c"].map(kind), [Errno::NOTDIR, Errno::NOENT].map(Err));
            assert!(kind("/..").is_err());
        }
    }

    #[test]
    fn the_kernels_file_systems_are_known_by_what_they_are() {
        let folder = tempfile::tempdir().unwrap();
        let is_kernel = |path: &Path| is_kernel_file_system(fs::File::open(path).unwrap());
        assert_eq!([Path::new("/proc"), folder.path()].map(is_kernel), [Ok(true), Ok(false)]);
        let mounts = "1 0 0:5 / /devtmpfs rw - tmpfs devtmpfs rw\n\
                      2 0 0:6 / /jail/dev rw shared:2 - devtmpfs udev rw\n";
        assert_eq!(devtmpfs(mounts), Some(makedev(0, 6)));

        // The folder stands for a mount of devtmpfs, on a root that is another device.
        fs::create_dir(folder.path().join("mounted")).unwrap();
        let mut tree = Tree::new(folder.path(), &[]).unwrap();
        let device = std::mem::replace(&mut tree.root.stat.st_dev, u64::MAX);
        assert!(tree.find(Path::new("/mounted")).is_ok());
        tree.devtmpfs = Some(device);
        assert_eq!(tree.find(Path::new("/mounted")).err(), Some(Errno::ACCESS));
    }
}
