//! Delivering exceptions and interrupts (APM 2, chapter 8).

use crate::asf::Cause;
use crate::interp::cpu::slot::RSP;
use crate::interp::{Cpu, Step, Stop, Unsupported, require};
use crate::x86::bits::rflags;
use crate::x86::exception::{Event, Exception, vector};
use crate::x86::segment::{Gate, Sreg, system_type};
use crate::x86::state::Activity;

/// In an error code: the selector is an index into the IDT.
const IN_IDT: u32 = 1 << 1;
/// In an error code: the program did not ask for the event that was being delivered.
const EXTERNAL: u32 = 1 << 0;

/// The CPU cannot go on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fatal {
    TripleFault,
    Unsupported(Unsupported),
}

impl Cpu {
    /// Delivers an event. An exception aborts the region that it arises in (specification 6.4.2).
    pub fn deliver(&mut self, event: Event) -> Result<(), Fatal> {
        let undefined = matches!(event, Event::Fault(Exception::UD));
        let missing = undefined.then(|| self.missing_at_rip()).flatten();
        let imprecise = self.abort_for_exception(Cause::Far);
        self.note_missing(missing);
        self.deliver_outside_region(event, imprecise)
    }

    pub(super) fn deliver_outside_region(
        &mut self,
        mut event: Event,
        imprecise: bool,
    ) -> Result<(), Fatal> {
        loop {
            log::trace!("cpu {}: {event:x?} at {:#x}", self.id, self.rip);
            let second = match self.enter_handler(event, imprecise) {
                Ok(()) => return Ok(()),
                Err(Stop::Fault(second)) => second,
                Err(Stop::Unsupported(what)) => return Err(Fatal::Unsupported(what)),
                Err(other) => unreachable!("{other:?} arises from instructions only"),
            };
            event = Event::Fault(match event {
                Event::Fault(first) if first.vector == vector::DF => {
                    return Err(Fatal::TripleFault);
                }
                Event::Fault(first) if first.doubles_with(second) => Exception::new(vector::DF),
                _ => second,
            });
        }
    }

    /// One attempt at delivery. If it fails, no register has changed but CR2.
    pub(in crate::interp) fn enter_handler(&mut self, event: Event, imprecise: bool) -> Step {
        self.push_and_enter(event, imprecise).map_err(|stop| match stop {
            Stop::Fault(fault)
                if fault.vector != vector::PF && !matches!(event, Event::Software(_)) =>
            {
                Exception { code: fault.code | EXTERNAL, ..fault }.into()
            }
            other => other,
        })
    }

    fn push_and_enter(&mut self, event: Event, imprecise: bool) -> Step {
        let (number, code, resume) = match event {
            Event::Fault(exception) => (exception.vector, exception.error_code(), rflags::RF),
            Event::Trap(number) | Event::Interrupt(number) | Event::Software(number) => {
                (number, None, 0)
            }
        };
        let image = self.rflags() | resume | if imprecise { rflags::IMPRECISE } else { 0 };
        let (ss, cs) = (self.sys[Sreg::Ss].selector.into(), self.sys[Sreg::Cs].selector.into());
        let frame = [ss, self.regs[RSP], image, cs, self.rip, code.unwrap_or(0).into()];
        let cleared = if self.sys.protected_mode() {
            self.enter_gate(
                number,
                matches!(event, Event::Software(_)),
                &frame[..5 + usize::from(code.is_some())],
            )?
        } else {
            self.enter_real_mode_handler(number, &frame[2..5])?
        };
        self.control_flags &= !(cleared | rflags::TF | rflags::RF);
        self.sys.activity = Activity::Running;
        self.shadow = None;
        self.debug.forget();
        self.refresh_mode();
        Ok(())
    }

    /// Returns the flags to clear.
    fn enter_gate(&mut self, number: u8, software: bool, frame: &[u64]) -> Step<u64> {
        let long = self.sys.long_mode();
        let about_gate = |vector| Exception { vector, code: u32::from(number) << 3 | IN_IDT };
        let at = self.sys.idt_entry(number).ok_or(about_gate(vector::GP))?;
        let gate = Gate::new(
            self.system_read(at, 8)?,
            if long { self.system_read(at.plus(8), 8)? } else { 0 },
        );
        let valid = gate.is_for_events(long) || (!long && gate.kind == system_type::TASK_GATE);
        require(valid && (!software || gate.dpl >= self.sys.cpl), about_gate(vector::GP))?;
        require(gate.present, about_gate(vector::NP))?;
        if gate.kind == system_type::TASK_GATE {
            return Err(Stop::Unsupported(Unsupported::TaskSwitch));
        }
        let mut passage =
            self.open_gate(&gate, if long { gate.parameter & 7 } else { 0 }, false)?;
        if long {
            passage.top &= !0xF;
        }
        let saves_stack = long || passage.cpl < self.sys.cpl;
        self.pass(&passage, &frame[if saves_stack { 0 } else { 2 }..])?;
        let is_trap_gate = matches!(gate.kind, system_type::TRAP_GATE | system_type::TRAP_GATE_16);
        Ok(rflags::NT | if is_trap_gate { 0 } else { rflags::IF })
    }

    /// Returns the flags to clear.
    fn enter_real_mode_handler(&mut self, number: u8, frame: &[u64]) -> Step<u64> {
        let pointer = self.system_read(self.sys.idt_entry(number).ok_or(Exception::GP0)?, 4)?;
        let (stack, code) =
            (self.sys[Sreg::Ss], self.segment_for(Sreg::Cs, (pointer >> 16) as u16)?);
        self.regs[RSP] = self.push_frame(Some(&stack), self.regs[RSP], 2, frame, 0)?;
        self.enter_code(code, 0, pointer & 0xFFFF);
        Ok(rflags::IF | rflags::AC)
    }
}
