//! The machine's main loop: rounds of turns for the interpreted vCPUs, and the timers between them.

use std::convert::Infallible;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use super::doorbell::Doorbell;
use super::native::Native;
use super::supervisor::Supervisors;
use super::turns::{LONG_TURN, Turns};
use super::{End, Error, Handle};
use crate::devices::{Platform, PowerEvent, members};
use crate::interp::{Cpu, Fatal, Interpreter, Manner, Pause};
use crate::x86::bits::rflags;

/// What a turn that ends in PAUSE counts as, at least.
const SPIN_COST: u64 = 200;
/// How long vCPUs that have all halted with interrupts off wait for a timer to bring an NMI.
const LAST_CHANCE: Duration = Duration::from_secs(1);

/// Why the main loop ends.
pub enum Interrupted {
    End(End),
    /// The caller has seen what it was waiting for.
    Ready,
    Error(Error),
}

impl Interrupted {
    pub fn by(fatal: Fatal, id: usize, cpu: &Cpu) -> Self {
        match fatal {
            Fatal::TripleFault => End::TripleFault { cpu: id, rip: Some(cpu.rip()) }.into(),
            Fatal::Unsupported(what) => Error::Unsupported { what, rip: cpu.rip() }.into(),
        }
    }
}

impl From<End> for Interrupted {
    fn from(end: End) -> Self {
        Self::End(end)
    }
}

impl From<Error> for Interrupted {
    fn from(error: Error) -> Self {
        Self::Error(error)
    }
}

/// The interpreter's vCPUs. One that is on KVM has a stale state here.
pub struct Cpus {
    pub interpreter: Rc<Interpreter>,
    /// Side by side: each on pages of its own, their busiest fields would fight for one cache set.
    pub all: Vec<Cpu>,
    /// One bit for each that is interpreted, and not known to be idle.
    pub runnable: u64,
}

pub struct Scheduler {
    pub cpus: Cpus,
    pub native: Option<Native>,
    pub(super) supervisors: Supervisors,
    platform: Arc<Platform>,
    doorbell: Arc<Doorbell>,
    turns: Turns,
    regions_seen: u64,
}

impl Scheduler {
    pub fn new(cpus: Cpus, native: Option<Native>, handle: &Handle, seed: Option<u64>) -> Self {
        let (Handle { platform, doorbell }, supervisors) =
            (handle.clone(), Supervisors::new(handle.clone()));
        let mut turns = Turns::new(seed);
        platform.clock().skip(turns.start_delay());
        Self { cpus, native, supervisors, platform, doorbell, turns, regions_seen: 0 }
    }

    /// Runs to the machine's end, or until `ready`, which is told whether the interpreter is idle.
    /// Afterwards every vCPU is in the interpreter.
    pub fn run(
        &mut self,
        deadline: Option<Instant>,
        ready: &mut dyn FnMut(bool) -> bool,
    ) -> Result<Option<End>, Error> {
        let Err(interrupted) = self.run_until_interrupted(deadline, ready);
        if let Interrupted::Error(error) = interrupted {
            return Err(error);
        }
        match (
            interrupted,
            self.native.as_mut().and_then(|native| native.recall_all(&mut self.cpus).err()),
        ) {
            (_, Some(Interrupted::Error(error))) => Err(error),
            (Interrupted::End(end), _) | (_, Some(Interrupted::End(end))) => Ok(Some(end)),
            _ => Ok(None),
        }
    }

    fn run_until_interrupted(
        &mut self,
        deadline: Option<Instant>,
        ready: &mut dyn FnMut(bool) -> bool,
    ) -> Result<Infallible, Interrupted> {
        let mut stuck_since = None;
        loop {
            // Timers fire only after every busy vCPU has had a long turn's worth, so a guest makes
            // progress between ticks however slowly it runs.
            let mut progress = 0;
            while progress < LONG_TURN && self.gather()? {
                progress += self.round()?;
                stuck_since = None;
            }
            if self.platform.has_arrivals() {
                self.platform.deliver_arrivals(&self.cpus.interpreter.outsider());
            }
            self.supervisors.each(&mut self.cpus, |supervisor, machine| supervisor.poll(machine));
            self.check_for_fatal_event()?;
            self.check_for_end(deadline)?;
            if ready(self.cpus.runnable == 0) {
                return Err(Interrupted::Ready);
            }
            let now = self.platform.clock().nanos();
            let next_timer = self.platform.next_deadline();
            if next_timer <= now {
                self.platform.run_timers();
            } else if !self.gather()? {
                let mut sleep = Duration::from_nanos(next_timer - now).min(LAST_CHANCE);
                if self.is_stuck()
                    && (next_timer == u64::MAX
                        || Duration::from_nanos(
                            now.saturating_sub(*stuck_since.get_or_insert(now)),
                        ) >= LAST_CHANCE)
                {
                    return Err(End::Halted.into());
                }
                if let Some(deadline) = deadline {
                    sleep = sleep.min(deadline.saturating_duration_since(Instant::now()));
                }
                match &mut self.native {
                    Some(native) => native.wait(sleep)?,
                    None if self.platform.clock().skip_towards(next_timer) => {}
                    None => std::thread::park_timeout(sleep),
                }
            }
        }
    }

