//! The loop around blocks: events first, then the next block, then whatever stopped it.

use super::code::{BlockKind, Chain};
use super::op::MAX_BLOCK;
use super::system::Fatal;
use super::{Cpu, Stop};
use crate::asf::LINE_SIZE;
use crate::memory::PAGE_SIZE;
use crate::x86::bits::rflags;
use crate::x86::exception::{Event, vector};
use crate::x86::state::Activity;

/// Instructions between looks at pending interrupts. It also bounds the host's stack where
/// handlers' calls are not compiled to jumps. A compiled region that it cuts in two is slow.
const SLICE: u64 = 20_000;

/// Why a vCPU stopped running.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pause {
    /// It ran its length.
    Elapsed,
    /// The vCPU is waiting for another in a loop with PAUSE.
    Spinning,
    /// The vCPU is halted or awaits its start-up, and nothing wakes it.
    Idle,
    /// The vCPU has just executed an outermost SPECULATE.
    RegionOpened,
    /// Its region has just committed, or it has rolled back and entered any handler.
    RegionEnded,
    /// It has changed privilege or address space. Records of regions are waiting, or it was asked.
    Recorded,
    /// It stands before a tripwire's instruction, which is the next thing that it runs.
    Breakpoint,
    /// Its last instruction touched the watched byte `at`.
    Watchpoint {
        at: u64,
        wrote: bool,
    },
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

/// How a turn is run.
#[derive(Clone, Copy, Debug, Default)]
pub struct Manner {
    /// Count exactly. Otherwise a turn can run on to its block's next data access or end.
    pub exact: bool,
    /// Pause when the machine's only region opens.
    pub until_region: bool,
    /// Pause when any region opens or ends.
    pub at_region_edges: bool,
    /// Pause when the privilege level or the address space changes.
    pub at_privilege_changes: bool,
    /// End the turn in ring 3.
    pub until_user: bool,
}

impl Manner {
    /// Whether an outermost SPECULATE ends the turn, given whether any region was open before it.
    #[inline(always)]
    pub(super) fn pauses_at_speculate(self, any_open: bool) -> bool {
        self.at_region_edges || (self.until_region && !any_open)
    }
}

impl Cpu {
    /// Runs for `turn` instructions, or until the machine's only region opens.
    #[cfg(any(test, fuzzing))]
    pub fn run(&mut self, mut turn: u64, exact: bool) -> Pause {
        self.resume(&mut turn, Manner { exact, until_region: true, ..Manner::default() })
    }

    /// Runs with budget to spare, as compiled code needs, until an event or until it loops at `end`.
    #[cfg(test)]
    pub fn run_to(&mut self, end: u64) {
        self.resume(&mut 0, Manner::default());
        while self.rip != end && self.advance(100) == Ok(false) {}
        self.shared.retired.set(self.elsewhere + self.retired);
    }

    /// Runs until `left` instructions have been counted down.
    pub fn resume(&mut self, left: &mut u64, manner: Manner) -> Pause {
        (self.manner, self.pause) = (manner, None);
        self.elsewhere = self.shared.retired.get() - self.retired;
        self.catch_up_with_code();
        self.roll_back();
        let space = (self.sys.cpl, self.sys.cr3);
        let pause = loop {
            if let Some(pause) = self.pause {
                break pause;
            }
            if manner.until_user && self.sys.cpl == 3 {
                *left = 0;
            }
            if *left == 0 {
                break Pause::Elapsed;
            }
            if space != (self.sys.cpl, self.sys.cr3)
                && (manner.at_privilege_changes || self.shared.recorder.borrow().has_news())
            {
                break Pause::Recorded;
            }
            let before = self.retired;
            let outcome = self.advance(*left);
            // An event counts as an instruction, so that a turn of nothing but faults ends too.
            let ran = self.retired - before;
            *left = left.saturating_sub(outcome.map_or(ran, |event| (ran + event as u64).max(1)));
            if let Err(pause) = outcome {
                break pause;
            }
        };
        self.shared.retired.set(self.elsewhere + self.retired);
        pause
    }

