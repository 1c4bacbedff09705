//! Finding out what kind of KVM the host has, by watching it run a few instructions.

use kvm_ioctls::{Kvm, VcpuExit, VcpuFd};

use super::error::{Context, Error};
use super::{KvmKind, setup, transfer, user};
use crate::devices::Clock;
use crate::memory::{GuestAddress, PAGE_SIZE, Ram};
use crate::x86::bits::{cr0, cr4, efer};
use crate::x86::cpuid::CpuModel;
use crate::x86::segment::{Segment, Sreg, attr};
use crate::x86::state::{CpuState, gpr};

/// The four levels of tables follow the code, and two data pages follow them.
const LAST_TABLE: u64 = 4 * PAGE_SIZE;
const DATA_PAGES: [u64; 2] = [5 * PAGE_SIZE, 6 * PAGE_SIZE];
/// Present, writable, for users, accessed and dirty.
const OPEN: u64 = 0x67;

#[rustfmt::skip]
const CODE: &[u8] = &[
    0x0F, 0x58, 0xC0,                         // addps xmm0, xmm0: beyond KVM's emulator
    0x8B, 0x1C, 0x25, 0x00, 0x10, 0x00, 0x00, // mov ebx, [0x1000]
    0x0F, 0x31,                               // rdtsc
    0xF4,                                     // hlt
];

#[rustfmt::skip]
const USER_CODE: &[u8] = &[
    0x0F, 0x58, 0xC0, // addps xmm0, xmm0
    0x0F, 0x01, 0xF9, // rdtscp
    0x0F, 0xA2,       // cpuid
    0x0F, 0x05,       // syscall
    0xCC,             // int3
];
/// The offsets of its last three instructions.
const STOPS: [u64; 3] = [6, 8, 10];
/// No host has a CPU of this number.
const TSC_AUX: u64 = 0xFFF_FFF;

/// Whether the code ran to its end.
fn run(vcpu: &mut VcpuFd) -> Result<bool, Error> {
    loop {
        match vcpu.run() {
            Err(error) if error.errno() == libc::EINTR => {}
            Ok(VcpuExit::Hlt) => return Ok(true),
            Ok(VcpuExit::InternalError) => return Ok(false),
            other => return Err(Error::UnexpectedExit(format!("{:x?}", other.to("run a vCPU")?))),
        }
    }
}

/// A machine in long mode that stands before `code`.
fn load(code: &[u8]) -> Result<(Ram, CpuState), Error> {
    let ram = Ram::new(8 * PAGE_SIZE).map_err(std::io::Error::other).to("get memory")?;
    let store = |at, value: u64| ram.write(GuestAddress(at), &value.to_le_bytes());
    ram.write(GuestAddress(0), code);
    for table in (PAGE_SIZE..LAST_TABLE).step_by(PAGE_SIZE as usize) {
        store(table, (table + PAGE_SIZE) | OPEN);
    }
    store(LAST_TABLE, OPEN);

    let mut start = CpuState { rip: 0, ..CpuState::default() };
    let sys = &mut start.sys;
    (sys.cr0, sys.cr3, sys.cr4, sys.efer) =
        (cr0::PG | cr0::PE | cr0::ET, PAGE_SIZE, cr4::PAE | cr4::OSFXSR, efer::LME | efer::LMA);
    sys.segments.fill(Segment::flat(0x10, attr::FLAT_DATA));
    sys[Sreg::Cs] = Segment::flat(0x08, attr::FLAT_CODE_64);
    Ok((ram, start))
}

/// Holds a software KVM to what the engine for user code relies on. Returns whether user code
/// reads the guest's TSC_AUX.
fn check_user_code(kvm: &Kvm, model: &CpuModel) -> Result<bool, Error> {
    let (ram, mut state) = load(USER_CODE)?;
    let ring_3 = 3 << attr::DPL_SHIFT;
    (state.sys.cpl, state.sys.msrs.tsc_aux) = (3, TSC_AUX);
    state.sys.segments.fill(Segment::flat(0x2B, attr::FLAT_DATA | ring_3));
    state.sys[Sreg::Cs] = Segment::flat(0x33, attr::FLAT_CODE_64 | ring_3);

    let mut mirror = user::Mirror::new(&ram, false)?;
    let vm = setup::create_vm(kvm, ram)?.with_annex(mirror.annex().clone())?;
    let clock = Clock::host_tsc();
    let mut runner = user::Runner::new(&vm, model, &clock, mirror.annex(), 0)?;
    let root = mirror.root(&state.sys, true, &[0]).expect("there is room");
    let (before, mut keeps_tsc_aux) = (clock.tsc(), false);
    for stop in STOPS {
        runner.run(model, &mut state, root, &[], || None)?;
        if state.rip != stop {
            return Err(Error::Unsuited("does not stop user code where asfvm needs it to"));
        }
        keeps_tsc_aux |= state.gpr[gpr::RCX] == TSC_AUX;
        state.rip += 2;
    }
    let in_step = (before..=clock.tsc()).contains(&tsc_reading(&state));
    in_step.then_some(keeps_tsc_aux).ok_or(Error::UnstableTsc)
}

fn tsc_reading(state: &CpuState) -> u64 {
    state.gpr[gpr::RDX] << 32 | state.gpr[gpr::RAX]
}

/// The kind, and whether guest code reads its own TSC_AUX.
pub fn kind(kvm: &Kvm, model: &CpuModel) -> Result<(KvmKind, bool), Error> {
    let (ram, start) = load(CODE)?;
    let store = |at, value: u64| ram.write(GuestAddress(at), &value.to_le_bytes());
    let vm = setup::create_vm(kvm, ram.clone())?;
    let clock = Clock::starting_at_zero();
    let mut vcpu = setup::create_vcpu(&vm, model, &clock, 0)?;
    // The second round moves a page behind KVM's back, as the interpreter will.
    for page in DATA_PAGES {
        store(page, page);
        store(LAST_TABLE + 8, page | OPEN);
        transfer::put(&vcpu, model, &start, true)?;
        let before = clock.tsc();
        if !run(&mut vcpu)? {
            return check_user_code(kvm, model).map(|keeps| (KvmKind::Software, keeps));
        }
        let (after, mut end) = (clock.tsc(), start.clone());
        transfer::take_user_state(&mut vcpu, &mut end)?;
        if end.gpr[gpr::RBX] != page {
            return Err(Error::NoNestedPaging);
        }
        if !(before..=after).contains(&tsc_reading(&end)) {
            return Err(Error::UnstableTsc);
        }
    }
    Ok((KvmKind::Hardware, true))
}
