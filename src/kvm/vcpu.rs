//! One stay of a vCPU on KVM: running it, and serving its exits.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use kvm_ioctls::{VcpuExit, VcpuFd};

use super::error::{Context, Error};
use super::{Common, Departure, KvmKind, Reason, Return, sys, transfer, trap, user_only};
use crate::devices::Unwatched;
use crate::memory::GuestAddress;
use crate::x86::Linear;
use crate::x86::bits::{dr6, dr7, rflags};
use crate::x86::exception::{Event, vector};
use crate::x86::state::{Activity, CpuState};

/// What the monitor's thread for a vCPU owns.
pub struct Vcpu {
    pub id: usize,
    pub fd: VcpuFd,
    pub common: Arc<Common>,
    /// Where the breakpoint on the #UD handler stands.
    pub breakpoint: Option<Linear>,
}

/// The state of a stay. `state` is current only in what KVM does not hold.
struct Stay {
    state: Box<CpuState>,
    in_guest: Duration,
    /// DR6 of a #DB that belongs to the guest.
    debug_conditions: Option<u64>,
}

/// What an exit asks for.
enum Exit {
    /// KVM has been interrupted, with no instruction half done.
    Interrupted,
    Served,
    Halt,
    Leave(Reason),
}

impl Vcpu {
    pub fn stay(&mut self, Departure { state, flush_tlb }: Departure) -> Result<Return, Error> {
        let began = Instant::now();
        let common = Arc::clone(&self.common);
        let mut stay = Stay { state, in_guest: Duration::ZERO, debug_conditions: None };
        let (reason, in_flight) = if common.kind == KvmKind::Software {
            transfer::put(&self.fd, &common.model, &user_only::confine(&stay.state), false)?;
            let reason = self.serve(&mut stay)?;
            (user_only::release(&self.fd, &mut stay.state, reason)?, None)
        } else {
            transfer::put(&self.fd, &common.model, &stay.state, flush_tlb)?;
            self.breakpoint = self
                .breakpoint
                .filter(|&at| common.observer(&stay.state.sys).handler() == Some(at));
            let reason = self.serve(&mut stay)?;
            self.leave_hardware(&mut stay, reason)?
        };
        let Stay { state, in_guest, .. } = stay;
        Ok(Return { id: self.id, state, reason, in_flight, in_guest, duration: began.elapsed() })
    }

    fn leave_hardware(
        &self,
        stay: &mut Stay,
        reason: Reason,
    ) -> Result<(Reason, Option<Event>), Error> {
        let in_flight = transfer::take(&self.fd, &self.common.model, &mut stay.state)?;
        if let Some(conditions) = stay.debug_conditions {
            stay.state.sys.dr6 = stay.state.sys.dr6 & !dr6::HITS | conditions;
            return Ok((Reason::Debugged, Some(Event::Trap(vector::DB))));
        }
        // Another exit may have come between the exception and the breakpoint.
        let at_handler = Some(stay.state.sys.code_address(stay.state.rip)) == self.breakpoint;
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
        while reason != Reason::Shutdown && !matches!(self.enter(stay, false)?, Exit::Interrupted) {
        }
        Ok(reason)
    }

    /// Keeps the breakpoint on the #UD handler, since loading or editing an IDT causes no exit.
    fn follow_trap(&mut self, state: &CpuState) -> Result<Option<Reason>, Error> {
        let observer = self.common.observer(&state.sys);
        if self.common.kind == KvmKind::Software
            || (self.breakpoint.is_some() && observer.handler() == self.breakpoint)
        {
            return Ok(None);
        }
        self.breakpoint = observer.sole_handler();
        self.breakpoint
            .map_or(Ok(Some(Reason::Unfit)), |at| trap::set_breakpoint(&self.fd, at).map(|()| None))
    }

    /// Looks for what the guest has changed without an exit.
    fn look_again(&mut self, state: &mut CpuState) -> Result<Option<Reason>, Error> {
        let synced = self.fd.sync_regs_mut();
        state.rflags = synced.regs.rflags;
        if self.common.kind == KvmKind::Software {
            return Ok(None);
        }
        transfer::take_system_registers(&mut state.sys, &synced.sregs);
        Ok(if Some(state.sys.code_address(synced.regs.rip)) == self.breakpoint {
            Some(Reason::UndefinedOpcode)
        } else if state.rflags & rflags::TF != 0
            || self.fd.get_debug_regs().to("get the debug registers")?.dr7
                & (dr7::ENABLES | dr7::GD)
                != 0
        {
            Some(Reason::Debugged)
        } else {
            (state.sys.msrs.tsc_offset != 0).then_some(Reason::Unfit)
        })
    }

