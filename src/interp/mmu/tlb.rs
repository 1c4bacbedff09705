//! The software TLB, which takes a linear address straight to host memory.

use std::arch::x86_64::__m128i;
use std::mem::offset_of;
use std::ptr;

use bytemuck::{Pod, Zeroable};

use crate::asf::{LINE_SIZE, LineData};
use crate::memory::{GuestAddress, PAGE_SIZE, Ram, Zeroed};
use crate::x86::Linear;
use crate::x86::paging::{Access, Mapping};

/// A bank reaches 64 MiB.
const BANK: usize = 1 << 14;
/// The banks are for supervisor data, user data, nothing, supervisor code and user code.
const ENTRIES: usize = 5 * BANK;
const EMPTY: usize = 2 * BANK;
const CODE: usize = 3 * BANK;
/// log2 of the largest page.
const LARGE_SHIFT: u32 = 22;

/// A tag is the linear address of a page that is RAM. An address hits if it is less than a page
/// above the tag.
#[derive(Clone, Copy)]
#[repr(C, align(32))]
struct Entry {
    read: u64,
    write: u64,
    /// The host's address of the page, or in a code bank its [`code_number`].
    base: u64,
    mapping: Mapping,
}

// SAFETY: it holds only numbers and truth values.
unsafe impl Zeroable for Entry {}

/// A tag that no address with this index hits.
#[inline(always)]
fn no_page(index: usize) -> u64 {
    if index.is_multiple_of(BANK) { PAGE_SIZE } else { 0 }
}

fn vacant(index: usize) -> Entry {
    Entry { read: no_page(index), write: no_page(index), base: 0, mapping: Mapping::default() }
}

/// Numbers the bytes of a physical page, from its first, for code of one privilege. No two bytes
/// share a number, none has zero, and the low bits make a fair hash.
pub fn code_number(frame: u32, user: bool) -> u64 {
    u64::from(frame) * 40503 + ((1 + u64::from(user)) << 56)
}

/// Where compiled code finds the fields of an entry.
pub struct Layout {
    /// Their distances from the entry that has the same index in the vCPU's bank for data.
    pub tag: i32,
    pub base: i32,
}

impl Layout {
    /// An address is mixed with itself, this many bits to the right. Otherwise the heaps of glibc's
    /// threads, which lie 64 MiB apart, would all share their entries.
    pub const FOLD: u8 = 3;
    /// Rotate that right by this, and keep these bits, to get its entry's offset in a bank.
    pub const ROTATION: u8 = (PAGE_SIZE.ilog2() - size_of::<Entry>().ilog2()) as u8;
    pub const MASK: i32 = ((BANK - 1) * size_of::<Entry>()) as i32;
    /// The offsets of the physical page's number, and of whether it is write-back memory.
    pub const WRITE_BACK: i32 = offset_of!(Entry, mapping.write_back) as i32;
    pub const FRAME: i32 = offset_of!(Entry, mapping.frame) as i32;

    pub const fn of(access: Access) -> Self {
        let entry = bank(false, access) * size_of::<Entry>();
        let tag = match access {
            Access::Read | Access::Fetch => offset_of!(Entry, read),
            Access::Write | Access::WriteIntent => offset_of!(Entry, write),
        };
        Self { tag: (entry + tag) as i32, base: (entry + offset_of!(Entry, base)) as i32 }
    }
}

/// Unlike `read_unaligned`, a field of this needs no copy on the stack in a build with debug
/// assertions, which would keep a handler from ending in a jump.
#[repr(C, packed)]
struct Unaligned<T>(T);

/// The entries that may be in use, so that a flush costs what was filled and not the TLB's size.
#[derive(Default)]
struct Filled {
    list: Vec<u32>,
    listed: Vec<bool>,
}

/// The first entry of a bank for data.
#[derive(Clone, Copy)]
struct Bank(*const Entry);

/// A value in RAM that the TLB leads to.
#[derive(Clone, Copy)]
pub struct Spot<'a, T> {
    host: *mut Unaligned<T>,
    at: Linear,
    mapping: &'a Mapping,
}

impl<T: Pod> Spot<'_, T> {
    #[inline(always)]
    pub fn physical(self) -> GuestAddress {
        self.mapping.address(self.at)
    }

    #[inline(always)]
    pub fn host_address(self) -> usize {
        self.host.expose_provenance()
    }

    #[inline(always)]
    pub fn is_write_back(self) -> bool {
        self.mapping.write_back
    }

    #[inline(always)]
    pub fn read(self) -> T {
        // SAFETY: the TLB yields guest RAM, and any bytes are a `T`.
        unsafe { (*self.host).0 }
    }

    /// The whole line that the value begins in.
    #[inline(always)]
    pub fn line(self) -> LineData {
        let start = self.host.map_addr(|address| address & !(LINE_SIZE - 1));
        // SAFETY: the line is in the same page of guest RAM, which begins a page of the host's.
        let parts =
            [0, 1, 2, 3].map(|part| unsafe { (*start.cast::<Unaligned<__m128i>>().add(part)).0 });
        // Read as bytes, it would be copied through the stack.
        bytemuck::cast(parts)
    }

    #[inline(always)]
    pub fn write(self, value: T) {
        // SAFETY: the TLB yields guest RAM.
        unsafe { (*self.host).0 = value };
    }

    /// Replaces the value by the first half of `change`'s result, and returns the second.
    #[inline(always)]
    pub fn modify<R>(self, change: impl FnOnce(T) -> (T, R)) -> R {
        let (new, result) = change(self.read());
        self.write(new);
        result
    }
}

