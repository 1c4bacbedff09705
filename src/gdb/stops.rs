//! When the guest stops, and what gdb is told.

use std::sync::Arc;
use std::time::Instant;

use gdbstub::common::Signal;
use parking_lot::Mutex;

use super::breakpoints::Access;
use super::inferior::{Inferior, State};
use super::memory::read_mapped;
use super::monitor::describe_abort;
use super::process::{Process, is_user_address};
use super::protocol::server::{Event, StopReason};
use super::threads::Threads;
use crate::devices::members;
use crate::interp::Fatal;
use crate::observe::RegionEnd;
use crate::vm::{Controls, Pause, Supervisor};
use crate::x86::state::Activity;

/// gdb says "stopped" for it, and ends a `next` that SIGTRAP would only continue.
const NO_SIGNAL: Signal = Signal::SIGZERO;

/// gdb takes it that a thread which it has not resumed has not changed.
const STALE_REGISTERS: &str = "  To see its new registers: maintenance flush register-cache";

enum Reason {
    Breakpoint,
    Watchpoint(Access),
    Signal(Signal),
}

pub struct Hooks(pub Arc<Mutex<State>>);

impl Hooks {
    fn with<R>(&self, machine: &mut Controls, action: impl FnOnce(&mut Inferior) -> R) -> R {
        action(&mut Inferior { state: &mut self.0.lock(), machine })
    }
}

impl Supervisor for Hooks {
    fn start(&mut self, machine: &mut Controls) {
        machine.keep_interpreted();
        machine.record_regions();
        self.with(machine, |inferior| {
            let (cpus, state) = (inferior.machine.cpu_count(), &mut *inferior.state);
            (state.threads, state.last_aborts) = (Threads::new(cpus), vec![None; cpus]);
            (state.open, state.records_seen, state.schedule.sheltered) = (0, 0, 0);
            inferior.arm();
            inferior.serve();
        });
    }

    fn poll(&mut self, machine: &mut Controls) {
        self.with(machine, |inferior| {
            inferior.serve();
            inferior.stop_for_ctrl_c();
        });
    }

    fn before_turn(&mut self, machine: &mut Controls, id: usize) -> Option<u64> {
        // A guest that is ended during a stop runs no further.
        self.with(machine, |inferior| {
            if inferior.state.stopped { Some(0) } else { inferior.instruction_limit(id) }
        })
    }

    fn after_turn(&mut self, machine: &mut Controls, id: usize, pause: Pause, ended: &[RegionEnd]) {
        self.with(machine, |inferior| inferior.after_turn(id, pause, ended));
    }
}

impl Inferior<'_, '_> {
    /// Asks the machine for the pauses that matter now.
    pub(super) fn arm(&mut self) {
        let state = &*self.state;
        let mut tripwires = state.breakpoints.for_machine();
        tripwires.code.extend(state.schedule.return_address());
        self.machine.set_tripwires(tripwires);
        self.machine.stop_at_regions(state.stop_on_abort.any() || state.schedule.sheltered != 0);
        let follows_program =
            state.process.is_some() && (state.attached || state.attaching.is_some());
        self.machine.stop_at_privilege_changes(state.awaited.is_some() || follows_program);
    }

    fn after_turn(&mut self, id: usize, pause: Pause, ended: &[RegionEnd]) {
        let gdb_listens = self.state.attached && self.is_resumed(id) && pause != Pause::Breakpoint;
        let crash = if gdb_listens { self.crash(id) } else { None };
        let aborted = self.note_ends(id, ended, crash.is_some());
        if self.state.awaited.is_some() {
            return self.await_program(id);
        }
        let has_stepped = self.record_turn(id, pause);
        if let Some(reason) = self.hit(id, pause).filter(|_| self.is_resumed(id)) {
            self.stop(id, reason);
        } else if let Some(signal) = crash {
            self.state.trapped = Some(id);
            self.stop(id, Reason::Signal(signal));
        } else if let Some(victim) = aborted {
            self.stop(victim, Reason::Signal(NO_SIGNAL));
        } else if has_stepped && pause != Pause::Power {
            // Steps can follow each other so closely that Ctrl-C has no other chance.
            let interrupted = self.state.interrupt_by.take().is_some();
            self.stop(
                id,
                Reason::Signal(if interrupted { Signal::SIGINT } else { Signal::SIGTRAP }),
            );
        } else if self.state.process.is_some() {
            self.stop_for_ctrl_c();
        }
        self.state.trapped = None;
    }

    fn await_program(&mut self, id: usize) {
        let (Some(path), cpu) = (&self.state.awaited, self.machine.cpu(id)) else { return };
        if cpu.system().cpl != 3 {
            return;
        }
        let cpu = cpu.state();
        let read = |at, data: &mut [u8]| read_mapped(self.machine.ram(), &cpu.sys, at, data);
        self.state.process = Process::starting(&cpu, &read, path);
        if self.state.process.is_some() {
            self.state.awaited = None;
            self.stop(id, Reason::Signal(Signal::SIGTRAP));
        }
    }

