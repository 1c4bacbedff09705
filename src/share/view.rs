//! What the guest is told about files, beyond their names and contents.
//!
//! A seeded run must not learn what differs between two runs on the same files: inode numbers,
//! the order of a directory, free space, times of access, or the host's time at a change.

use std::collections::HashMap;
use std::ffi::CString;
use std::mem::MaybeUninit;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use rustix::fs::{Dir, FileType, RawDir, SeekFrom, Stat, StatFs, seek};
use rustix::io::{Errno, Result};

use super::tree::{Object, Tree};
use super::wire;
use crate::devices::Clock;

/// The first second of 2000. A folder such as /tmp changes all the time.
const DIRECTORY_TIME: i64 = 946_684_800;
const BLOCK: i64 = 4096;
/// A terabyte, and as many files.
const BLOCKS: u64 = 1 << 28;
/// Bounds the memory that the guest's open directories cost.
const MOST_LISTED: usize = 4 << 20;

/// The machine's clock, once there is a machine.
pub type GuestClock = Arc<OnceLock<Clock>>;

/// The host's own view, or a steady one.
#[derive(Default)]
pub struct View(Option<Steady>);

#[derive(Default)]
struct Steady {
    clock: GuestClock,
    /// By the host's device and inode.
    files: HashMap<(u64, u64), Known>,
    last_number: u64,
    /// The sorted entries of each open directory, by its handle.
    listings: HashMap<u64, Vec<Listed>>,
    listed: usize,
}

struct Known {
    /// Files are numbered as the guest meets them.
    number: u64,
    /// The time of modification that the guest has given it, in seconds and nanoseconds.
    modified: Option<(i64, u32)>,
}

struct Listed {
    name: CString,
    kind: FileType,
    inode: u64,
}

impl Steady {
    fn known(&mut self, device: u64, inode: u64) -> &mut Known {
        self.files.entry((device, inode)).or_insert_with(|| {
            self.last_number += 1;
            Known { number: self.last_number, modified: None }
        })
    }

    fn forget_listing(&mut self, handle: u64) {
        self.listed -= self.listings.remove(&handle).map_or(0, |entries| entries.len());
    }

    fn read_listing(&mut self, handle: u64, directory: &Object) -> Result<()> {
        self.forget_listing(handle);
        let mut entries = Vec::new();
        for entry in Dir::read_from(&directory.fd)? {
            let entry = entry?;
            let (name, kind, inode) = (entry.file_name().into(), entry.file_type(), entry.ino());
            entries.push(Listed { name, kind, inode });
            if self.listed + entries.len() > MOST_LISTED {
                return Err(Errno::NOMEM);
            }
        }
        entries.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        for entry in &mut entries {
            entry.inode = self.known(directory.stat.st_dev, entry.inode).number;
        }
        self.listed += entries.len();
        self.listings.insert(handle, entries);
        Ok(())
    }
}

impl View {
    pub fn new(steady: Option<GuestClock>) -> Self {
        Self(steady.map(|clock| Steady { clock, ..Steady::default() }))
    }

    /// `fuse_attr`.
    pub fn attributes(&mut self, tree: &Tree, object: &Object) -> Vec<u8> {
        let mut stat = object.stat;
        let Some(steady) = &mut self.0 else {
            return wire::attributes(&stat, tree.inode_number(stat.st_dev, stat.st_ino));
        };
        if object.kind() == FileType::Directory {
            // One link means that subdirectories are not counted, as on Btrfs.
            (stat.st_size, stat.st_nlink) = (BLOCK, stat.st_nlink.min(1));
            (stat.st_mtime, stat.st_mtime_nsec) = (DIRECTORY_TIME, 0);
        }
        let known = steady.known(stat.st_dev, stat.st_ino);
        if let Some((seconds, nanos)) = known.modified {
            (stat.st_mtime, stat.st_mtime_nsec) = (seconds, nanos.into());
        }
        (stat.st_atime, stat.st_atime_nsec) = (stat.st_mtime, stat.st_mtime_nsec);
        (stat.st_ctime, stat.st_ctime_nsec) = (stat.st_mtime, stat.st_mtime_nsec);
        stat.st_blksize = BLOCK;
        stat.st_blocks = (stat.st_size as u64).div_ceil(BLOCK as u64) as i64 * (BLOCK / 512);
        wire::attributes(&stat, known.number)
    }

    /// `fuse_kstatfs`.
    pub fn file_system(&self, mut about: StatFs) -> Vec<u8> {
        if self.0.is_some() {
            [about.f_blocks, about.f_bfree, about.f_bavail, about.f_files, about.f_ffree] =
                [BLOCKS; 5];
            (about.f_bsize, about.f_frsize) = (BLOCK, BLOCK);
        }
        wire::file_system(&about)
    }

    /// Up to `size` bytes of the directory that is open as `handle`.
    pub fn list(
        &mut self,
        tree: &Tree,
        (handle, directory): (u64, &Object),
        offset: u64,
        size: usize,
    ) -> Result<Vec<u8>> {
        let Some(steady) = &mut self.0 else { return list(tree, directory, offset, size) };
        if offset == 0 || !steady.listings.contains_key(&handle) {
            steady.read_listing(handle, directory)?;
        }
        let entries = steady.listings[&handle].iter().zip(1..).skip(offset as usize);
        let mut listing = Vec::new();
        for (Listed { name, kind, inode }, next) in entries {
            let entry = wire::directory_entry(name, *kind, *inode, next);
            if listing.len() + entry.len() > size {
                break;
            }
            listing.extend(entry);
        }
        Ok(listing)
    }

    pub fn closed(&mut self, handle: u64) {
        if let Some(steady) = &mut self.0 {
            steady.forget_listing(handle);
        }
    }

    /// The guest has made this file, to which the host may have given an old one's inode.
    pub fn created(&mut self, stat: &Stat) {
        if let Some(steady) = &mut self.0 {
            steady.files.remove(&(stat.st_dev, stat.st_ino));
        }
        self.modified(stat, None);
    }

    /// The guest has changed this file now, or has set its time of modification.
    pub fn modified(&mut self, stat: &Stat, time: Option<(i64, u32)>) {
        let Some(steady) = &mut self.0 else { return };
        let now = steady.clock.get().map_or(Duration::ZERO, Clock::time_of_day);
        let time = time.unwrap_or((now.as_secs() as i64, now.subsec_nanos()));
        steady.known(stat.st_dev, stat.st_ino).modified = Some(time);
    }
}

/// In the host's order.
fn list(tree: &Tree, directory: &Object, offset: u64, size: usize) -> Result<Vec<u8>> {
    seek(&directory.fd, SeekFrom::Start(offset))?;
    let mut buffer = [MaybeUninit::uninit(); 4096];
    let (mut entries, mut listing) = (RawDir::new(&directory.fd, &mut buffer), Vec::new());
    while let Some(entry) = entries.next().transpose()? {
        let inode = tree.inode_number(directory.stat.st_dev, entry.ino());
        let entry = wire::directory_entry(
            entry.file_name(),
            entry.file_type(),
            inode,
            entry.next_entry_cookie(),
        );
        if listing.len() + entry.len() > size {
            break;
        }
        listing.extend(entry);
    }
    Ok(listing)
}
