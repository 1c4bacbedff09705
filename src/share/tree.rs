//! The policy: which of the host's files a guest reaches, and which it may change.
//!
//! A file is reached from the root one name at a time, by `O_PATH` descriptors that follow no
//! link. Its path is therefore its real one, and tells whether it is in a writable folder. Nothing
//! stays open between requests, so a large tree costs no descriptors.

use std::ffi::OsStr;
use std::fs;
use std::ops::Deref;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::{FileType, Mode, OFlags, Stat, fstat, fstatfs, makedev, open, openat};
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
}

/// A file of any kind that the guest may look at.
pub struct Object {
    pub fd: OwnedFd,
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
        let fd = rustix::io::fcntl_dupfd_cloexec(&self.fd, 0)?;
        Ok(Self { stat: fstat(&fd)?, fd, writable: self.writable })
    }

    /// Opens a regular file or a directory. Merely opening anything else can have effects.
    pub fn open(self, flags: OFlags) -> Result<Self> {
        let access = flags & OFlags::ACCMODE;
        if !matches!(self.kind(), FileType::RegularFile | FileType::Directory) {
            return Err(Errno::ACCESS);
        } else if access != OFlags::RDONLY && !self.writable {
            return Err(Errno::ROFS);
        }
        Ok(Self { fd: open(self.alias(), access | OFlags::CLOEXEC, Mode::empty())?, ..self })
    }
}

impl Entry<'_> {
    /// Makes and opens a new regular file.
    pub fn create(&self, flags: OFlags, mode: Mode) -> Result<Object> {
        let flags = flags & OFlags::ACCMODE | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let fd = openat(&self.directory.fd, self.name, flags, mode)?;
        Ok(Object { stat: fstat(&fd)?, fd, writable: true })
    }
}

/// The shared tree. Paths in it are absolute, as the guest sees them.
pub struct Tree {
    root: Object,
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
            root: Object { stat: fstat(&fd).map_err(host)?, fd, writable: false },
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

    /// What is at `path`, without following any link.
    pub fn find(&self, path: &Path) -> Result<Object> {
        let mut names =
            path.strip_prefix("/").unwrap_or(path).iter().map(|name| Name::new(name.as_bytes()));
        let Some(last) = names.next_back() else { return self.root.again() };
        let mut directory: Option<OwnedFd> = None;
        for name in names {
            let parent = directory.as_ref().unwrap_or(&self.root.fd);
            let flags = HANDLE_ONLY | OFlags::DIRECTORY;
            directory = Some(openat(parent, name?.0, flags, Mode::empty())?);
        }
        self.admit(directory.as_ref().unwrap_or(&self.root.fd), last?.0, path)
    }

    /// What is at `name` in `directory`, which is at `path`, and the path of that.
    pub fn child(&self, directory: &Object, path: &Path, name: Name) -> Result<(Object, PathBuf)> {
        let path = join(path, name)?;
        Ok((self.admit(&directory.fd, name.0, &path)?, path))
    }

    /// The right to make, remove or replace `name` in `directory`, which is at `path`.
    pub fn entry<'a>(directory: Object, path: &Path, name: Name<'a>) -> Result<Entry<'a>> {
        Ok(Entry { directory: directory.into_writable()?, name: name.0, path: join(path, name)? })
    }

    /// What is at an entry now.
    pub fn occupant(&self, entry: &Entry) -> Result<Object> {
        self.admit(&entry.directory.fd, entry.name, &entry.path)
    }

    fn admit(&self, directory: &OwnedFd, name: &OsStr, path: &Path) -> Result<Object> {
        if HIDDEN.iter().any(|hidden| path.starts_with(hidden)) {
            return Err(Errno::NOENT);
        }
        let fd = openat(directory, name, HANDLE_ONLY, Mode::empty())?;
        let stat = fstat(&fd)?;
        if stat.st_dev != self.root.stat.st_dev
            && (Some(stat.st_dev) == self.devtmpfs || is_kernel_file_system(&fd)?)
        {
            return Err(Errno::ACCESS);
        }
        let writable = self.writable.iter().any(|folder| path.starts_with(folder));
        Ok(Object { fd, stat, writable })
    }

    /// The guest sees one file system, in which the inode numbers of the host's must not clash.
    pub fn inode_number(&self, device: u64, inode: u64) -> u64 {
        if device == self.root.stat.st_dev { inode } else { inode ^ device.rotate_left(40) }
    }
}

fn join(directory: &Path, name: Name) -> Result<PathBuf> {
    let path = directory.join(name.0);
    if path.as_os_str().len() > LONGEST_PATH { Err(Errno::NAMETOOLONG) } else { Ok(path) }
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