pub struct Tlb {
    /// The bank that quick bodies see.
    bank: Bank,
    /// The bank of the privilege level.
    own: Bank,
    entries: Zeroed<[Entry; ENTRIES]>,
    /// Local and global entries.
    filled: [Filled; 2],
    /// A filter on the large pages that have pieces here.
    large: [bool; 1024],
    /// Keeps the mapping that the entries point into.
    ram: Ram,
}

#[inline(always)]
fn page(at: Linear) -> u64 {
    at.0 & !(PAGE_SIZE - 1)
}

#[inline(always)]
fn index(bank: usize, at: Linear) -> usize {
    bank + ((at.0 ^ at.0 >> Layout::FOLD) / PAGE_SIZE) as usize % BANK
}

const fn bank(user: bool, access: Access) -> usize {
    user as usize * BANK + matches!(access, Access::Fetch) as usize * CODE
}

impl Tlb {
    pub fn new(ram: Ram) -> Self {
        let filled = [(); 2].map(|()| Filled { list: Vec::new(), listed: vec![false; ENTRIES] });
        let mut entries = Zeroed::<[Entry; ENTRIES]>::new();
        (0..ENTRIES).step_by(BANK).for_each(|index| entries[index] = vacant(index));
        let bank = Bank(entries.as_ptr().cast());
        Self { bank, own: bank, entries, filled, large: [false; _], ram }
    }

    #[inline(always)]
    fn bank_at(&self, index: usize) -> Bank {
        Bank(self.entries.as_ptr().cast::<Entry>().wrapping_add(index))
    }

    /// The address of the privilege level's bank for data.
    pub fn address(&self) -> usize {
        self.own.0.expose_provenance()
    }

    pub fn set_user(&mut self, user: bool) {
        self.own = self.bank_at(bank(user, Access::Read));
    }

    /// While it is bypassed, no load, store or update finds data. It must follow each [`Self::set_user`].
    #[inline(always)]
    pub fn set_bypassed(&mut self, bypassed: bool) {
        self.bank = if bypassed { self.bank_at(EMPTY) } else { self.own };
    }

