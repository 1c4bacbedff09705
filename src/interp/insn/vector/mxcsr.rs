//! The guest's MXCSR.

use crate::interp::{Cpu, Step, require};
use crate::x86::exception::Exception;

impl Cpu {
    /// The bits that MXCSR may have.
    pub(in crate::interp) const MXCSR_MASK: u32 = 0xFFFF;

    /// For general bodies only.
    pub(in crate::interp) fn mxcsr(&self) -> u32 {
        self.fpu.mxcsr
    }

    /// For general bodies only. #GP(0) if a reserved bit is set.
    pub(in crate::interp) fn set_mxcsr(&mut self, value: u32) -> Step {
        require(value & !Self::MXCSR_MASK == 0, Exception::GP0).map(|()| self.fpu.mxcsr = value)
    }
}
