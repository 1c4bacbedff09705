//! What injection needs of a vCPU beyond `monitor`.

use super::Fatal;
use crate::interp::Cpu;
use crate::interp::cpu::slot::RSP;
use crate::x86::bits::dr6;

impl Cpu {
    pub fn stack_pointer(&self) -> u64 {
        self.regs[RSP]
    }

    /// Whether the last instruction, STI or a load of SS, holds interrupts back.
    pub fn is_shadowed(&self) -> bool {
        self.shadow == Some(self.rip)
    }

    /// Raises the #DB of a single step. In a region it waits, unless DebugAbort is set.
    pub fn force_step(&mut self) -> Result<(), Fatal> {
        self.raise_debug_trap(dr6::BS);
        if self.debug_trap_is_deliverable() { self.deliver_debug_trap() } else { Ok(()) }
    }
}
