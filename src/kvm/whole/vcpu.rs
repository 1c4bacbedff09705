//! One stay of a vCPU on KVM: from the interpreter's state, through its exits, and back.

use std::sync::Arc;
use std::time::{Duration, Instant};

use kvm_ioctls::VcpuFd;

use super::exit::{self, Exit};
use super::{Common, Departure, syscall, trap};
use crate::kvm::error::{Context, Error};
use crate::kvm::{Reason, Return, is_debugged, sys, transfer};
use crate::x86::Linear;
use crate::x86::bits::dr6;
use crate::x86::exception::{Event, vector};
use crate::x86::state::{Activity, CpuState};

/// What the monitor's thread for a vCPU owns.
pub struct Vcpu {
    pub id: usize,
    pub fd: VcpuFd,
    pub common: Arc<Common>,
    /// The #UD handler, on which our breakpoint stands.
    pub breakpoint: Option<Linear>,
    /// Where the breakpoint of [`syscall`] stands.
    pub short_target: Option<Linear>,
}

/// The state of a stay. `state` is current only in what KVM does not hold.
struct Stay {
    state: Box<CpuState>,
    in_guest: Duration,
    /// DR6 of a #DB that belongs to the guest.
    debug_conditions: Option<u64>,
}

impl Vcpu {
    pub fn stay(&mut self, Departure { state, flush_tlb }: Departure) -> Result<Return, Error> {
        let began = Instant::now();
        let mut stay = Stay { state, in_guest: Duration::ZERO, debug_conditions: None };
        let (mut reason, mut in_flight) = self.run(&mut stay, flush_tlb)?;
        let Stay { mut state, in_guest, debug_conditions } = stay;
        if let Some(conditions) = debug_conditions {
            (reason, in_flight) = (Reason::Event, Some(Event::Trap(vector::DB)));
            if conditions != 0 {
                state.sys.dr6 = state.sys.dr6 & !dr6::HITS | conditions;
                reason = Reason::Debugged;
            }
        }
        Ok(Return { id: self.id, state, reason, in_flight, in_guest, useful: began.elapsed() })
    }

    fn run(&mut self, stay: &mut Stay, flush_tlb: bool) -> Result<(Reason, Option<Event>), Error> {
        transfer::put(&self.fd, &self.common.parts.model, &stay.state, flush_tlb)?;
        let reason = self.serve(stay)?;
        let in_flight = transfer::take(&mut self.fd, &self.common.parts.model, &mut stay.state)?;
        // Another exit may have come between the exception and the breakpoint.
        let at_handler = self.breakpoint == Some(stay.state.sys.code_address(stay.state.rip));
        Ok((if at_handler { Reason::UndefinedOpcode } else { reason }, in_flight))
    }

    /// Runs until the vCPU must leave, and KVM has finished its last instruction.
    fn serve(&mut self, stay: &mut Stay) -> Result<Reason, Error> {
        self.fd.get_kvm_run().ready_for_interrupt_injection = 0;
        let reason = loop {
            if let Some(reason) = self.follow_trap(&stay.state)? {
                break reason;
            }
            let exit = match self.enter(stay, true)? {
                Exit::Halt => self.halt(&mut stay.state),
                exit => exit,
            };
            if let Exit::Leave(reason) = exit {
                break reason;
            }
            if let Some(reason) = self.look_again(&mut stay.state)? {
                break reason;
            }
        };
        // After a triple fault there is nothing to finish, and nothing may be delivered.
        if reason != Reason::Shutdown {
            while !matches!(self.enter(stay, false)?, Exit::Interrupted) {}
        }
        Ok(reason)
    }

