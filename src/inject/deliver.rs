//! Does to a vCPU what a spec asks for, as the hardware would.

use super::spec::{Action, FaultAddress};
use crate::asf::Cause;
use crate::vm::Controls;
use crate::x86::bits::rflags;
use crate::x86::exception::{Event, Exception, vector};

/// In a page fault's error code.
const FROM_USER: u32 = 1 << 2;

/// Returns false, and does nothing, if the vCPU has the event masked.
pub fn deliver(machine: &mut Controls, id: usize, action: Action) -> bool {
    let cpu = machine.cpu(id);
    match action {
        Action::Interrupt(wanted) => {
            let open = cpu.rflags() & rflags::IF != 0 && !cpu.is_shadowed();
            let taken = open.then(|| machine.platform().accept_interrupt(id, wanted)).flatten();
            let Some(vector) = taken else { return false };
            machine.divert(id, |cpu| cpu.force_interrupt(vector));
        }
        Action::Nmi if cpu.system().nmi_blocked || cpu.is_shadowed() => return false,
        Action::Nmi => machine.divert(id, |cpu| cpu.force_interrupt(vector::NMI)),
        Action::Exception { vector: vector::DB, .. } => machine.divert(id, |cpu| cpu.force_step()),
        Action::Exception { vector: vector @ (vector::BP | vector::OF), .. } => {
            machine.divert(id, |cpu| cpu.deliver(Event::Trap(vector)));
        }
        Action::Exception { vector, mut code, cr2 } => {
            if vector == vector::PF {
                let address = match cr2 {
                    FaultAddress::Fixed(address) => address,
                    FaultAddress::Rip => cpu.system().code_address(cpu.rip()).0,
                    FaultAddress::Rsp => cpu.stack_pointer(),
                };
                cpu.edit(|state| state.sys.cr2 = address);
                code = code.or((cpu.system().cpl == 3).then_some(FROM_USER));
            }
            let exception = Exception { vector, code: code.unwrap_or(0) };
            machine.divert(id, |cpu| cpu.deliver(Event::Fault(exception)));
        }
        Action::Capacity if cpu.system().msrs.asf_fault => {
            machine.divert(id, |cpu| cpu.deliver(Event::Fault(Exception::GP0)));
        }
        Action::Capacity => _ = cpu.force_abort(Cause::Capacity),
        Action::Contention => _ = cpu.force_abort(Cause::Contention),
        Action::Spurious => _ = cpu.force_abort(Cause::Spurious),
    }
    true
}
