//! SYSCALL in the 32-bit code of a 64-bit system, which is how Linux's 32-bit programs enter it.
//!
//! Intel's CPUs lack it. KVM emulates it there, but cuts the target to 32 bits. So a second
//! breakpoint stands on that short target, from where the vCPU is moved to the real one.

use kvm_ioctls::VcpuFd;

use crate::kvm::error::{Context, Error};
use crate::x86::Linear;
use crate::x86::state::SystemState;

/// Where KVM's emulation would jump, if that is the wrong place.
pub fn short_target(sys: &SystemState) -> Option<Linear> {
    Some(Linear(sys.msrs.cstar & 0xFFFF_FFFF)).filter(|short| short.0 != sys.msrs.cstar)
}

/// Moves a vCPU that has just exited at the short target. Returns whether it had.
pub fn finish(vcpu: &mut VcpuFd, sys: &SystemState) -> Result<bool, Error> {
    let synced = vcpu.sync_regs_mut();
    let in_kernel = synced.sregs.cs.l != 0 && synced.sregs.ss.dpl == 0;
    if !in_kernel || short_target(sys) != Some(Linear(synced.regs.rip)) {
        return Ok(false);
    }
    synced.regs.rip = sys.msrs.cstar;
    let regs = synced.regs;
    vcpu.set_regs(&regs).to("finish a system call")?;
    Ok(true)
}
