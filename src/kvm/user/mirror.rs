//! The page tables that a software KVM is given: copies of the user half of the guest's.
//!
//! KVM shadows page tables, and cannot see the interpreter change them. So it never gets the
//! guest's own, and no entry that it gets ever changes, except to grant more. To take something
//! away, the table is copied to a fresh page, and so are those above it, up to a new root. KVM keeps
//! its shadows of all the other tables, and vCPUs that still run keep the old root, as a TLB would.
//!
//! An entry is copied once it is Accessed, and writable once it is Dirty. Until then it faults, and
//! the interpreter makes the access and sets the bit.

use std::collections::BTreeMap;
use std::collections::hash_map::Entry;
use std::ops::Range;
use std::sync::atomic::Ordering::Release;

use rustc_hash::FxHashMap;
use vm_memory::{Bytes, GuestMemoryMmap};

use super::traps;
use crate::kvm::error::{Context, Error};
use crate::memory::{GuestAddress, LOW_RAM_LIMIT, PAGE_SIZE, Ram};
use crate::x86::bits::efer;
use crate::x86::paging::{ACCESSED, DIRTY, FRAME, LARGE, NO_EXECUTE, PRESENT, USER, WRITABLE};
use crate::x86::state::SystemState;

const ENTRIES: usize = 512;
const ROOT_LEVEL: u32 = 3;
/// The annex lies between RAM and the devices. Its first pages are for traps.
pub const ANNEX: u64 = LOW_RAM_LIMIT;
const FIRST_TABLE: u64 = ANNEX + traps::PAGES * PAGE_SIZE;
/// Tables that are handed out before all are dropped, unless one address space needs more.
const LEAST_ROOM: u64 = 2048;
const MOST_ROOM: u64 = 1 << 16;

type Table = [u64; ENTRIES];

/// One of the guest's tables, with its copy.
struct Node {
    copy: u64,
    /// The guest's entries when they were last looked at.
    seen: Box<Table>,
    /// The tables below that have been asked for.
    children: BTreeMap<usize, Node>,
}

impl Node {
    fn count(&self) -> u64 {
        1 + self.children.values().map(Self::count).sum::<u64>()
    }
}

/// The pages for copies, each of which is used once.
struct Pool {
    ram: Ram,
    annex: GuestMemoryMmap,
    used: u64,
    room: u64,
    /// The frames that have lately been made writable.
    exposed: Vec<Range<usize>>,
    /// Whether pages with an RDPID are kept from running, since it would name the host's CPU.
    withholds_rdpid: bool,
}

/// What to bring up to date.
#[derive(Clone, Copy)]
struct Scope {
    /// The tables on the way to this address, which are added if need be.
    path: Option<u64>,
    /// All tables that have copies.
    everything: bool,
    /// The bits that make an entry invalid.
    reserved: u64,
}

fn grants_only_more(old: u64, new: u64) -> bool {
    old == 0 || (new | WRITABLE == old | WRITABLE && new >= old)
}

fn has_rdpid(ram: &Ram, frame: u64) -> bool {
    let mut page = [0; PAGE_SIZE as usize];
    ram.read(GuestAddress(frame), &mut page);
    memchr::memmem::find_iter(&page, &[0x0F, 0xC7]).any(|at| {
        matches!(page[..at], [.., 0xF3] | [.., 0xF3, 0x40..=0x4F])
            && matches!(page.get(at + 2), Some(0xF8..))
    })
}

impl Pool {
    fn add(&mut self, entries: &Table) -> Option<u64> {
        let at = (self.used < self.room).then_some(FIRST_TABLE + self.used * PAGE_SIZE)?;
        self.used += 1;
        let bytes = bytemuck::bytes_of(entries);
        self.annex.write_slice(bytes, GuestAddress(at)).expect("it is in the annex");
        Some(at)
    }

    fn node(&mut self, level: u32) -> Option<Node> {
        let mut entries = [0; ENTRIES];
        entries[ENTRIES - 1] = if level == ROOT_LEVEL { traps::ROOT_ENTRY } else { 0 };
        let (copy, seen) = (self.add(&entries)?, Box::new([0; ENTRIES]));
        Some(Node { copy, seen, children: BTreeMap::new() })
    }

    /// The copy of an entry that maps RAM for user code, or else zero.
    fn leaf(&mut self, entry: u64, level: u32, scope: Scope) -> u64 {
        let (size, frame) = (PAGE_SIZE << (9 * level), entry & FRAME);
        let large = if level == 1 && entry & LARGE != 0 { LARGE } else { 0 };
        // Bit 12 of a large page selects its memory type.
        let frame = if large == 0 { frame } else { frame & !PAGE_SIZE };
        let valid = scope.admits(entry) && (level == 0 || large != 0) && frame % size == 0;
        if !valid || self.ram.host_address(GuestAddress(frame), size as usize).is_none() {
            return 0;
        }
        let writable = if entry & DIRTY != 0 { entry & WRITABLE } else { 0 };
        if writable != 0 {
            self.exposed.push((frame / PAGE_SIZE) as usize..((frame + size) / PAGE_SIZE) as usize);
        }
        let is_code = entry & NO_EXECUTE == 0;
        let withheld = is_code && self.withholds_rdpid && large == 0 && has_rdpid(&self.ram, frame);
        let no_execute = if is_code && !withheld { 0 } else { NO_EXECUTE };
        frame | large | writable | no_execute | PRESENT | USER | ACCESSED | DIRTY
    }

