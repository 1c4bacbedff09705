//! MMX, SSE and AVX.

mod mxcsr;

use crate::interp::code::Insn;
use crate::interp::op::Action;
use crate::interp::{Cpu, Step, require};
use crate::x86::bits::{cr0, cr4};
use crate::x86::exception::{Exception, vector};

pub fn lower(_: &mut Insn) -> Option<Action> {
    None
}

impl Cpu {
    /// Raises what an SSE instruction does while the system has not enabled it.
    pub(super) fn require_sse(&self) -> Step {
        require(self.sys.cr0 & cr0::EM == 0 && self.sys.cr4 & cr4::OSFXSR != 0, Exception::UD)?;
        require(self.sys.cr0 & cr0::TS == 0, Exception::new(vector::NM))
    }
}
