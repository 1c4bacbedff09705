//! Finding out what kind of KVM the host has, and whether it does what the engines rely on, by
//! watching it run a few instructions.

mod hardware;
mod software;

use kvm_ioctls::Kvm;

use super::KvmKind;
use super::error::{Context, Error};
use crate::memory::{GuestAddress, PAGE_SIZE, Ram};
use crate::x86::bits::{cr0, cr4, efer};
use crate::x86::cpuid::CpuModel;
use crate::x86::limits::Limits;
use crate::x86::segment::{Segment, Sreg, attr};
use crate::x86::state::{CpuState, gpr};

/// The four levels of tables follow the code, and two data pages follow them.
const LAST_TABLE: u64 = 4 * PAGE_SIZE;
const DATA_PAGES: [u64; 2] = [5 * PAGE_SIZE, 6 * PAGE_SIZE];
/// Present, writable, for users, accessed and dirty.
const OPEN: u64 = 0x67;
const KERNEL_CODE: u16 = 0x08;

/// What the probe has seen.
#[derive(Clone, Copy)]
pub struct Findings {
    pub kind: KvmKind,
    pub limits: Limits,
    /// Whether guest code reads its own TSC_AUX.
    pub(super) keeps_tsc_aux: bool,
    /// Whether the exit for INT1 leaves rIP on that instruction, as under VT-x.
    pub(super) stops_before_int1: bool,
}

pub fn examine(kvm: &Kvm, model: &CpuModel) -> Result<Findings, Error> {
    hardware::examine(kvm, model)?.map_or_else(|| software::examine(kvm, model), Ok)
}

fn store(ram: &Ram, at: u64, value: u64) {
    ram.write(GuestAddress(at), &value.to_le_bytes());
}

/// A machine in long mode that stands at the start of its one mapped page.
fn small_machine() -> Result<(Ram, CpuState), Error> {
    let ram = Ram::new(8 * PAGE_SIZE).map_err(std::io::Error::other).to("get memory")?;
    for table in (PAGE_SIZE..LAST_TABLE).step_by(PAGE_SIZE as usize) {
        store(&ram, table, (table + PAGE_SIZE) | OPEN);
    }
    store(&ram, LAST_TABLE, OPEN);

    let mut start = CpuState { rip: 0, ..CpuState::default() };
    let sys = &mut start.sys;
    (sys.cr0, sys.cr3, sys.cr4, sys.efer) =
        (cr0::PG | cr0::PE | cr0::ET, PAGE_SIZE, cr4::PAE | cr4::OSFXSR, efer::LME | efer::LMA);
    sys.segments.fill(Segment::flat(0x10, attr::FLAT_DATA));
    sys[Sreg::Cs] = Segment::flat(KERNEL_CODE, attr::FLAT_CODE_64);
    Ok((ram, start))
}

fn enter_ring_3(state: &mut CpuState) {
    let sys = &mut state.sys;
    sys.cpl = 3;
    sys.segments.fill(Segment::flat(0x2B, attr::FLAT_DATA));
    sys[Sreg::Cs] = Segment::flat(0x33, attr::FLAT_CODE_64);
}

fn tsc_reading(state: &CpuState) -> u64 {
    state.gpr[gpr::RDX] << 32 | state.gpr[gpr::RAX]
}
