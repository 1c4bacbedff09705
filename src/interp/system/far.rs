//! Far jumps, calls and returns, and IRET (APM 3).

use super::segments::{check, require_present};
use crate::interp::cpu::slot::RSP;
use crate::interp::width::Width;
use crate::interp::{Cpu, Step, Stop, Unsupported, require};
use crate::x86::Linear;
use crate::x86::bits::rflags;
use crate::x86::exception::{Exception, vector};
use crate::x86::segment::{Gate, Segment, Sreg, attr, is_null, rpl, system_type};

impl Cpu {
    fn is_64_bit(&self, code: &Segment) -> bool {
        self.sys.long_mode() && code.has(attr::LONG)
    }

    /// The last checks before `code` is entered at `rip`.
    pub(super) fn checked_target(&mut self, code: Segment, rip: u64) -> Step<Segment> {
        check(!(self.is_64_bit(&code) && code.has(attr::BIG)), &code)?;
        require_present(&code)?;
        let inside = if self.is_64_bit(&code) {
            Linear(rip).is_canonical()
        } else {
            rip <= code.limit.into()
        };
        require(inside, Exception::GP0)?;
        self.mark(code, attr::ACCESSED)
    }

    pub(in crate::interp) fn enter_code(&mut self, mut code: Segment, cpl: u8, rip: u64) {
        if self.sys.protected_mode() {
            code.selector = code.selector & !3 | u16::from(cpl);
        }
        (self.sys[Sreg::Cs], self.sys.cpl, self.rip) = (code, cpl, rip);
    }

    fn real_mode_target(&mut self, selector: u16, rip: u64) -> Step<Segment> {
        let code = self.segment_for(Sreg::Cs, selector)?;
        require(rip <= code.limit.into(), Exception::GP0).map(|()| code)
    }

    /// JMP or CALL, with operands of width `W`.
    pub(in crate::interp) fn far_branch<W: Width>(
        &mut self,
        selector: u16,
        rip: u64,
        is_call: bool,
    ) -> Step {
        let cpl = self.sys.cpl;
        let code = if self.sys.protected_mode() {
            let target = self.descriptor(selector, vector::GP)?;
            if let Some(kind) = target.system_type() {
                return self.branch_to_system_descriptor(&target, kind, is_call);
            }
            let allowed = if target.is_conforming() {
                target.dpl() <= cpl
            } else {
                target.dpl() == cpl && rpl(selector) <= cpl
            };
            check(target.is_code() && allowed, &target)?;
            self.checked_target(target, rip)?
        } else {
            self.real_mode_target(selector, rip)?
        };
        if is_call {
            let link = [self.sys[Sreg::Cs].selector.into(), self.rip];
            self.keeping_stack_on_fault(|cpu| {
                link.into_iter().try_for_each(|value| cpu.push::<W>(false, value))
            })?;
        }
        self.enter_code(code, cpl, rip);
        Ok(())
    }

    fn branch_to_system_descriptor(&mut self, target: &Segment, kind: u16, is_call: bool) -> Step {
        let long = self.sys.long_mode();
        let is_task = !long
            && matches!(kind, system_type::TSS | system_type::TSS_16 | system_type::TASK_GATE);
        let is_gate =
            kind == system_type::CALL_GATE || (!long && kind == system_type::CALL_GATE_16);
        check(
            (is_task || is_gate) && target.dpl() >= self.sys.cpl.max(rpl(target.selector)),
            target,
        )?;
        require_present(target)?;
        if is_task {
            return Err(Stop::Unsupported(Unsupported::TaskSwitch));
        }
        let upper = if long { self.descriptor_half(target.selector, 1, vector::GP)? } else { 0 };
        check(upper >> 40 & 0x1F == 0, target)?;
        let gate = Gate::new(target.descriptor(), upper);
        let passage = self.open_gate(&gate, 0, !is_call)?;
        let mut frame = Vec::new();
        if passage.cpl < self.sys.cpl {
            frame.extend([self.sys[Sreg::Ss].selector.into(), self.regs[RSP]]);
            for index in (0..if long { 0 } else { u64::from(gate.parameter & 0x1F) }).rev() {
                frame.push(by_word!(passage.size, W => self.read_stack::<W>(false, RSP, index * W::BYTES))?);
            }
        }
        if is_call {
            frame.extend([self.sys[Sreg::Cs].selector.into(), self.rip]);
        }
        self.pass(&passage, &frame)
    }

