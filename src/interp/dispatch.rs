//! The loop around blocks: events first, then the next block, then whatever stopped it.

use super::code::Pace;
use super::op::MAX_BLOCK;
use super::system::Fatal;
use super::{Cpu, Stop};
use crate::x86::bits::rflags;
use crate::x86::exception::{Event, vector};
use crate::x86::state::Activity;

/// Instructions between looks at pending interrupts. It also bounds the host's stack where
/// handlers' calls are not compiled to jumps.
const SLICE: u64 = 1024;

/// Why a turn ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pause {
    /// It ran its length.
    Elapsed,
    /// The vCPU is waiting for another in a loop with PAUSE.
    Spinning,
    /// The vCPU is halted or awaits its start-up, and nothing wakes it.
    Idle,
    /// The vCPU has opened the machine's only region.
    RegionOpened,
    /// The next instruction cannot run until no vCPU runs natively.
    Crowded,
    /// The guest has asked to power off or reset.
    Power,
    Fatal(Fatal),
}

impl From<Fatal> for Pause {
    fn from(fatal: Fatal) -> Self {
        Self::Fatal(fatal)
    }
}

impl Cpu {
    /// Runs for `turn` instructions: exactly that many while any region is open, and otherwise up
    /// to a block more. With `exact` it is always exactly that many.
    pub fn run(&mut self, turn: u64, exact: bool) -> Pause {
        let mut left = turn;
        self.catch_up_with_code();
        self.roll_back();
        let mut was_open = self.shared.asf().any_open();
        while left > 0 {
            let before = self.retired;
            let diverted = match self.advance(left, exact) {
                Ok(diverted) => diverted,
                Err(pause) => return pause,
            };
            // An event counts as an instruction, so that a turn of nothing but faults ends too.
            left = left.saturating_sub((self.retired - before + u64::from(diverted)).max(1));
            let open = self.shared.asf().any_open();
            if open && !was_open {
                return Pause::RegionOpened;
            }
            was_open = open;
        }
        Pause::Elapsed
    }

    /// Delivers an event, or runs blocks for at most `most` instructions. Returns whether an event
    /// or an abort took the place of an instruction.
    #[inline]
    fn advance(&mut self, most: u64, exact: bool) -> Result<bool, Pause> {
        if self.code_bits != 64 {
            self.rip &= 0xFFFF_FFFF;
        }
        let shadowed = self.shadow.take() == Some(self.rip);
        let pending = self.shared.platform.pending(self.id).any();
        if (self.debug.is_due() || pending) && self.take_event(shadowed)? {
            return Ok(true);
        }
        if self.sys.activity != Activity::Running {
            return Err(Pause::Idle);
        }
        let debugged = self.is_debugged();
        let (any_open, in_region) = {
            let asf = self.shared.asf();
            (asf.any_open(), asf.in_region(self.id))
        };
        // An event that waits behind a shadow is due after exactly one instruction.
        let single = debugged || (shadowed && pending);
        self.careful = any_open || single || exact || self.checks_alignment();
        let budget = if single { 1 } else { most.min(SLICE) as i32 };
        let (pace, budget) = match (in_region, self.careful) {
            (true, _) => (Pace::Region, budget),
            (false, true) => (Pace::Careful, budget),
            (false, false) => (Pace::Free, budget + MAX_BLOCK as i32),
        };
        if debugged && self.before_debugged_instruction() {
            return Ok(false);
        }
        self.control_flags &= !rflags::RF;
        (self.budget, self.attention) = (budget, false);
        match self.fetch(pace) {
            Ok(block) => block.run(self),
            Err(stop) => self.stop = Some(stop),
        }
        self.reclaim_mxcsr();
        self.retired += (budget - self.budget) as u64;
        let stop = self.stop.take();
        if debugged {
            self.after_debugged_instruction(stop);
        }
        match stop {
            Some(stop) => self.handle(stop),
            None if self.attention && self.shared.platform.power_event().is_some() => {
                Err(Pause::Power)
            }
            None if std::mem::take(&mut self.spinning) => Err(Pause::Spinning),
            None => Ok(false),
        }
    }

    #[inline(never)]
    fn handle(&mut self, stop: Stop) -> Result<bool, Pause> {
        match stop {
            Stop::Fault(exception) => self.deliver(Event::Fault(exception))?,
            Stop::Disallowed => self.refuse_disallowed()?,
            Stop::Aborted => self.roll_back(),
            Stop::Unfinished | Stop::Preempted | Stop::Missed => return Ok(false),
            Stop::Crowded => return Err(Pause::Crowded),
            Stop::Unsupported(what) => return Err(Fatal::Unsupported(what).into()),
        }
        Ok(true)
    }

    /// Takes the most urgent event that is not blocked (APM 2, 8.5). Returns whether there was one.
    #[inline(never)]
    fn take_event(&mut self, shadowed: bool) -> Result<bool, Fatal> {
        let (platform, id) = (&self.shared.platform, self.id);
        let pending = platform.pending(id);
        if pending.init() && platform.take_init(id) {
            self.initialise();
            return Ok(true);
        }
        let startup = pending.startup().then(|| platform.take_startup(id)).flatten();
        if self.sys.activity == Activity::AwaitingStartup {
            return Ok(startup.map(|page| self.start_up(page)).is_some());
        }
        if self.debug_trap_is_deliverable() {
            return self.deliver_debug_trap().map(|()| true);
        }
        let nmi = pending.nmi() && !self.sys.nmi_blocked;
        let interrupt = pending.interrupt() && self.flag(rflags::IF);
        if shadowed || !(nmi || interrupt) {
            return Ok(false);
        }
        // A #DB that waited for the region's end goes first, so the event stays pending meanwhile.
        if self.abort_for_interrupt() && self.debug.is_due() {
            return Ok(true);
        }
        let platform = &self.shared.platform;
        let Some(vector) = (if nmi {
            platform.take_nmi(id).then_some(vector::NMI)
        } else {
            platform.acknowledge(id)
        }) else {
            return Ok(false);
        };
        self.sys.nmi_blocked |= nmi;
        self.deliver(Event::Interrupt(vector)).map(|()| true)
    }
}
