//! Passing through call, interrupt and trap gates (APM 2, 4.11 and 8.7 to 8.9).

use super::segments::{check, null_stack, require_present};
use crate::interp::cpu::slot::RSP;
use crate::interp::{Cpu, Step};
use crate::x86::exception::{Exception, vector};
use crate::x86::segment::{Gate, Segment, Sreg, attr, system_type};

/// Where a gate leads, once checked.
pub struct Passage {
    code: Segment,
    rip: u64,
    pub cpl: u8,
    stack: Segment,
    pub top: u64,
    /// Bytes in each item of the frame.
    pub size: usize,
}

impl Cpu {
    /// Checks the target of `gate`, and finds the stack that it runs on. A jump keeps its privilege.
    pub(super) fn open_gate(
        &mut self,
        gate: &Gate,
        stack_table_index: u8,
        is_jump: bool,
    ) -> Step<Passage> {
        let long = self.sys.long_mode();
        let code = self.descriptor(gate.selector, vector::GP)?;
        check(code.is_code() && code.dpl() <= self.sys.cpl, &code)?;
        let cpl = if code.is_conforming() { self.sys.cpl } else { code.dpl() };
        check(!is_jump || cpl == self.sys.cpl, &code)?;
        require_present(&code)?;
        check(!long || (code.has(attr::LONG) && !code.has(attr::BIG)), &code)?;

        let inward = cpl < self.sys.cpl;
        let bad_tss = Exception::about(vector::TS, self.sys.tr.selector);
        let (mut stack, mut top) = (self.sys[Sreg::Ss], self.regs[RSP]);
        if long {
            if stack_table_index != 0 {
                top = self.read_tss(28 + 8 * u64::from(stack_table_index), 8, bad_tss)?;
            } else if inward {
                top = self.read_tss(4 + 8 * u64::from(cpl), 8, bad_tss)?;
            }
            if inward {
                stack = null_stack(cpl);
            }
        } else if inward {
            let size = if self.sys.tr.has(system_type::WIDE) { 4 } else { 2 };
            let entry = size * (1 + 2 * u64::from(cpl));
            top = self.read_tss(entry, size as usize, bad_tss)?;
            let selector = self.read_tss(entry + size, 2, bad_tss)? as u16;
            stack = self.stack_segment(selector, cpl, false, vector::TS)?;
        }
        let code = self.checked_target(code, gate.offset)?;
        let size = if long {
            8
        } else if gate.kind & system_type::WIDE != 0 {
            4
        } else {
            2
        };
        Ok(Passage { code, rip: gate.offset, cpl, stack, top, size })
    }

    /// Pushes `frame` on the passage's stack, and only then goes through.
    pub(super) fn pass(&mut self, passage: &Passage, frame: &[u64]) -> Step {
        let segmented = (!self.sys.long_mode()).then_some(&passage.stack);
        self.regs[RSP] =
            self.push_frame(segmented, passage.top, passage.size, frame, passage.cpl)?;
        self.sys[Sreg::Ss] = passage.stack;
        self.enter_code(passage.code, passage.cpl, passage.rip);
        Ok(())
    }
}
