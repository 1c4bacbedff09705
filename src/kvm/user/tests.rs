//! The mirror against the interpreter's own page walk, over random changes to the guest's tables.

use std::collections::{HashMap, HashSet};

use vm_memory::Bytes;

use super::Mirror;
use crate::memory::{GuestAddress, PAGE_SIZE, Ram};
use crate::x86::Linear;
use crate::x86::bits::{cr0, cr4, efer};
use crate::x86::paging::{self, Access, DIRTY, FRAME, LARGE, NO_EXECUTE, Tables, WRITABLE};
use crate::x86::state::SystemState;

const RAM: u64 = 4 << 20;
/// Each level has this many tables, and each table this many entries in use.
const FEW: u64 = 3;
/// Present, writable, for users and accessed.
const OPEN: u64 = 0x27;

/// Tables whose walk notes whether it would have set a bit.
struct Walk<F>(F, std::cell::Cell<bool>);

impl<F: Fn(GuestAddress) -> u64> Tables for Walk<F> {
    fn entry(&self, at: GuestAddress, _: usize) -> u64 {
        self.0(at)
    }

    fn update(&self, _: GuestAddress, _: usize, _: u64, _: u64) -> bool {
        self.1.set(true);
        true
    }
}

/// The frame that user code reaches without a fault and without a change to the tables.
fn reach(read: impl Fn(GuestAddress) -> u64, cr3: u64, at: u64, access: Access) -> Option<u32> {
    let walk = Walk(read, false.into());
    let mapping = paging::walk(&paged(cr3), (1 << 40) - 1, &walk, Linear(at), access, true).ok()?;
    (!walk.1.get() && mapping.address(Linear(0)).0 < RAM).then_some(mapping.frame)
}

fn paged(cr3: u64) -> SystemState {
    let (cr0, efer) = (cr0::PG | cr0::PE | cr0::WP, efer::LMA | efer::NXE);
    SystemState { cr0, cr3, cr4: cr4::PAE, efer, ..SystemState::default() }
}

fn table(level: u64, random: &mut fastrand::Rng) -> u64 {
    (level * FEW + random.u64(..FEW)) * PAGE_SIZE
}

fn change_an_entry(ram: &Ram, random: &mut fastrand::Rng) {
    let level = random.u64(..7).saturating_sub(3);
    let mut entry = match level {
        0 => (random.u64(..RAM + RAM / 8) & FRAME) | OPEN | DIRTY,
        1 if random.u8(..4) == 0 => random.u64(..3) << 21 | OPEN | DIRTY | LARGE,
        _ => table(level - 1, random) | OPEN,
    };
    let at = GuestAddress(table(level, random) + 8 * random.u64(..FEW));
    if random.bool() && ram.read_word(at, 8) != 0 && level == 0 {
        entry = ram.read_word(at, 8);
    }
    if random.u8(..3) == 0 {
        entry ^=
            random.choice([1, 2, 4, 0x20, DIRTY, LARGE, 1 << 13, 1 << 45, NO_EXECUTE]).unwrap();
    }
    ram.write(at, &entry.to_le_bytes());
}

#[test]
fn nothing_is_stale_after_a_flush_and_no_entry_is_ever_taken_back() {
    let (ram, mut random) = (Ram::new(RAM).unwrap(), fastrand::Rng::with_seed(1));
    let mut mirror = Mirror::new(&ram, false).unwrap();
    let annex = mirror.annex().clone();
    let addresses: Vec<u64> = (0..FEW.pow(4))
        .map(|n| (0..4).map(|level| (n / FEW.pow(level) % FEW) << (12 + 9 * level)).sum())
        .collect();
    // What KVM could have shadowed.
    let mut given = HashMap::new();
    let mut exposed = HashSet::new();
    let (mut reached, mut clearings) = (0, 0);
    for _ in 0..4000 {
        change_an_entry(&ram, &mut random);
        let sys = paged(table(3, &mut random));
        let (flushed, wanted) = (random.bool(), random.choice(&addresses).copied().unwrap());
        let Some(root) = mirror.root(&sys, flushed, &[wanted]) else {
            mirror.clear();
            given.clear();
            clearings += 1;
            continue;
        };
        exposed.extend(mirror.take_exposed().into_iter().flatten());
        let shadowed = std::cell::RefCell::new(&mut given);
        let ours = |at: GuestAddress| {
            let entry: u64 = annex.read_obj(at).unwrap();
            let old = shadowed.borrow_mut().insert(at.0, entry).unwrap_or(0);
            assert!([0, entry, entry & !WRITABLE].contains(&old), "{old:#x} became {entry:#x}");
            entry
        };
        for &at in addresses.iter().filter(|&&at| flushed || at == wanted) {
            for access in [Access::Read, Access::Write, Access::Fetch] {
                let right = reach(|at| ram.read_word(at, 8), sys.cr3, at, access);
                let found = reach(ours, root, at, access);
                assert!(found == right || (found.is_none() && at != wanted), "{at:#x} {access:?}");
                let written = found.filter(|_| access == Access::Write);
                assert!(written.is_none_or(|frame| exposed.contains(&(frame as usize))));
                reached += usize::from(found.is_some());
            }
        }
    }
    assert!(reached > 10_000 && clearings > 0, "{reached} {clearings}");
}