    /// Brings a node up to date with the guest's table at `source`. `None` if the pool runs out.
    fn refresh(&mut self, node: &mut Node, source: u64, level: u32, scope: Scope) -> Option<()> {
        let mut now = [0; ENTRIES];
        let user_half = if level == ROOT_LEVEL { ENTRIES / 2 } else { ENTRIES };
        self.ram.read(GuestAddress(source), bytemuck::cast_slice_mut(&mut now[..user_half]));
        let mut changes = Vec::new();
        if now != *node.seen {
            for index in (0..user_half).filter(|&index| now[index] != node.seen[index]) {
                node.children.remove(&index);
                changes.push((index, self.leaf(now[index], level, scope)));
            }
            *node.seen = now;
        }

        let wanted = scope.path.map(|at| (at >> (12 + 9 * level)) as usize % ENTRIES);
        let leads_on = |&index: &usize| scope.admits(now[index]) && now[index] & LARGE == 0;
        let wanted = wanted.filter(|index| level > 0 && leads_on(index));
        if let Some(index) = wanted.filter(|index| !node.children.contains_key(index)) {
            node.children.insert(index, self.node(level - 1)?);
            changes.push((index, node.children[&index].copy | Self::link_bits(now[index])));
        }
        for (&index, child) in &mut node.children {
            let path = scope.path.filter(|_| wanted == Some(index));
            if scope.everything || path.is_some() {
                let before = child.copy;
                self.refresh(child, now[index] & FRAME, level - 1, Scope { path, ..scope })?;
                if child.copy != before {
                    changes.push((index, child.copy | Self::link_bits(now[index])));
                }
            }
        }
        if changes.is_empty() { Some(()) } else { self.apply(node, &changes) }
    }

    fn link_bits(entry: u64) -> u64 {
        entry & (PRESENT | WRITABLE | USER | ACCESSED | NO_EXECUTE)
    }

    fn apply(&mut self, node: &mut Node, changes: &[(usize, u64)]) -> Option<()> {
        let mut old = [0; ENTRIES];
        let bytes = bytemuck::bytes_of_mut(&mut old);
        self.annex.read_slice(bytes, GuestAddress(node.copy)).expect("it is in the annex");
        let mut new = old;
        changes.iter().for_each(|&(index, entry)| new[index] = entry);
        if !changes.iter().all(|&(index, _)| grants_only_more(old[index], new[index])) {
            return self.add(&new).map(|copy| node.copy = copy);
        }
        for &(index, _) in changes.iter().filter(|&&(index, _)| new[index] != old[index]) {
            let at = GuestAddress(node.copy + 8 * index as u64);
            self.annex.store(new[index], at, Release).expect("it is in the annex");
        }
        Some(())
    }
}

impl Scope {
    fn admits(self, entry: u64) -> bool {
        let needed = PRESENT | USER | ACCESSED;
        entry & (needed | self.reserved) == needed
    }
}

pub struct Mirror {
    pool: Pool,
    /// The most that the pool's room can grow to.
    most_room: u64,
    /// By the guest's root and the reserved bits.
    spaces: FxHashMap<(u64, u64), Node>,
}

impl Mirror {
    pub fn new(ram: &Ram, withholds_rdpid: bool) -> Result<Self, Error> {
        // Four times what it takes to map all of RAM.
        let most_room = (4 * ram.size() / PAGE_SIZE / ENTRIES as u64).clamp(LEAST_ROOM, MOST_ROOM);
        let range = (GuestAddress(ANNEX), ((traps::PAGES + most_room) * PAGE_SIZE) as usize);
        let annex = GuestMemoryMmap::from_ranges(&[range])
            .map_err(std::io::Error::other)
            .to("get memory")?;
        let (ram, exposed) = (ram.clone(), Vec::new());
        let pool = Pool { ram, annex, used: 0, room: LEAST_ROOM, exposed, withholds_rdpid };
        Ok(Self { pool, most_room, spaces: FxHashMap::default() })
    }

    pub fn annex(&self) -> &GuestMemoryMmap {
        &self.pool.annex
    }

    /// The root for a vCPU in long mode, with the guest's present entries around each of `wanted`,
    /// and if it has `flushed`, with no others. After `None`, the mirror must be cleared.
    pub fn root(&mut self, sys: &SystemState, flushed: bool, wanted: &[u64]) -> Option<u64> {
        let reserved = if sys.efer & efer::NXE == 0 { NO_EXECUTE } else { 0 };
        let (source, pool) = (sys.cr3 & FRAME, &mut self.pool);
        let root = match self.spaces.entry((source, reserved)) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => new.insert(pool.node(ROOT_LEVEL)?),
        };
        let all = flushed.then_some(Scope { path: None, everything: true, reserved });
        let paths = wanted.iter().map(|&at| Scope { path: Some(at), everything: false, reserved });
        for scope in all.into_iter().chain(paths) {
            pool.refresh(root, source, ROOT_LEVEL, scope)?;
        }
        Some(root.copy)
    }

    pub fn take_exposed(&mut self) -> Vec<Range<usize>> {
        std::mem::take(&mut self.pool.exposed)
    }

    /// Frees all tables. KVM must have forgotten them before it gets another.
    pub fn clear(&mut self) {
        let largest = self.spaces.drain().map(|(_, root)| root.count()).max().unwrap_or(0);
        (self.pool.used, self.pool.room) = (0, (4 * largest).clamp(self.pool.room, self.most_room));
    }
}