    /// Delivers an event, or runs blocks for about `most` instructions. Returns whether an event
    /// or an abort took the place of an instruction.
    #[inline]
    fn advance(&mut self, most: u64) -> Result<bool, Pause> {
        if self.code_bits != 64 {
            self.rip &= 0xFFFF_FFFF;
        }
        self.here = self.rip;
        let passing = self.passing.take() == Some(self.rip);
        let shadowed = self.shadow == Some(self.rip);
        let pending = self.shared.platform.pending(self.id).any();
        if (self.debug.is_due() || pending) && self.take_event(shadowed || passing)? {
            return Ok(true);
        }
        if self.sys.activity != Activity::Running {
            self.shadow = None;
            return Err(Pause::Idle);
        }
        let debugged = self.is_debugged();
        // An event that waits behind a shadow is due after exactly one instruction.
        let single = debugged || (shadowed && pending);
        let tail = self.manner.exact && most <= MAX_BLOCK as u64;
        let (mut careful, mut length) = (single || tail, if single { 1 } else { most.min(SLICE) });
        if self.shared.tripwires_set.get() {
            let (at, tripwires) = (self.sys.code_address(self.rip), self.shared.tripwires.borrow());
            if !passing && tripwires.code_near(at, 1) {
                self.passing = Some(self.rip);
                return Err(Pause::Breakpoint);
            }
            careful |= tripwires.code_near(at, PAGE_SIZE);
            length = if tripwires.code_near(at, LINE_SIZE as u64) { 1 } else { length };
        }
        self.shadow = None;
        if debugged && self.before_debugged_instruction() {
            return Ok(false);
        }
        self.control_flags &= !rflags::RF;
        (self.rigorous, self.stepwise) = (debugged || self.checks_alignment(), single || tail);
        let stop = self.run_blocks(careful, length, most);
        if debugged {
            self.after_debugged_instruction(stop);
        }
        if self.attention && matches!(stop, None | Some(Stop::Unfinished)) {
            // A device that it set going may have aborted its region.
            self.roll_back();
        }
        if passing && matches!(stop, Some(Stop::Unfinished | Stop::Crowded)) {
            self.passing = Some(self.rip);
        }
        match stop {
            Some(stop) => self.handle(stop),
            None if self.attention && self.shared.platform.power_event().is_some() => {
                Err(Pause::Power)
            }
            None => Ok(false),
        }
    }

    /// Runs `length` instructions: exactly if `careful`, and in an exact turn never above `most`.
    #[inline(always)]
    fn run_blocks(&mut self, careful: bool, length: u64, most: u64) -> Option<Stop> {
        let chains = !careful && self.code_bits == 64;
        self.chain =
            if chains { Chain::of(BlockKind::Plain, self.sys.cpl == 3) } else { Chain::NONE };
        self.attention = false;
        let (any_open, in_region) = {
            let asf = self.shared.asf();
            (asf.any_open(), asf.in_region(self.id))
        };
        self.shared.code_contended.update(|contended| contended & any_open);
        self.follow_regions(any_open, in_region);
        let mut kind = BlockKind::new(any_open, in_region, careful);
        let mut block = self.fetch(kind);
        if self.careful && self.shared.code_contended.get() && !kind.is_stepped() {
            (kind, self.chain) = (BlockKind::new(any_open, in_region, true), Chain::NONE);
            block = self.fetch(kind);
        }
        // Blocks start, and general bodies go on, only while more than a block's worth is left.
        let mut budget = length + MAX_BLOCK as u64;
        if self.manner.exact && !kind.is_stepped() {
            budget = budget.min(most);
        }
        (self.budget, self.retired) = (budget as i32, self.retired + budget);
        match block {
            Ok(block) => block.run(self),
            Err(stop) => self.stop = Some(stop),
        }
        self.reclaim_mxcsr();
        self.end_x87_loan();
        self.retired -= std::mem::take(&mut self.budget) as u64;
        self.underway = 0;
        if self.shadow_began.take().is_some_and(|began| began != self.retired) {
            self.shadow = None;
        }
        self.stop.take()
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
        let held = self.holds_interrupts && self.sys.activity == Activity::Running;
        if shadowed || held || !(nmi || interrupt) {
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
