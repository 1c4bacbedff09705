//! Breakpoints and single-stepping (APM 2, chapter 13), and their deferral in a region
//! (specification 6.4.1.2).

use super::Fatal;
use crate::interp::{Cpu, Stop};
use crate::x86::Linear;
use crate::x86::bits::{cr4, dr6, dr7, rflags};
use crate::x86::exception::{Event, vector};
use crate::x86::msr::DEBUG_ABORT;

/// The R/W field of a breakpoint.
const EXECUTE: u64 = 0;
const WRITE: u64 = 1;
const PORT: u64 = 2;
const READ_WRITE: u64 = 3;

/// Debug conditions between their arising and their #DB.
#[derive(Debug, Default)]
pub struct DebugTraps {
    /// The DR6 bits that the running instruction raises if it completes.
    earned: u64,
    /// DR6 has been updated, and #DB awaits delivery.
    due: bool,
    /// The last instruction loaded SS, so #DB waits for one more.
    held: bool,
}

impl DebugTraps {
    pub fn is_due(&self) -> bool {
        self.due
    }

    /// Entering a handler drops what was waiting, as it does behind a load of SS.
    pub fn forget(&mut self) {
        *self = Self::default();
    }
}

impl Cpu {
    /// Whether each instruction may raise #DB.
    #[inline]
    pub(in crate::interp) fn is_debugged(&self) -> bool {
        self.flag(rflags::TF) || self.sys.dr7 & dr7::ENABLES != 0 || self.debug.due
    }

    /// For a load of SS. Only a debugged instruction ends the hold, so only one may start it.
    pub(in crate::interp) fn hold_debug_traps(&mut self) {
        self.debug.held = self.is_debugged();
    }

    /// The DR6 bits of the enabled breakpoints of these `kinds` that overlap an access.
    fn matching(&self, at: u64, len: usize, kinds: &[u64]) -> u64 {
        let hits = (0..4).filter(|&index| {
            let control = self.sys.dr7 >> (16 + 4 * index);
            let size =
                if control & 3 == EXECUTE { 1 } else { [1, 2, 8, 4][(control >> 2 & 3) as usize] };
            let start = self.sys.dr[index] & !(size - 1);
            let overlaps = start.wrapping_sub(at) < len as u64 || at.wrapping_sub(start) < size;
            self.sys.dr7 >> (2 * index) & 3 != 0 && kinds.contains(&(control & 3)) && overlaps
        });
        hits.map(|index| 1 << index).sum()
    }

    #[inline]
    pub(in crate::interp) fn match_data_breakpoints(
        &mut self,
        at: Linear,
        len: usize,
        writes: bool,
    ) {
        if self.sys.dr7 & dr7::ENABLES != 0 {
            self.debug.earned |=
                self.matching(at.0, len, if writes { &[WRITE, READ_WRITE] } else { &[READ_WRITE] });
        }
    }

    pub(in crate::interp) fn match_port_breakpoints(&mut self, port: u16, len: usize) {
        if self.sys.cr4 & cr4::DE != 0 {
            self.debug.earned |= self.matching(port.into(), len, &[PORT]);
        }
    }

    /// Records conditions in DR6, where they accumulate until their #DB is delivered.
    pub(in crate::interp) fn raise_debug_trap(&mut self, conditions: u64) {
        if !std::mem::replace(&mut self.debug.due, true) {
            self.sys.dr6 &= !dr6::HITS;
        }
        self.sys.dr6 |= conditions;
    }

    /// Returns whether a breakpoint on the instruction must be delivered in its stead.
    pub(in crate::interp) fn before_debugged_instruction(&mut self) -> bool {
        self.debugged = true;
        let resuming = std::mem::take(&mut self.debug.held) || self.flag(rflags::RF);
        self.debug.earned = if self.flag(rflags::TF) { dr6::BS } else { 0 };
        let hits = if resuming {
            0
        } else {
            self.matching(self.sys.code_address(self.rip).0, 1, &[EXECUTE])
        };
        if hits != 0 {
            self.raise_debug_trap(hits);
        }
        hits != 0 && self.debug_trap_is_deliverable()
    }

    pub(in crate::interp) fn after_debugged_instruction(&mut self, stop: Option<Stop>) {
        let earned = std::mem::take(&mut self.debug.earned);
        if earned != 0 && matches!(stop, None | Some(Stop::Unfinished | Stop::Aborted)) {
            self.raise_debug_trap(earned);
        }
        if matches!(stop, Some(Stop::Unfinished | Stop::Crowded)) {
            self.control_flags |= rflags::RF;
        }
    }

    /// SYSCALL and SYSRET trap according to the TF that they leave, not the one that they found.
    pub(in crate::interp) fn step_by_new_flags(&mut self) {
        self.debug.earned = 0;
        if self.flag(rflags::TF) {
            self.raise_debug_trap(dr6::BS);
        }
    }

    pub(in crate::interp) fn debug_trap_is_deliverable(&self) -> bool {
        let deferred =
            self.shared.asf().in_region(self.id) && self.sys.msrs.debug_ctl & DEBUG_ABORT == 0;
        self.debug.due && !self.debug.held && !deferred
    }

    pub(in crate::interp) fn deliver_debug_trap(&mut self) -> Result<(), Fatal> {
        self.sys.dr7 &= !dr7::GD;
        self.deliver(Event::Trap(vector::DB))
    }
}