    /// The start of `len` bytes, from 1 to a page. An access that leaves its page misses.
    #[inline(always)]
    fn find<T>(&self, bank: Bank, at: Linear, len: usize, write: bool) -> Option<Spot<'_, T>> {
        // SAFETY: a whole bank lies there.
        let entry = unsafe { &*bank.0.add(index(0, at)) };
        let offset = at.0.wrapping_sub(if write { entry.write } else { entry.read });
        (offset <= PAGE_SIZE - len as u64).then(|| Spot {
            host: ptr::with_exposed_provenance_mut(entry.base.wrapping_add(offset) as usize),
            at,
            mapping: &entry.mapping,
        })
    }

    #[inline(always)]
    fn host(&self, at: Linear, len: usize, write: bool) -> Option<*mut u8> {
        self.find::<u8>(self.own, at, len, write).map(|spot| spot.host.cast())
    }

    #[inline(always)]
    pub fn spot<T>(&self, at: Linear, write: bool) -> Option<Spot<'_, T>> {
        self.find(self.own, at, size_of::<T>(), write)
    }

    #[inline(always)]
    pub fn load<T: Pod>(&self, at: Linear) -> Option<T> {
        Some(self.find(self.bank, at, size_of::<T>(), false)?.read())
    }

    #[inline(always)]
    pub fn store<T: Pod>(&self, at: Linear, value: T) -> Option<()> {
        self.modify(at, |_| (value, ()))
    }

    #[inline(always)]
    pub fn modify<T: Pod, R>(&self, at: Linear, change: impl FnOnce(T) -> (T, R)) -> Option<R> {
        Some(self.find(self.bank, at, size_of::<T>(), true)?.modify(change))
    }

    /// Copies within a page on each side, unless that differs from copying upward byte by byte.
    pub fn copy(&self, from: Linear, to: Linear, len: usize) -> Option<()> {
        assert!((1..=PAGE_SIZE as usize).contains(&len));
        let (from, to) = (self.host(from, len, false)?, self.host(to, len, true)?);
        // SAFETY: `host` yields guest RAM.
        (to.addr().wrapping_sub(from.addr()) >= len).then(|| unsafe { ptr::copy(from, to, len) })
    }

    /// Stores `count` copies of `value` within a page.
    pub fn fill<T: Pod>(&self, to: Linear, value: T, count: usize) -> Option<()> {
        assert!((1..=PAGE_SIZE as usize / size_of::<T>()).contains(&count));
        let (len, bytes) = (count * size_of::<T>(), bytemuck::bytes_of(&value));
        let host = self.host(to, len, true)?;
        // SAFETY: `host` yields guest RAM.
        unsafe {
            if bytes.iter().all(|&byte| byte == bytes[0]) {
                host.write_bytes(bytes[0], len);
            } else {
                (0..count).for_each(|index| host.cast::<T>().add(index).write_unaligned(value));
            }
        }
        Some(())
    }

    /// The physical address of an instruction.
    #[inline(always)]
    pub fn code(&self, at: Linear) -> Option<GuestAddress> {
        // SAFETY: the bank for code lies this far from that for data.
        let entry = unsafe { &*self.own.0.add(index(CODE, at)) };
        (entry.read == page(at)).then(|| entry.mapping.address(at))
    }

    /// The cached translation, if it allows `access`. Whether the page has decoded code makes no
    /// difference, or the guest could tell that from the walks.
    pub fn mapping(&self, at: Linear, access: Access, user: bool) -> Option<Mapping> {
        let entry = &self.entries[index(bank(user, access), at)];
        let allowed = matches!(access, Access::Read | Access::Fetch) || entry.mapping.writable;
        (entry.read == page(at) && allowed).then_some(entry.mapping)
    }

    /// Lets stores hit a page for which [`Self::mapping`] has allowed one.
    pub fn unguard(&mut self, at: Linear, user: bool) {
        self.entries[index(bank(user, Access::Write), at)].write = page(at);
    }

    /// Caches a translation to RAM. Stores hit it only if `direct_stores`.
    pub fn insert(
        &mut self,
        at: Linear,
        access: Access,
        user: bool,
        mapping: Mapping,
        direct_stores: bool,
    ) {
        let tag = page(at);
        let physical = mapping.address(Linear(tag));
        let Some(host) = self.ram.host_address(physical, PAGE_SIZE as usize) else { return };
        let base = if access == Access::Fetch {
            code_number(mapping.frame, user)
        } else {
            host.as_ptr().expose_provenance() as u64
        };
        let index = index(bank(user, access), at);
        let write = if direct_stores && mapping.writable { tag } else { no_page(index) };
        self.entries[index] = Entry { read: tag, write, base, mapping };
        *self.large_filter(at) |= mapping.large;
        let filled = &mut self.filled[usize::from(mapping.global)];
        if !std::mem::replace(&mut filled.listed[index], true) {
            filled.list.push(index as u32);
        }
    }

    fn large_filter(&mut self, at: Linear) -> &mut bool {
        let region = at.0 >> LARGE_SHIFT;
        &mut self.large[(region ^ region >> 10 ^ region >> 20) as usize % 1024]
    }

    fn for_each_filled(&mut self, mut visit: impl FnMut(usize, &mut Entry)) {
        for &index in self.filled.iter().flat_map(|filled| &filled.list) {
            visit(index as usize, &mut self.entries[index as usize]);
        }
    }

    /// Drops the page at `at`: all of it, if it is large.
    pub fn invalidate(&mut self, at: Linear) {
        for bank in [0, BANK, CODE, CODE + BANK] {
            let index = index(bank, at);
            if self.entries[index].read == page(at) {
                self.entries[index] = vacant(index);
            }
        }
        if !*self.large_filter(at) {
            return;
        }
        let drop_piece = |index, entry: &mut Entry| {
            if entry.mapping.large && (entry.read ^ at.0) >> LARGE_SHIFT == 0 {
                *entry = vacant(index);
            }
        };
        let pieces = (1 << LARGE_SHIFT) / PAGE_SIZE as usize;
        if self.filled.iter().map(|filled| filled.list.len()).sum::<usize>() < 4 * pieces {
            return self.for_each_filled(drop_piece);
        }
        for first in [0, BANK, CODE, CODE + BANK].map(|bank| index(bank, at) / pieces * pieces) {
            (first..first + pieces).for_each(|index| drop_piece(index, &mut self.entries[index]));
        }
    }

    fn drain(&mut self, global: bool) {
        let filled = &mut self.filled[usize::from(global)];
        for index in filled.list.drain(..).map(|index| index as usize) {
            filled.listed[index] = false;
            if self.entries[index].mapping.global == global {
                self.entries[index] = vacant(index);
            }
        }
    }

    /// Drops all but the global pages.
    pub fn clear_local(&mut self) {
        self.drain(false);
    }

    pub fn clear(&mut self) {
        self.drain(false);
        self.drain(true);
        self.large.fill(false);
    }

    /// Makes fetches miss the frames that `doubted` picks.
    pub fn clear_code(&mut self, doubted: impl Fn(u32) -> bool) {
        self.for_each_filled(|index, entry| {
            if index >= CODE && doubted(entry.mapping.frame) {
                *entry = vacant(index);
            }
        });
    }

    /// Makes stores miss the frames that `guarded` picks.
    pub fn guard_stores(&mut self, guarded: impl Fn(u32) -> bool) {
        self.for_each_filled(|index, entry| {
            if entry.write != no_page(index) && guarded(entry.mapping.frame) {
                entry.write = no_page(index);
            }
        });
    }
}
