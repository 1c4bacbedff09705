//! Pushes and pops. `QUICK` is set by quick bodies, which run 64-bit code and use only the TLB.

use super::translate::segment_allows;
use crate::asf::Intent;
use crate::interp::cpu::slot::RSP;
use crate::interp::width::Width;
use crate::interp::{Cpu, Step, Stop, require};
use crate::x86::Linear;
use crate::x86::exception::{Exception, vector};
use crate::x86::segment::{Segment, Sreg, attr};

fn pointer_mask(stack: &Segment) -> u64 {
    if stack.has(attr::BIG) { u32::MASK } else { u16::MASK }
}

impl Cpu {
    /// The bits of rSP that address the stack.
    pub(in crate::interp) fn stack_mask(&self) -> u64 {
        if self.code_bits == 64 { u64::MASK } else { pointer_mask(&self.sys[Sreg::Ss]) }
    }

    /// Reads at `offset` from `pointer`, which is a stack or frame pointer.
    #[inline(always)]
    pub(in crate::interp) fn read_stack<W: Width>(
        &mut self,
        quick: bool,
        pointer: u8,
        offset: u64,
    ) -> Step<u64> {
        let at = self.regs[pointer].wrapping_add(offset);
        if quick {
            self.tlb.load(Linear(at)).ok_or(Stop::Missed)
        } else {
            self.load(Sreg::Ss, at & self.stack_mask())
        }
        .map(W::into)
    }

    #[inline(always)]
    pub(in crate::interp) fn set_stack_pointer(&mut self, quick: bool, value: u64) {
        self.set_masked(RSP, if quick { u64::MASK } else { self.stack_mask() }, value);
    }

    #[inline(always)]
    pub(in crate::interp) fn push<W: Width>(&mut self, quick: bool, value: u64) -> Step {
        let top = self.regs[RSP].wrapping_sub(W::BYTES);
        if quick {
            self.tlb.store(Linear(top), W::truncate(value)).ok_or(Stop::Missed)?;
        } else {
            self.store(Sreg::Ss, top & self.stack_mask(), W::truncate(value))?;
        }
        self.set_stack_pointer(quick, top);
        Ok(())
    }

    #[inline(always)]
    pub(in crate::interp) fn pop<W: Width>(&mut self, quick: bool) -> Step<u64> {
        let value = self.read_stack::<W>(quick, RSP, 0)?;
        self.set_stack_pointer(quick, self.regs[RSP].wrapping_add(W::BYTES));
        Ok(value)
    }

    /// Runs steps that move rSP and may then fault, in which case rSP is put back.
    pub(in crate::interp) fn keeping_stack_on_fault<T>(
        &mut self,
        steps: impl FnOnce(&mut Self) -> Step<T>,
    ) -> Step<T> {
        let top = self.regs[RSP];
        steps(self).inspect_err(|_| self.regs[RSP] = top)
    }

    /// Pushes `values` of `size` bytes on a stack that a gate is about to make current, and returns
    /// its new top. `stack` is `None` for a 64-bit one.
    pub(in crate::interp) fn push_frame(
        &mut self,
        stack: Option<&Segment>,
        mut top: u64,
        size: usize,
        values: &[u64],
        cpl: u8,
    ) -> Step<u64> {
        for value in values {
            let at = if let Some(stack) = stack {
                let mask = pointer_mask(stack);
                top = top & !mask | top.wrapping_sub(size as u64) & mask;
                let named = if cpl == self.sys.cpl { 0 } else { stack.selector };
                require(
                    segment_allows(stack, top & mask, size, Intent::Write),
                    Exception::about(vector::SS, named),
                )?;
                Linear(stack.base).plus(top & mask)
            } else {
                top = top.wrapping_sub(size as u64);
                require(Linear(top).is_canonical(), Exception::new(vector::SS))?;
                Linear(top)
            };
            self.system_write(at, &value.to_le_bytes()[..size], cpl == 3)?;
        }
        Ok(top)
    }
}
