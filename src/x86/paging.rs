//! The page walk, for 32-bit, PAE and long-mode tables (APM 2, chapter 5).

use super::Linear;
use super::bits::{cr0, cr4, efer};
use super::exception::{Exception, vector};
use super::state::SystemState;
use crate::memory::{GuestAddress, PAGE_SIZE, Ram};

pub const PRESENT: u64 = 1 << 0;
pub const WRITABLE: u64 = 1 << 1;
pub const USER: u64 = 1 << 2;
pub const ACCESSED: u64 = 1 << 5;
pub const DIRTY: u64 = 1 << 6;
pub const LARGE: u64 = 1 << 7;
const GLOBAL: u64 = 1 << 8;
pub const NO_EXECUTE: u64 = 1 << 63;
pub const FRAME: u64 = 0x000F_FFFF_FFFF_F000;

/// Bits of a page fault's error code.
mod cause {
    pub const PROTECTION: u32 = 1 << 0;
    pub const WRITE: u32 = 1 << 1;
    pub const USER: u32 = 1 << 2;
    pub const RESERVED: u32 = 1 << 3;
    pub const FETCH: u32 = 1 << 4;
}

/// What a translation is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
    /// Needs the right to write, but leaves the page clean.
    WriteIntent,
    Fetch,
}

/// The memory that holds the tables. Entries have `size` bytes.
pub trait Tables {
    fn entry(&self, at: GuestAddress, size: usize) -> u64;
    /// Replaces an entry atomically, unless another CPU has changed it. Returns whether it did.
    fn update(&self, at: GuestAddress, size: usize, old: u64, new: u64) -> bool;
}

/// Tables in which a walk leaves no trace.
pub struct Unobtrusive<'a>(pub &'a Ram);

impl Tables for Unobtrusive<'_> {
    fn entry(&self, at: GuestAddress, size: usize) -> u64 {
        self.0.read_word(at, size)
    }

    fn update(&self, _: GuestAddress, _: usize, _: u64, _: u64) -> bool {
        true
    }
}

/// The translation of one 4 KiB page.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Mapping {
    /// The physical page's number.
    pub frame: u32,
    /// A write needs no walk: it is allowed, and the page is dirty already.
    pub writable: bool,
    pub global: bool,
    /// It is part of a larger page.
    pub large: bool,
    /// By the PAT and the MTRRs, as they were at the walk.
    pub write_back: bool,
}

impl Mapping {
    /// The physical address of `linear`, which lies in this page.
    pub fn address(self, linear: Linear) -> GuestAddress {
        GuestAddress(u64::from(self.frame) * PAGE_SIZE + linear.page_offset())
    }
}

