//! The modes in which kernels are entered.

use super::map;
use crate::memory::{PAGE_SIZE, Ram};
use crate::x86::bits::{cr0, cr4, efer};
use crate::x86::segment::{DescriptorTable, Segment, Sreg, attr};
use crate::x86::state::{CpuState, gpr};

const PRESENT_WRITABLE: u64 = 0x03;
const LARGE_PAGE: u64 = 0x80;
const LARGE_PAGE_SIZE: u64 = 2 << 20;
const MAPPED_GIB: u64 = 4;

/// Flat 32-bit protected mode without paging, with the selectors that QEMU uses.
pub fn protected_mode(ram: &Ram, rip: u64) -> CpuState {
    flat(ram, rip, Segment::flat(0x08, attr::FLAT_CODE_32))
}

/// 64-bit mode with the first 4 GiB mapped to themselves, and the selectors that Linux asks for.
pub fn long_mode(ram: &Ram, rip: u64) -> CpuState {
    let table = |index| map::PAGE_TABLES + index * PAGE_SIZE;
    let fill = |index, count, first: u64, step: u64| {
        let entries =
            (0..count).flat_map(|n| ((first + n * step) | PRESENT_WRITABLE).to_le_bytes());
        map::write(ram, table(index), &entries.collect::<Vec<u8>>());
    };
    fill(0, 1, table(1), 0);
    fill(1, MAPPED_GIB, table(2), PAGE_SIZE);
    fill(2, MAPPED_GIB * 512, LARGE_PAGE, LARGE_PAGE_SIZE);

    let mut state = flat(ram, rip, Segment::flat(0x10, attr::FLAT_CODE_64));
    state.sys.cr0 |= cr0::PG | cr0::NE;
    state.sys.cr3 = table(0);
    state.sys.cr4 = cr4::PAE;
    state.sys.efer = efer::LME | efer::LMA;
    state
}

/// Protected mode with a GDT of `code` and, after it, flat data.
fn flat(ram: &Ram, rip: u64, code: Segment) -> CpuState {
    let data = Segment::flat(code.selector + 8, attr::FLAT_DATA);
    for segment in [code, data] {
        map::write(
            ram,
            map::GDT + u64::from(segment.selector),
            &segment.descriptor().to_le_bytes(),
        );
    }
    let mut state = CpuState { rip, ..CpuState::default() };
    state.gpr[gpr::RSP] = map::STACK_TOP;
    let sys = &mut state.sys;
    sys.segments = [data; 6];
    sys[Sreg::Cs] = code;
    sys.gdtr = DescriptorTable { base: map::GDT, limit: data.selector + 7 };
    // A fault before the kernel has its own table becomes a triple fault, which gets reported.
    sys.idtr = DescriptorTable::default();
    // PVH asks for this limit.
    sys.tr.limit = 0x67;
    sys.cr0 = cr0::PE | cr0::ET;
    state
}
