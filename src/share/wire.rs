//! FUSE's messages, as `include/uapi/linux/fuse.h` lays them out in version 7.31.
//!
//! The crates that have this layer need another version of vm-memory than ours.

use std::ffi::CString;

use rustix::fs::{FileType, Stat, StatFs, major, minor};
use rustix::io::{Errno, Result};

use super::tree::Name;

pub mod opcode {
    pub const LOOKUP: u32 = 1;
    pub const FORGET: u32 = 2;
    pub const GETATTR: u32 = 3;
    pub const SETATTR: u32 = 4;
    pub const READLINK: u32 = 5;
    pub const SYMLINK: u32 = 6;
    pub const MKNOD: u32 = 8;
    pub const MKDIR: u32 = 9;
    pub const UNLINK: u32 = 10;
    pub const RMDIR: u32 = 11;
    pub const RENAME: u32 = 12;
    pub const LINK: u32 = 13;
    pub const OPEN: u32 = 14;
    pub const READ: u32 = 15;
    pub const WRITE: u32 = 16;
    pub const STATFS: u32 = 17;
    pub const RELEASE: u32 = 18;
    pub const FSYNC: u32 = 20;
    pub const INIT: u32 = 26;
    pub const OPENDIR: u32 = 27;
    pub const READDIR: u32 = 28;
    pub const RELEASEDIR: u32 = 29;
    pub const FSYNCDIR: u32 = 30;
    pub const CREATE: u32 = 35;
    pub const IOCTL: u32 = 39;
    pub const BATCH_FORGET: u32 = 42;
    pub const FALLOCATE: u32 = 43;
    pub const READDIRPLUS: u32 = 44;
    pub const RENAME2: u32 = 45;
    pub const LSEEK: u32 = 46;
    pub const SYNCFS: u32 = 50;
    pub const TMPFILE: u32 = 51;
}

/// The bits of `fuse_open_out.open_flags`.
pub mod open_flag {
    pub const DIRECT_IO: u32 = 1 << 0;
    /// The guest still drops a file's pages when it sees a new time or size.
    pub const KEEP_CACHE: u32 = 1 << 1;
    pub const NO_FLUSH: u32 = 1 << 5;
}

pub const ANSWER_HEADER: usize = 16;
/// The size of `fuse_entry_out`.
pub const ENTRY_SIZE: usize = 128;
/// Seconds for which the guest trusts what the host may change.
pub const BRIEFLY: u64 = 1;
pub const FOR_GOOD: u64 = u32::MAX as u64;

const MAJOR: u32 = 7;
/// The first version with virtio-fs.
const MINOR: u32 = 31;
/// ASYNC_READ, EXPORT_SUPPORT, BIG_WRITES, AUTO_INVAL_DATA, PARALLEL_DIROPS and MAX_PAGES. With
/// CACHE_SYMLINKS, the guest's overlay would never see a link's new target.
const FEATURES: u32 = 1 | 1 << 4 | 1 << 5 | 1 << 12 | 1 << 18 | 1 << 22;
/// DO_READDIRPLUS and READDIRPLUS_AUTO: a listing can bring its entries' attributes along.
const RICH_LISTINGS: u32 = 1 << 13 | 1 << 14;
const MAX_PAGES: u32 = 64;

/// A request whose arguments are taken in order. Running out of them is `EINVAL`.
#[derive(Clone)]
pub struct Request<'a> {
    pub opcode: u32,
    pub node: u64,
    /// The user, the group and the thread that ask. They all have the rights of asfvm's user.
    pub owners: [u32; 2],
    pub process: u32,
    unique: u64,
    rest: &'a [u8],
}

impl<'a> Request<'a> {
    pub fn parse(bytes: &'a [u8]) -> Result<Self> {
        let mut request =
            Self { opcode: 0, node: 0, owners: [0; 2], process: 0, unique: 0, rest: bytes };
        [_, request.opcode] = request.u32s()?;
        [request.unique, request.node] = request.u64s()?;
        [request.owners[0], request.owners[1], request.process, _] = request.u32s()?;
        Ok(request)
    }

