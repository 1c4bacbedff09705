//! The x87 instructions.

mod control;

use crate::interp::code::Insn;
use crate::interp::op::Action;
use crate::interp::{Cpu, Step, require};
use crate::x86::bits::cr0;
use crate::x86::exception::{Exception, vector};

pub fn lower(insn: &mut Insn) -> Option<Action> {
    control::lower(insn)
}

impl Cpu {
    /// Raises #NM while the system emulates the x87 or has yet to switch its state.
    #[inline]
    pub(super) fn require_x87(&self) -> Step {
        require(self.sys.cr0 & (cr0::EM | cr0::TS) == 0, Exception::new(vector::NM))
    }

    /// Raises #MF if an unmasked exception is pending. The machine has no FERR# line, so CR0.NE
    /// makes no difference.
    #[inline]
    pub(super) fn require_x87_ready(&self) -> Step {
        require(self.fpu.unmasked_exceptions() == 0, Exception::new(vector::MF))
    }

    /// The checks of every x87 instruction whose name does not start with FN.
    #[inline]
    fn wait_for_x87(&self) -> Step {
        self.require_x87()?;
        self.require_x87_ready()
    }
}