    /// Why the vCPU must not run guest code now, if there is a reason.
    fn summons(&self, state: &CpuState) -> Option<Reason> {
        let pending = self.common.platform.pending(self.id);
        let interpreted_interrupt = self.common.kind == KvmKind::Software
            && pending.interrupt()
            && state.rflags & rflags::IF != 0;
        if self.common.recalled[self.id].load(SeqCst)
            || self.common.platform.power_event().is_some()
        {
            Some(Reason::Recalled)
        } else {
            (pending.nmi() || pending.init() || pending.startup() || interpreted_interrupt)
                .then_some(Reason::Event)
        }
    }

    fn halt(&mut self, state: &mut CpuState) -> Exit {
        let enabled = self.fd.get_kvm_run().if_flag != 0;
        while !(enabled && self.common.platform.pending(self.id).interrupt()) {
            // Only the machine can tell whether anything will ever end a halt with interrupts off.
            if let Some(reason) = self.summons(state).or((!enabled).then_some(Reason::Event)) {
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
        let kicker = &common.kickers[self.id];
        let armed = kicker.arm(&mut self.fd);
        if !advance {
            self.fd.set_kvm_immediate_exit(1);
        } else if let Some(reason) = self.summons(&stay.state) {
            return Ok(Exit::Leave(reason));
        } else if common.kind == KvmKind::Hardware {
            self.offer_interrupt()?;
        }
        let (platform, id) = (&common.platform, self.id);
        let priority = platform.task_priority(id);
        self.fd.get_kvm_run().cr8 = priority.into();

        let began = Instant::now();
        let exit = self.fd.run();
        drop(armed);
        if advance {
            stay.in_guest += began.elapsed();
        }
        let sys = &mut stay.state.sys;
        let outcome = match exit {
            Err(error) if matches!(error.errno(), libc::EINTR | libc::EAGAIN) => Exit::Interrupted,
            other => match other.to("run a vCPU")? {
                VcpuExit::IoIn(port, _) => served(
                    sys::port_elements(&mut self.fd)
                        .for_each(|data| platform.port_read(port, data)),
                ),
                VcpuExit::IoOut(port, _) => served(
                    sys::port_elements(&mut self.fd)
                        .for_each(|data| platform.port_write(port, data, &Unwatched)),
                ),
                VcpuExit::MmioRead(at, data) => {
                    served(platform.mmio_read(id, GuestAddress(at), data))
                }
                VcpuExit::MmioWrite(at, data) => {
                    served(platform.mmio_write(id, GuestAddress(at), data, &Unwatched))
                }
                VcpuExit::X86Rdmsr(read) => {
                    let value = platform.rdmsr(id, sys, &common.model, read.index);
                    (*read.data, *read.error) = (value.unwrap_or(0), value.is_none().into());
                    Exit::Served
                }
                VcpuExit::X86Wrmsr(write) => {
                    *write.error = (!platform.wrmsr(
                        id,
                        sys,
                        &common.model,
                        write.index,
                        write.data,
                        &Unwatched,
                    ))
                    .into();
                    Exit::Served
                }
                VcpuExit::IrqWindowOpen | VcpuExit::SetTpr | VcpuExit::Intr => Exit::Served,
                VcpuExit::Hlt => Exit::Halt,
                VcpuExit::Debug(debug) if debug.dr6 & 1 != 0 && debug.dr6 & dr6::BS == 0 => {
                    Exit::Leave(Reason::UndefinedOpcode)
                }
                VcpuExit::Debug(debug) => {
                    stay.debug_conditions = Some(debug.dr6 & (dr6::BS | dr6::BD | dr6::BT));
                    Exit::Leave(Reason::Debugged)
                }
                // KVM could not emulate an instruction, or will not enter this state.
                VcpuExit::InternalError | VcpuExit::FailEntry(..) => Exit::Leave(Reason::Unfit),
                VcpuExit::Shutdown => Exit::Leave(Reason::Shutdown),
                other => return Err(Error::UnexpectedExit(format!("{other:x?}"))),
            },
        };
        let new_priority = self.fd.get_kvm_run().cr8 as u8;
        if new_priority != priority {
            platform.set_task_priority(id, new_priority);
        }
        Ok(outcome)
    }

    /// Injects the pending interrupt, or asks for an exit as soon as the guest can take it.
    fn offer_interrupt(&mut self) -> Result<(), Error> {
        let (platform, run) = (&self.common.platform, self.fd.get_kvm_run());
        let ready = std::mem::take(&mut run.ready_for_interrupt_injection) != 0;
        let vector = (ready && platform.pending(self.id).interrupt())
            .then(|| platform.acknowledge(self.id))
            .flatten();
        run.request_interrupt_window = platform.pending(self.id).interrupt().into();
        vector.map_or(Ok(()), |vector| sys::inject_interrupt(&self.fd, vector))
    }
}

fn served((): ()) -> Exit {
    Exit::Served
}