    fn check_for_end(&self, deadline: Option<Instant>) -> Result<(), End> {
        match self.platform.power_event() {
            Some(PowerEvent::Off) => Err(End::PowerOff),
            Some(PowerEvent::Reset) => Err(End::Reset),
            Some(PowerEvent::DebugExit(value)) => Err(End::DebugExit(value)),
            None if self.doorbell.stopped.load(SeqCst) => Err(End::Stopped),
            None if deadline.is_some_and(|deadline| Instant::now() >= deadline) => {
                Err(End::Timeout)
            }
            None => Ok(()),
        }
    }

    fn check_for_fatal_event(&self) -> Result<(), Interrupted> {
        let fatal = self.supervisors.fatal;
        fatal.map_or(Ok(()), |(id, fatal)| Err(Interrupted::by(fatal, id, &self.cpus.all[id])))
    }

    fn on_kvm(&self) -> u64 {
        self.native.as_ref().map_or(0, Native::members)
    }

    /// Whether no interrupt can wake any of the vCPUs, which are all idle.
    fn is_stuck(&self) -> bool {
        self.on_kvm() == 0 && self.cpus.all.iter().all(|cpu| cpu.rflags() & rflags::IF == 0)
    }

    /// Finds the vCPUs that may have work for the interpreter. Returns whether there are any.
    fn gather(&mut self) -> Result<bool, Interrupted> {
        self.cpus.runnable |= self.doorbell.take_woken() & !self.on_kvm();
        if let Some(native) = &mut self.native {
            native.collect(&mut self.cpus)?;
        }
        Ok(self.cpus.runnable != 0)
    }

    /// Gives each runnable vCPU a turn. Returns the instructions that they ran on average.
    fn round(&mut self) -> Result<u64, Interrupted> {
        let (runnable, mut total) = (self.cpus.runnable, 0);
        for id in members(runnable) {
            total += self.turn(id)?;
        }
        self.turns.end_round(self.cpus.interpreter.asf().counts().contention);
        Ok(total.div_ceil(runnable.count_ones().into()))
    }

    fn turn(&mut self, id: usize) -> Result<u64, Interrupted> {
        let others = self.cpus.runnable != 1 << id;
        let (mut length, before) = (self.turns.next(others), self.cpus.all[id].retired());
        if length == 0 {
            return Ok(0);
        }
        let mut manner = Manner {
            exact: self.turns.are_seeded(),
            until_region: others && self.turns.end_at_regions(),
            ..Manner::default()
        };
        if let Some(native) = self.native.as_mut().filter(|_| self.supervisors.allow_native()) {
            native.plan(id, &self.cpus.all[id], &mut length, &mut manner);
        }
        let pause = if self.supervisors.is_empty() {
            self.cpus.all[id].resume(&mut { length }, manner)
        } else {
            let pause = self.supervisors.turn(&mut self.cpus, id, length, manner);
            self.check_for_fatal_event().map(|()| pause)?
        };
        let cpu = &self.cpus.all[id];
        let ran = cpu.retired() - before;
        let mut cost = ran.max(1);
        match pause {
            Pause::Elapsed | Pause::RegionOpened | Pause::RegionEnded => {}
            Pause::Recorded | Pause::Breakpoint | Pause::Watchpoint { .. } => {}
            Pause::Spinning => cost = cost.max(SPIN_COST.min(length)),
            Pause::Idle => self.cpus.runnable &= !(1 << id),
            Pause::Power => self.check_for_end(None)?,
            Pause::Fatal(fatal) => return Err(Interrupted::by(fatal, id, cpu)),
            Pause::Crowded => {
                if let Some(native) = &mut self.native {
                    native.make_way(&mut self.cpus, id)?;
                }
            }
        }
        self.platform.clock().count(self.cpus.interpreter.retired());
        self.platform.clock().charge(cost - ran);
        let (open, started) = {
            let asf = self.cpus.interpreter.asf();
            (asf.any_open(), asf.counts().started)
        };
        let fresh = std::mem::replace(&mut self.regions_seen, started) != started;
        if open || fresh {
            self.turns.note_region();
        }
        match &mut self.native {
            Some(native) if fresh => native.policy.restart_all_waits(),
            Some(native) if !open && pause != Pause::Idle && self.supervisors.allow_native() => {
                native.consider(&mut self.cpus, id, cost)?
            }
            _ => {}
        }
        Ok(cost)
    }
}
