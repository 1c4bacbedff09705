//! Running only user code, on a software KVM such as PVM, which emulates ring 0 slowly and in part.
//!
//! KVM is given a vCPU without an IDT, so that any exception stops it on the spot, and the
//! interpreter executes the instruction again.

use kvm_ioctls::VcpuFd;

use super::error::Error;
use super::{Reason, transfer};
use crate::x86::bits::{cr4, rflags};
use crate::x86::state::{CpuState, SystemState, gpr};

/// Where SYSCALL leads. PVM stays in ring 3 there, so the fetch faults.
const SYSCALL_TRAP: u64 = 0xFFFF_FFFF_FFFF_F0F0;
const SYSCALL_LEN: u64 = 2;

/// PVM ignores CR4.TSD.
pub fn admits(sys: &SystemState) -> bool {
    sys.cpl == 3 && sys.code_bits() == 64 && sys.cr4 & cr4::TSD == 0
}

/// The state that KVM gets.
pub fn confine(state: &CpuState) -> CpuState {
    let mut confined = state.clone();
    let sys = &mut confined.sys;
    sys.idtr.limit = 0;
    (sys.msrs.lstar, sys.msrs.cstar, sys.msrs.sfmask) = (SYSCALL_TRAP, SYSCALL_TRAP, 0);
    confined
}

/// Updates `state`, so that it stands before whatever stopped the vCPU.
pub fn release(vcpu: &VcpuFd, state: &mut CpuState, reason: Reason) -> Result<Reason, Error> {
    let mut theirs = state.sys.clone();
    transfer::take_system_registers(&mut theirs, &vcpu.sync_regs().sregs);
    (state.sys.segments, state.sys.interrupt_shadow) = (theirs.segments, false);
    transfer::take_user_state(vcpu, state)?;
    if state.rip == SYSCALL_TRAP {
        (state.rip, state.rflags) =
            (state.gpr[gpr::RCX].wrapping_sub(SYSCALL_LEN), state.gpr[gpr::R11]);
    }
    state.rflags &= !rflags::RF;
    Ok(if matches!(reason, Reason::Shutdown | Reason::Unfit) { Reason::Stopped } else { reason })
}
