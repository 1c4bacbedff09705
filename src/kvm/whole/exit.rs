//! Serving one exit from KVM.

use kvm_ioctls::{VcpuExit, VcpuFd};

use super::{Common, trap};
use crate::devices::Unwatched;
use crate::kvm::error::{Context, Error};
use crate::kvm::{Reason, sys, transfer};
use crate::memory::GuestAddress;
use crate::x86::bits::dr6;
use crate::x86::msr;
use crate::x86::state::SystemState;

/// What an exit leaves to be done.
pub enum Exit {
    /// KVM has been interrupted, with no instruction half done.
    Interrupted,
    Served,
    Halt,
    /// At the breakpoint of [`super::syscall`].
    ShortTarget,
    /// A #DB that belongs to the guest, with these bits of DR6. That of INT1 has none.
    GuestDebug(u64),
    Leave(Reason),
}

/// Makes one KVM_RUN on vCPU `id`, calls `returned`, and serves the exit.
pub fn run(
    fd: &mut VcpuFd,
    common: &Common,
    id: usize,
    state: &mut SystemState,
    returned: impl FnOnce(),
) -> Result<Exit, Error> {
    let (platform, model) = (&common.parts.platform, &common.parts.model);
    let priority = platform.task_priority(id);
    let (exit, new_priority) = sys::run_with_cr8(fd, priority);
    returned();
    // Raising CR8 causes no exit, so it has come before whatever caused this one.
    if new_priority != priority {
        platform.set_task_priority(id, new_priority);
    }
    if exit.as_ref().is_err_and(|error| matches!(error.errno(), libc::EINTR | libc::EAGAIN)) {
        return Ok(Exit::Interrupted);
    }
    match exit.to("run a vCPU")? {
        VcpuExit::IoIn(port, _) => {
            sys::port_elements(fd).for_each(|data| platform.port_read(port, data))
        }
        VcpuExit::IoOut(port, _) => {
            sys::port_elements(fd).for_each(|data| platform.port_write(port, data, &Unwatched))
        }
        VcpuExit::MmioRead(at, data) => platform.mmio_read(id, GuestAddress(at), data),
        VcpuExit::MmioWrite(at, data) => {
            platform.mmio_write(id, GuestAddress(at), data, &Unwatched)
        }
        VcpuExit::X86Rdmsr(read) => {
            let value = platform.rdmsr(id, state, model, read.index);
            (*read.data, *read.error) = (value.unwrap_or(0), value.is_none().into());
        }
        VcpuExit::X86Wrmsr(write) => {
            let accepted = platform.wrmsr(id, state, model, write.index, write.data, &Unwatched);
            *write.error = (!accepted).into();
            if write.index == msr::CSTAR {
                transfer::put_msrs(fd, &[(msr::CSTAR, state.msrs.cstar)])?;
            }
        }
        VcpuExit::IrqWindowOpen | VcpuExit::SetTpr | VcpuExit::Intr => return Ok(Exit::Served),
        VcpuExit::Hlt => return Ok(Exit::Halt),
        VcpuExit::Debug(debug) if debug.dr6 & dr6::HITS != 0 && debug.dr6 & dr6::BS == 0 => {
            return Ok(match debug.dr6 & trap::HANDLER_HIT {
                0 => Exit::ShortTarget,
                _ => Exit::Leave(Reason::UndefinedOpcode),
            });
        }
        VcpuExit::Debug(debug) => {
            return Ok(match debug.dr6 & (dr6::BS | dr6::BD | dr6::BT) {
                0 if common.stops_before_int1 => Exit::Leave(Reason::Unfit),
                conditions => Exit::GuestDebug(conditions),
            });
        }
        // KVM could not emulate an instruction, or will not enter this state.
        VcpuExit::InternalError | VcpuExit::FailEntry(..) => return Ok(Exit::Leave(Reason::Unfit)),
        VcpuExit::Shutdown => return Ok(Exit::Leave(Reason::Shutdown)),
        other => return Err(Error::UnexpectedExit(format!("{other:x?}"))),
    }
    // KVM has yet to finish the instruction. If that faults, it drops an interrupt that it was
    // given meanwhile. So interrupts wait for the window that opens behind the instruction.
    fd.get_kvm_run().ready_for_interrupt_injection = 0;
    Ok(Exit::Served)
}
