//! What the guest is told about files, beyond their names and contents.
//!
//! A seeded run must not learn what differs between two runs on the same files: inode numbers,
//! the order of a directory, free space, times of access, or the host's time at a change.

use std::collections::HashMap;
use std::mem::MaybeUninit;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use rustix::fs::{FileType, RawDir, SeekFrom, Stat, StatFs, seek};
use rustix::io::{Errno, Result};

use super::tree::{FileId, Object, Tree};
use super::wire::{self, Listed};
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
    files: HashMap<FileId, Known>,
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
        let mut room = MOST_LISTED - self.listed;
        let mut entries = list(directory, 0, |_| take(&mut room, 1))?;
        if room == 0 {
            return Err(Errno::NOMEM);
        }
        entries.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        for (entry, next) in entries.iter_mut().zip(1..) {
            (entry.inode, entry.next) =
                (self.known(directory.stat.st_dev, entry.inode).number, next);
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

    pub fn is_steady(&self) -> bool {
        self.0.is_some()
    }

    pub fn attributes(&mut self, tree: &Tree, mut stat: Stat) -> Stat {
        let Some(steady) = &mut self.0 else {
            stat.st_ino = tree.inode_number(stat.st_dev, stat.st_ino);
            return stat;
        };
        if FileType::from_raw_mode(stat.st_mode) == FileType::Directory {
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
        stat.st_ino = known.number;
        stat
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

    /// As many entries of the directory that is open as `handle` as fit in `room` bytes, with
    /// `extra` bytes beside each.
    pub fn list(
        &mut self,
        tree: &Tree,
        (handle, directory): (u64, &Object),
        offset: u64,
        (mut room, extra): (usize, usize),
    ) -> Result<Vec<Listed>> {
        let mut fits = |entry: &Listed| take(&mut room, entry.size() + extra);
        let Some(steady) = &mut self.0 else {
            let mut entries = list(directory, offset, fits)?;
            for entry in &mut entries {
                entry.inode = tree.inode_number(directory.stat.st_dev, entry.inode);
            }
            return Ok(entries);
        };
        if offset == 0 || !steady.listings.contains_key(&handle) {
            steady.read_listing(handle, directory)?;
        }
        let rest = steady.listings[&handle].iter().skip(offset as usize);
        Ok(rest.take_while(|entry| fits(entry)).cloned().collect())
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

/// Takes `amount` from `room`, if there is as much.
fn take(room: &mut usize, amount: usize) -> bool {
    room.checked_sub(amount).map(|rest| *room = rest).is_some()
}

/// The entries from `offset` on, in the host's order, for as long as they are `wanted`.
fn list(
    directory: &Object,
    offset: u64,
    mut wanted: impl FnMut(&Listed) -> bool,
) -> Result<Vec<Listed>> {
    seek(&directory.fd, SeekFrom::Start(offset))?;
    let mut buffer = [MaybeUninit::uninit(); 4096];
    let (mut entries, mut listing) = (RawDir::new(&directory.fd, &mut buffer), Vec::new());
    while let Some(entry) = entries.next().transpose()? {
        let (name, kind) = (entry.file_name().into(), entry.file_type());
        let entry = Listed { name, kind, inode: entry.ino(), next: entry.next_entry_cookie() };
        if !wanted(&entry) {
            break;
        }
        listing.push(entry);
    }
    Ok(listing)
}
