//! Running only user code, on a software KVM such as PVM, which emulates ring 0 slowly and in part.
//!
//! KVM is given a vCPU whose IDT is cut short, so that a fault stops it on the spot, and the
//! interpreter executes the instruction again. A trap cannot be had again. So the first vectors
//! stay, with a breakpoint on each of their handlers.

use kvm_bindings::{Msrs, kvm_msr_entry};
use kvm_ioctls::VcpuFd;

use super::error::{Context, Error};
use super::trap::Observer;
use super::{Reason, transfer};
use crate::x86::Linear;
use crate::x86::bits::{cr4, rflags};
use crate::x86::exception::vector;
use crate::x86::state::{CpuState, SystemState, gpr};

/// Where SYSCALL leads. PVM stays in ring 3 there, so the fetch faults.
const SYSCALL_TRAP: u64 = 0xFFFF_FFFF_FFFF_F0F0;
const SYSCALL_LEN: u64 = 2;
/// Up to the end of the gate for #BP.
const IDT_LIMIT: u16 = 16 * (vector::BP as u16 + 1) - 1;
/// Its bit 0 makes CPUID fault outside ring 0.
const MISC_FEATURES_ENABLES: u32 = 0x140;

/// PVM's CPUID adds features of the host's, which the interpreter lacks. So it must fault.
pub fn prepare(vcpu: &VcpuFd) -> Result<(), Error> {
    let entry = kvm_msr_entry { index: MISC_FEATURES_ENABLES, reserved: 0, data: 1 };
    let msrs = Msrs::from_entries(&[entry]).expect("there is one");
    match vcpu.set_msrs(&msrs).to("make CPUID fault")? {
        0 => Err(Error::TooOld("CPUID faulting")),
        _ => Ok(()),
    }
}

/// PVM ignores CR4.TSD.
pub fn admits(sys: &SystemState) -> bool {
    sys.cpl == 3 && sys.code_bits() == 64 && sys.cr4 & cr4::TSD == 0
}

/// The handlers that the shortened IDT still leads to. NMIs are never injected.
pub fn handlers(observer: &Observer) -> Vec<Linear> {
    let gates =
        [vector::DE, vector::DB, vector::BP].into_iter().filter_map(|number| observer.gate(number));
    gates.map(|gate| Linear(gate.offset)).collect()
}

/// The state that KVM gets.
pub fn confine(state: &CpuState) -> CpuState {
    let mut confined = state.clone();
    let sys = &mut confined.sys;
    sys.idtr.limit = sys.idtr.limit.min(IDT_LIMIT);
    (sys.msrs.lstar, sys.msrs.cstar, sys.msrs.sfmask) = (SYSCALL_TRAP, SYSCALL_TRAP, 0);
    confined
}

/// Updates `state`, so that it stands before whatever stopped the vCPU, or in a trap's handler.
pub fn release(vcpu: &VcpuFd, state: &mut CpuState, reason: Reason) -> Result<Reason, Error> {
    let mut theirs = state.sys.clone();
    transfer::take_system_registers(&mut theirs, &vcpu.sync_regs().sregs);
    (state.sys.segments, state.sys.cpl) = (theirs.segments, theirs.cpl);
    transfer::take_user_state(vcpu, state)?;
    if state.rip == SYSCALL_TRAP {
        (state.rip, state.rflags) =
            (state.gpr[gpr::RCX].wrapping_sub(SYSCALL_LEN), state.gpr[gpr::R11]);
    }
    state.rflags &= !rflags::RF;
    if theirs.cpl != 3 {
        state.sys.dr6 = vcpu.get_debug_regs().to("get the debug registers")?.dr6;
        return Ok(Reason::Event);
    }
    Ok(if matches!(reason, Reason::Shutdown | Reason::Unfit) { Reason::Stopped } else { reason })
}