/// Translates `linear`, setting Accessed and Dirty bits, or gives the page fault.
pub fn walk(
    sys: &SystemState,
    physical_mask: u64,
    tables: &impl Tables,
    Linear(linear): Linear,
    access: Access,
    user: bool,
) -> Result<Mapping, Exception> {
    let page = |address: u64, pat_index: u8| Mapping {
        frame: (address / PAGE_SIZE) as u32,
        write_back: sys.msrs.mtrrs.is_write_back(GuestAddress(address), sys.msrs.pat, pat_index),
        ..Mapping::default()
    };
    if sys.cr0 & cr0::PG == 0 {
        return Ok(Mapping { writable: true, ..page(linear & 0xFFFF_FFFF, 0) });
    }
    let pae = sys.cr4 & cr4::PAE != 0;
    let nx = pae && sys.efer & efer::NXE != 0;
    let writes = matches!(access, Access::Write | Access::WriteIntent);
    let fault = |code: u32| {
        let bit = |set: bool, bit: u32| if set { bit } else { 0 };
        let kind = bit(writes, cause::WRITE)
            | bit(user, cause::USER)
            | bit(nx && access == Access::Fetch, cause::FETCH);
        Err(Exception { vector: vector::PF, code: code | kind })
    };
    let (size, index_bits) = if pae { (8, 9) } else { (4, 10) };
    let (mut level, mut table) = match (sys.long_mode(), pae) {
        (true, _) => (3, sys.cr3 & FRAME),
        (false, true) => (2, sys.cr3 & 0xFFFF_FFE0),
        (false, false) => (1, sys.cr3 & 0xFFFF_F000),
    };
    let high_bits = if sys.long_mode() { FRAME } else { !NO_EXECUTE };
    let always_reserved = high_bits & !physical_mask | if nx { 0 } else { NO_EXECUTE };
    // Rights narrow at each level; the inverted NX bit then narrows like the others.
    let mut rights = WRITABLE | USER | NO_EXECUTE;
    loop {
        let shift = 12 + level * index_bits;
        let at = GuestAddress(table + (linear >> shift & ((1 << index_bits) - 1)) * size as u64);
        let entry = tables.entry(at, size);
        if entry & PRESENT == 0 {
            return fault(0);
        }
        let large = level == 1 && entry & LARGE != 0 && (pae || sys.cr4 & cr4::PSE != 0);
        let legacy_pdpte = level == 2 && !sys.long_mode();
        let reserved = match level {
            // Accessed is reserved here too, but some hosts set it when they walk these tables.
            _ if legacy_pdpte => NO_EXECUTE | 0x1E6 & !ACCESSED,
            2 | 3 => LARGE,
            _ if large && pae => 0x1F_E000,
            _ if large => 0x20_0000 | (!physical_mask >> 19 & 0x1F_E000),
            _ => 0,
        };
        if entry & (always_reserved | reserved) != 0 {
            return fault(cause::PROTECTION | cause::RESERVED);
        }
        let leaf = large || level == 0;
        let allowed = if legacy_pdpte { rights } else { rights & (entry ^ NO_EXECUTE) };
        let may_write = allowed & WRITABLE != 0 || (!user && sys.cr0 & cr0::WP == 0);
        let denied = (user && allowed & USER == 0)
            || (writes && !may_write)
            || (access == Access::Fetch && allowed & NO_EXECUTE == 0);
        if leaf && denied {
            return fault(cause::PROTECTION);
        }
        let marked = entry | ACCESSED | if leaf && access == Access::Write { DIRTY } else { 0 };
        if marked != entry && !legacy_pdpte && !tables.update(at, size, entry, marked) {
            continue;
        }
        if leaf {
            let within = (1 << shift) - 1;
            // A 4 MiB page keeps bits 39:32 of its address in bits 20:13.
            let above_4g = if large && !pae { (entry & 0x1F_E000) << 19 } else { 0 };
            let pat = entry >> if large { 12 } else { 7 } & 1;
            return Ok(Mapping {
                writable: may_write && marked & DIRTY != 0,
                global: entry & GLOBAL != 0 && sys.cr4 & cr4::PGE != 0,
                large,
                ..page(
                    entry & FRAME & !within | above_4g | linear & within,
                    (pat << 2 | entry >> 3 & 3) as u8,
                )
            });
        }
        (level, table, rights) = (level - 1, entry & FRAME, allowed);
    }
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;
    use std::collections::HashMap;

    use super::*;

    struct Memory(RefCell<HashMap<u64, u64>>);

    impl Tables for Memory {
        fn entry(&self, at: GuestAddress, _: usize) -> u64 {
            self.0.borrow().get(&at.0).copied().unwrap_or(0)
        }

        fn update(&self, at: GuestAddress, _: usize, _: u64, new: u64) -> bool {
            self.0.borrow_mut().insert(at.0, new).is_some()
        }
    }

    fn paged(cr4: u64, efer: u64) -> SystemState {
        SystemState {
            cr0: cr0::PG | cr0::PE | cr0::WP,
            cr3: 0x1000,
            cr4,
            efer,
            ..SystemState::default()
        }
    }

    fn long_mode(leaf: u64) -> (SystemState, Memory) {
        let entries = [(0x1000, 0x2007), (0x2000, 0x3007), (0x3000, 0x4007), (0x4008, leaf)];
        (paged(cr4::PAE, efer::LMA | efer::NXE), Memory(RefCell::new(entries.into())))
    }

    fn translate(
        (sys, memory): &(SystemState, Memory),
        linear: u64,
        access: Access,
    ) -> Result<u64, u32> {
        let mapping = walk(sys, (1 << 40) - 1, memory, Linear(linear), access, true);
        mapping.map(|mapping| mapping.address(Linear(linear)).0).map_err(|fault| fault.code)
    }

    #[test]
    fn only_a_write_dirties_the_page() {
        let machine = long_mode(0x9007);
        assert_eq!(translate(&machine, 0x1234, Access::WriteIntent), Ok(0x9234));
        assert_eq!(machine.1.entry(GuestAddress(0x4008), 8), 0x9027);
        assert_eq!(translate(&machine, 0x1234, Access::Write), Ok(0x9234));
        assert_eq!(machine.1.entry(GuestAddress(0x4008), 8), 0x9067);
        assert_eq!(machine.1.entry(GuestAddress(0x1000), 8), 0x2027);
    }

    #[test]
    fn error_codes_name_the_cause() {
        assert_eq!(translate(&long_mode(0), 0x1000, Access::Read), Err(0b00100));
        assert_eq!(translate(&long_mode(0x9005), 0x1000, Access::Write), Err(0b00111));
        assert_eq!(translate(&long_mode(0x9003), 0x1000, Access::Read), Err(0b00101));
        assert_eq!(translate(&long_mode(0x9007 | 1 << 63), 0x1000, Access::Fetch), Err(0b10101));
        assert_eq!(translate(&long_mode(0x9007 | 1 << 45), 0x1000, Access::Read), Err(0b01101));
    }

    #[test]
    fn legacy_large_pages_reach_above_4_gib() {
        let pse = (paged(cr4::PSE, 0), Memory(RefCell::new([(0x1004, 0x0080_2087)].into())));
        assert_eq!(translate(&pse, 0x0041_2345, Access::Read), Ok(0x1_0081_2345));
        let pae = (
            paged(cr4::PAE, 0),
            Memory(RefCell::new([(0x1008, 0x2001), (0x2000, 0x2_0020_0087)].into())),
        );
        assert_eq!(translate(&pae, 0x4001_2345, Access::Write), Ok(0x2_0021_2345));
    }
}