    /// RET far, which drops `arguments` bytes from each stack.
    pub(in crate::interp) fn far_return<W: Width>(&mut self, arguments: u64) -> Step {
        self.return_through_frame::<W>(2 * W::BYTES + arguments, arguments, false)
    }

    pub(in crate::interp) fn interrupt_return<W: Width>(&mut self) -> Step {
        self.sys.nmi_blocked = false;
        let legacy_protected = self.sys.protected_mode() && !self.sys.long_mode();
        if self.sys.protected_mode() && self.flag(rflags::NT) {
            return Err(if legacy_protected {
                Stop::Unsupported(Unsupported::TaskSwitch)
            } else {
                Exception::GP0.into()
            });
        }
        let image = self.read_stack::<W>(false, RSP, 2 * W::BYTES)?;
        if legacy_protected && self.sys.cpl == 0 && image & rflags::VM != 0 {
            return Err(Stop::Unsupported(Unsupported::Virtual8086));
        }
        let virtual_interrupts = if self.sys.cpl == 0 { rflags::VIF | rflags::VIP } else { 0 };
        let loaded = (self.loadable_flags() | rflags::RF | virtual_interrupts) & W::MASK;
        self.return_through_frame::<W>(3 * W::BYTES, 0, self.code_bits == 64)?;
        self.set_rflags(self.rflags() & !loaded | image & loaded);
        self.serialise();
        Ok(())
    }

    /// The flags that POPF loads at this privilege level. Imprecise is never among them.
    pub(in crate::interp) fn loadable_flags(&self) -> u64 {
        let always =
            rflags::STATUS | rflags::TF | rflags::DF | rflags::NT | rflags::AC | rflags::ID;
        always
            | if self.sys.cpl == 0 { rflags::IOPL } else { 0 }
            | if self.sys.cpl <= self.iopl() { rflags::IF } else { 0 }
    }

    /// Returns to the rIP and CS on top of the stack. The outer rSP and SS, if any, are `len` bytes up.
    fn return_through_frame<W: Width>(
        &mut self,
        len: u64,
        outer_arguments: u64,
        always_pops_stack: bool,
    ) -> Step {
        let rip = self.read_stack::<W>(false, RSP, 0)?;
        let selector = self.read_stack::<W>(false, RSP, W::BYTES)? as u16;
        let (code, cpl) = if self.sys.protected_mode() {
            let (code, cpl) = (self.descriptor(selector, vector::GP)?, rpl(selector));
            let allowed = if code.is_conforming() { code.dpl() <= cpl } else { code.dpl() == cpl };
            check(code.is_code() && cpl >= self.sys.cpl && allowed, &code)?;
            (self.checked_target(code, rip)?, cpl)
        } else {
            (self.real_mode_target(selector, rip)?, 0)
        };
        if cpl > self.sys.cpl || always_pops_stack {
            let top = self.read_stack::<W>(false, RSP, len)?;
            let selector = self.read_stack::<W>(false, RSP, len + W::BYTES)? as u16;
            self.sys[Sreg::Ss] =
                self.stack_segment(selector, cpl, self.is_64_bit(&code), vector::GP)?;
            self.regs[RSP] = top.wrapping_add(outer_arguments);
        } else {
            self.set_stack_pointer(false, self.regs[RSP].wrapping_add(len));
        }
        if cpl > self.sys.cpl {
            for sreg in [Sreg::Es, Sreg::Ds, Sreg::Fs, Sreg::Gs] {
                let data = &mut self.sys[sreg];
                if !is_null(data.selector) && !data.is_conforming() && data.dpl() < cpl {
                    (data.selector, data.attributes) = (0, 0);
                }
            }
        }
        self.enter_code(code, cpl, rip);
        Ok(())
    }
}