    pub fn bytes(&mut self, length: usize) -> Result<&'a [u8]> {
        self.rest.split_off(..length).ok_or(Errno::INVAL)
    }

    pub fn u32s<const N: usize>(&mut self) -> Result<[u32; N]> {
        self.bytes(4 * N).map(bytemuck::pod_read_unaligned)
    }

    pub fn u64s<const N: usize>(&mut self) -> Result<[u64; N]> {
        self.bytes(8 * N).map(bytemuck::pod_read_unaligned)
    }

    pub fn string(&mut self) -> Result<&'a [u8]> {
        let length = self.rest.iter().position(|&byte| byte == 0).ok_or(Errno::INVAL)?;
        Ok(&self.bytes(length + 1)?[..length])
    }

    pub fn name(&mut self) -> Result<Name<'a>> {
        Name::new(self.string()?)
    }

    /// The arguments of either request to rename: the new directory, the flags and both names.
    pub fn renaming(&mut self) -> Result<(u64, u32, [Name<'a>; 2])> {
        let [directory] = self.u64s()?;
        let [flags, _] = match self.opcode {
            opcode::RENAME => [0; 2],
            opcode::RENAME2 => self.u32s()?,
            _ => return Err(Errno::INVAL),
        };
        Ok((directory, flags, [self.name()?, self.name()?]))
    }

    /// Puts the header before an answer.
    pub fn answer(&self, result: Result<Vec<u8>>) -> Vec<u8> {
        let error = result.as_ref().err().map_or(0, |error| -error.raw_os_error());
        let body = result.unwrap_or_default();
        let header = pack(&[], &[(ANSWER_HEADER + body.len()) as u32, error as u32]);
        [&header[..], &self.unique.to_le_bytes(), &body].concat()
    }
}

/// Most of FUSE's structures are some 64-bit fields and then some 32-bit ones.
pub fn pack(wide: &[u64], narrow: &[u32]) -> Vec<u8> {
    [bytemuck::cast_slice::<_, u8>(wide), bytemuck::cast_slice(narrow)].concat()
}

/// Answers `FUSE_INIT`.
pub fn negotiate(request: &mut Request, rich_listings: bool) -> Result<Vec<u8>> {
    let [major, minor, readahead, offered] = request.u32s()?;
    if major != MAJOR || minor < MINOR {
        return Err(Errno::PROTO);
    }
    let wanted = FEATURES | if rich_listings { RICH_LISTINGS } else { 0 };
    let (features, max_write, time_step) = (offered & wanted, MAX_PAGES * 4096, 1);
    let mut answer =
        pack(&[], &[MAJOR, MINOR, readahead, features, 0, max_write, time_step, MAX_PAGES]);
    answer.resize(64, 0);
    Ok(answer)
}

/// `fuse_attr`.
pub fn attributes(stat: &Stat) -> Vec<u8> {
    let (inode, uid, gid) = (stat.st_ino, stat.st_uid, stat.st_gid);
    let (major, minor) = (major(stat.st_rdev), minor(stat.st_rdev));
    let device = minor & 0xFF | major << 8 | (minor & !0xFF) << 12;
    let sizes = [inode as i64, stat.st_size, stat.st_blocks];
    let seconds = [stat.st_atime, stat.st_mtime, stat.st_ctime];
    let nanos = [stat.st_atime_nsec, stat.st_mtime_nsec, stat.st_ctime_nsec].map(|n| n as u32);
    let rest = [stat.st_mode, stat.st_nlink as u32, uid, gid, device, stat.st_blksize as u32, 0];
    [pack(bytemuck::cast_slice(&[sizes, seconds]), &nanos), pack(&[], &rest)].concat()
}

/// `fuse_dirent`.
#[derive(Clone)]
pub struct Listed {
    pub name: CString,
    pub kind: FileType,
    pub inode: u64,
    /// The offset at which the listing goes on.
    pub next: u64,
}

impl Listed {
    pub fn size(&self) -> usize {
        (24 + self.name.count_bytes()).next_multiple_of(8)
    }

    pub fn encode(&self) -> Vec<u8> {
        // An unknown kind has all four bits set, and is zero on the wire.
        let kind = (self.kind.as_raw_mode() >> 12) % 15;
        let mut bytes = pack(&[self.inode, self.next], &[self.name.count_bytes() as u32, kind]);
        bytes.extend(self.name.to_bytes());
        bytes.resize(self.size(), 0);
        bytes
    }
}

/// `fuse_kstatfs`.
pub fn file_system(about: &StatFs) -> Vec<u8> {
    let counts = [about.f_blocks, about.f_bfree, about.f_bavail, about.f_files, about.f_ffree];
    let mut bytes =
        pack(&counts, &[about.f_bsize, about.f_namelen, about.f_frsize].map(|n| n as u32));
    bytes.resize(80, 0);
    bytes
}
