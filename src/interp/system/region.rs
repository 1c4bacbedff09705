//! What aborts do to the CPU (specification 6.1.2 and 6.4.2).

use super::Fatal;
use crate::asf::{Cause, Refusal, Rule};
use crate::interp::code::{BlockKind, Chain};
use crate::interp::cpu::slot::{RAX, RSP};
use crate::interp::flags::Flags;
use crate::interp::{Cpu, Pause, Stop};
use crate::x86::exception::{Event, Exception};

impl Cpu {
    /// Writes a status to rAX, and sets the flags according to it.
    #[inline(always)]
    pub(in crate::interp) fn set_asf_status(&mut self, status: u32) {
        self.regs[RAX] = status.into();
        self.flags = if self.code_bits == 64 {
            Flags::logic::<u64>(status.into())
        } else {
            Flags::logic::<u32>(status.into())
        };
    }

    /// Sets the vCPU up for the regions that are open now.
    #[inline(always)]
    pub(in crate::interp) fn follow_regions(&mut self, any_open: bool, in_region: bool) {
        self.careful = any_open | self.rigorous | self.stepwise;
        self.tlb.set_bypassed(self.careful);
        if self.chain != Chain::NONE {
            self.chain = Chain::of(BlockKind::new(any_open, in_region, false), self.sys.cpl == 3);
        }
    }

    /// For the end of an outermost region.
    #[inline(always)]
    pub(in crate::interp) fn after_region(&mut self) {
        if self.shared.recording.get() {
            self.record_end();
        }
        if self.manner.at_region_edges {
            self.pause_after(Pause::RegionEnded);
        }
    }

    /// Returns to the checkpoint, if the region has been aborted since this was last called.
    #[inline]
    pub(in crate::interp) fn roll_back(&mut self) {
        let rollback = self.shared.asf.borrow_mut().take_rollback(self.id);
        if let Some(rollback) = rollback {
            self.after_region();
            (self.rip, self.regs[RSP]) = (rollback.checkpoint.rip, rollback.checkpoint.rsp);
            self.set_asf_status(rollback.status);
        }
    }

    /// Aborts this vCPU's region, leaving the rollback to come. Returns whether it had one.
    pub(in crate::interp) fn abort(&self, cause: Cause) -> bool {
        self.shared.asf.borrow_mut().abort(self.id, cause, &*self.shared)
    }

    #[cold]
    pub(in crate::interp) fn refuse(&self, refusal: Refusal) -> Stop {
        match refusal {
            Refusal::Undefined => Exception::UD.into(),
            Refusal::Capacity if !self.sys.msrs.asf_fault => {
                self.abort(Cause::Capacity);
                Stop::Aborted
            }
            Refusal::Capacity | Refusal::Protection => Exception::GP0.into(),
        }
    }

    /// Returns whether there was a region, and so whether the exception is imprecise.
    pub(super) fn abort_for_exception(&mut self, cause: Cause) -> bool {
        let aborted = self.abort(cause);
        if aborted {
            self.sys.msrs.asf_exception_ip = self.rip;
            self.roll_back();
        }
        aborted
    }

    /// Returns whether there was a region.
    pub(in crate::interp) fn abort_for_interrupt(&mut self) -> bool {
        if self.shared.asf().interrupts_record_ip() {
            return self.abort_for_exception(Cause::Far);
        }
        let aborted = self.abort(Cause::Far);
        self.roll_back();
        aborted
    }

    pub(in crate::interp) fn refuse_disallowed(&mut self) -> Result<(), Fatal> {
        if self.shared.asf.borrow_mut().enforces(Rule::DisallowedInstruction) {
            let imprecise = self.abort_for_exception(Cause::Disallowed);
            return self.deliver_outside_region(Event::Fault(Exception::GP0), imprecise);
        }
        self.abort(Cause::Disallowed);
        self.roll_back();
        Ok(())
    }
}