    /// Rolls back the regions that have lost to this vCPU, and tells gdb of the aborts that it would
    /// want to know. Returns a vCPU whose abort stops the guest.
    fn note_ends(&mut self, id: usize, ended: &[RegionEnd], crashed: bool) -> Option<usize> {
        let open = {
            let asf = self.machine.asf();
            (0..asf.cpus()).filter(|&cpu| asf.in_region(cpu)).fold(0, |open, cpu| open | 1 << cpu)
        };
        for victim in members(std::mem::replace(&mut self.state.open, open) & !open) {
            self.machine.cpu(victim).settle();
        }
        let lost = self.machine.pending_records();
        let records_seen = std::mem::replace(&mut self.state.records_seen, lost.len());
        let mut stopper = None;
        for end in ended.iter().skip(records_seen).chain(&lost) {
            let schedule = &mut self.state.schedule;
            let is_followed = schedule.sheltered >> end.cpu & 1 != 0
                || (schedule.actions.step.is_some() && schedule.focus == end.cpu);
            schedule.sheltered &= !(1 << end.cpu);
            let Some(abort) = end.abort else { continue };
            self.state.last_aborts[end.cpu] = Some(*end);
            if !self.concerns_gdb(end.site.user, end.site.cr3) {
                continue;
            }
            let stops = self.state.stop_on_abort.contains(abort.cause);
            if stops || is_followed || (crashed && end.cpu == id) {
                self.say(describe_abort(end, &abort));
                if !self.is_resumed(end.cpu) {
                    self.say(STALE_REGISTERS.into());
                }
            }
            if stops && stopper.is_none() {
                let checkpoint = self.machine.asf().checkpoint(id).rip;
                let frame = self.frame(id).filter(|frame| end.cpu == id && frame.rip == checkpoint);
                self.state.trapped = frame.map(|_| id);
                stopper = Some(end.cpu);
            }
        }
        stopper
    }

    /// Under `run`, other processes do not.
    pub(super) fn concerns_gdb(&self, is_user: bool, cr3: u64) -> bool {
        self.state.process.is_none() || !is_user || self.is_program(cr3)
    }

    fn hit(&mut self, id: usize, pause: Pause) -> Option<Reason> {
        let cpu = self.machine.cpu(id);
        let (sys, rip) = (cpu.system(), cpu.rip());
        let (code, cr3, in_kernel) = (sys.code_address(rip).0, sys.cr3, sys.cpl == 0);
        match pause {
            Pause::Fatal(fatal) if self.state.attached => {
                self.say(match fatal {
                    Fatal::TripleFault => format!("Triple fault on vCPU {id}."),
                    Fatal::Unsupported(what) => format!("vCPU {id} tried {what}."),
                });
                return Some(Reason::Signal(Signal::SIGSEGV));
            }
            Pause::Breakpoint
                if self.concerns_gdb(is_user_address(code), cr3)
                    && self.has_breakpoint(id, code) =>
            {
                return Some(Reason::Breakpoint);
            }
            Pause::Watchpoint { at, wrote } if self.concerns_gdb(is_user_address(at), cr3) => {
                let access = self.state.breakpoints.access(at, wrote)?;
                if !(self.state.process.is_some() && in_kernel && is_user_address(at)) {
                    return Some(Reason::Watchpoint(access));
                }
                self.state.breakpoints.deferred = Some(access);
            }
            _ => {}
        }
        let deferred = self.state.breakpoints.deferred?;
        self.program_thread(id).map(|_| Reason::Watchpoint(deferred))
    }

    /// Stops for Ctrl-C, in the program if there is one and it runs in time.
    fn stop_for_ctrl_c(&mut self) {
        let Some(deadline) = self.state.interrupt_by.filter(|_| !self.state.stopped) else {
            return;
        };
        let ids = std::iter::once(self.state.schedule.focus).chain(0..self.machine.cpu_count());
        let ids: Vec<_> = ids.filter(|&id| self.is_resumed(id)).collect();
        let id = match ids.iter().find(|&&id| self.program_thread(id).is_some()) {
            None if Instant::now() < deadline => return,
            None => {
                ids.iter().find(|&&id| self.machine.cpu(id).system().activity == Activity::Running)
            }
            found => found,
        };
        self.state.interrupt_by = None;
        self.stop(id.copied().unwrap_or(self.state.schedule.focus), Reason::Signal(Signal::SIGINT));
    }

    /// Returns when the guest is resumed.
    fn stop(&mut self, mut id: usize, reason: Reason) {
        // A device can have aborted a region between turns.
        (0..self.machine.cpu_count()).for_each(|id| _ = self.machine.cpu(id).settle());
        let actions = &self.state.schedule.actions;
        if actions.locked || actions.step.is_some() {
            // gdb cannot take an event from a thread that it has not resumed.
            id = if self.is_resumed(id) { id } else { self.state.schedule.focus };
        } else if let Some(thread) = self.program_thread(id)
            && let Some(&known_as) = self.state.threads.known_as.get(&thread)
        {
            self.state.threads.assign(known_as, id);
        }
        (self.state.stopped, self.state.schedule.focus) = (true, id);
        self.state.breakpoints.deferred = None;
        let tid = self.state.threads.of(id);
        if self.state.attaching.is_some() {
            self.complete_attach(id);
        } else {
            _ = self.state.events.send(Event::Stopped(match reason {
                Reason::Breakpoint => StopReason::SwBreak(tid),
                Reason::Watchpoint(Access { at, kind }) => {
                    StopReason::Watch { tid, kind, addr: at }
                }
                Reason::Signal(signal) => StopReason::SignalWithThread { tid, signal },
            }));
        }
        self.serve();
    }
}