    /// Keeps the breakpoint on the #UD handler, since loading or editing an IDT causes no exit.
    fn follow_trap(&mut self, state: &CpuState) -> Result<Option<Reason>, Error> {
        let observer = self.common.observer(&state.sys);
        let short_target = syscall::short_target(&state.sys);
        let in_place = observer.handler() == self.breakpoint && short_target == self.short_target;
        if self.breakpoint.is_some() && in_place {
            return Ok(None);
        }
        let handler = observer.sole_handler();
        trap::set_breakpoints(&self.fd, handler, short_target)?;
        (self.breakpoint, self.short_target) = (handler, short_target);
        Ok(handler.is_none().then_some(Reason::Unfit))
    }

    /// Looks for what the guest has changed without an exit.
    fn look_again(&mut self, state: &mut CpuState) -> Result<Option<Reason>, Error> {
        let synced = self.fd.sync_regs_mut();
        state.rflags = synced.regs.rflags;
        transfer::take_system_registers(&mut state.sys, &synced.sregs);
        if self.breakpoint == Some(state.sys.code_address(synced.regs.rip)) {
            return Ok(Some(Reason::UndefinedOpcode));
        }
        let control = self.fd.get_debug_regs().to("get the debug registers")?.dr7;
        if is_debugged(state.rflags, control) {
            return Ok(Some(Reason::Debugged));
        }
        let unfit = state.sys.msrs.tsc_offset != 0 || self.common.would_lose_timer(self.id);
        Ok(unfit.then_some(Reason::Unfit))
    }

    fn summons(&self) -> Option<Reason> {
        self.common.parts.summons(self.id, false)
    }

    fn halt(&mut self, state: &mut CpuState) -> Exit {
        let enabled = self.fd.get_kvm_run().if_flag != 0;
        while !(enabled && self.common.parts.platform.pending(self.id).interrupt()) {
            // Only the machine can tell whether anything will ever end a halt with interrupts off.
            if let Some(reason) = self.summons().or((!enabled).then_some(Reason::Event)) {
                state.sys.activity = Activity::Halted;
                return Exit::Leave(reason);
            }
            std::thread::park();
        }
        Exit::Served
    }

    /// One KVM_RUN. Unless `advance`, it only lets KVM finish the instruction that last exited.
    fn enter(&mut self, stay: &mut Stay, advance: bool) -> Result<Exit, Error> {
        let common = Arc::clone(&self.common);
        let kicker = &common.parts.kickers[self.id];
        let armed = kicker.arm(&mut self.fd);
        if !advance {
            self.fd.set_kvm_immediate_exit(1);
        } else if let Some(reason) = self.summons() {
            return Ok(Exit::Leave(reason));
        } else {
            self.offer_interrupt()?;
        }
        let began = Instant::now();
        let returned = || {
            drop(armed);
            if advance {
                stay.in_guest += began.elapsed();
            }
        };
        let outcome = exit::run(&mut self.fd, &common, self.id, &mut stay.state.sys, returned)?;
        // An exit of any kind may have come before the breakpoint.
        let was_call = syscall::finish(&mut self.fd, &stay.state.sys)?;
        Ok(match outcome {
            Exit::ShortTarget if was_call => Exit::Served,
            // User code happens to lie there. The interpreter gets past the breakpoint.
            Exit::ShortTarget => Exit::Leave(Reason::Unfit),
            Exit::GuestDebug(conditions) => {
                stay.debug_conditions = Some(conditions);
                Exit::Leave(Reason::Debugged)
            }
            other => other,
        })
    }

    /// Injects the pending interrupt, or asks for an exit as soon as the guest can take it.
    fn offer_interrupt(&mut self) -> Result<(), Error> {
        let (platform, run) = (&self.common.parts.platform, self.fd.get_kvm_run());
        let ready = std::mem::take(&mut run.ready_for_interrupt_injection) != 0;
        let vector = (ready && platform.pending(self.id).interrupt())
            .then(|| platform.acknowledge(self.id))
            .flatten();
        run.request_interrupt_window = platform.pending(self.id).interrupt().into();
        vector.map_or(Ok(()), |vector| sys::inject_interrupt(&self.fd, vector))
    }
}
