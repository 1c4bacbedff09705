//! What the machine needs when a vCPU comes from KVM, or goes there.

use iced_x86::Mnemonic as M;

use crate::interp::Cpu;
use crate::interp::code::Decoded;
use crate::x86::bits::rflags;

impl Cpu {
    pub fn stands_before_asf(&mut self) -> bool {
        matches!(self.decode_at_rip(), Some(Decoded::Valid(_, Some(_))))
    }

    /// Whether the next instruction is one of ours that a host's CPU may lack. Each vendor has one
    /// of the hypercalls, and Intel has SYSCALL and SYSRET in 64-bit code only.
    fn stands_before_foreign_instruction(&mut self) -> bool {
        matches!(self.decode_at_rip(), Some(Decoded::Valid(instruction, asf)) if asf.is_some()
            || matches!(instruction.mnemonic(), M::Vmcall | M::Vmmcall | M::Syscall | M::Sysret))
    }

    /// For a vCPU that has just entered its #UD handler: if the cause was an instruction that the
    /// host lacks, undoes the exception and stands before it. Returns whether it did.
    pub fn take_back_exception(&mut self) -> bool {
        let in_handler = self.state();
        let returned = if self.sys.long_mode() {
            self.interrupt_return::<u64>()
        } else {
            self.interrupt_return::<u32>()
        };
        self.refresh_mode();
        if returned.is_err() || !self.stands_before_foreign_instruction() {
            let missing = returned.ok().and_then(|()| self.missing_at_rip());
            self.note_missing(missing);
            self.set_state(&in_handler);
            return false;
        }
        self.sys.nmi_blocked = in_handler.sys.nmi_blocked;
        self.control_flags &= !rflags::RF;
        true
    }

    /// Whether [`Self::state`] is all there is to the vCPU, given that no region is open.
    pub fn is_between_instructions(&self) -> bool {
        !self.debug.is_due() && self.shadow != Some(self.rip)
    }

    /// Finishes a pending rollback. Returns whether [`Self::state`] is then all there is to the vCPU.
    pub fn settle(&mut self) -> bool {
        self.roll_back();
        !self.shared.asf().in_region(self.id) && self.is_between_instructions()
    }

    /// Whether the guest has invalidated translations since this was last asked.
    pub fn take_flushed(&mut self) -> bool {
        std::mem::take(&mut self.flushed)
    }

    /// Whether it has single-stepped or had breakpoints armed since this was last asked.
    pub fn take_debugged(&mut self) -> bool {
        std::mem::take(&mut self.debugged)
    }
}
