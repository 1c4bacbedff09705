//! The Advanced Synchronization Facility, for all CPUs of a machine.
//!
//! Section numbers are those of AMD's publication 45432, revision 2.1. This module knows nothing
//! of decoding, paging or engines: a CPU reports its ASF instructions and, while any region is
//! open, each memory access just before it makes it.

mod buffer;
mod capacity;
mod cpu_set;
mod directory;
mod inspect;
mod shortcut;
mod status;
#[cfg(test)]
pub mod tests;
mod variant;

use buffer::Buffers;
use cpu_set::{CpuSet, PerCpu};
pub use directory::{Filter, State};
pub use status::{Cause, Checkpoint, Counts, Ending, Rollback};
pub use variant::{Isa, Model, Rule};

pub const LINE_SIZE: usize = 64;
const MAX_NESTING: u16 = 256;

/// A line of physical memory, by its number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Line(pub u64);

pub type LineData = [u8; LINE_SIZE];

/// The memory behind protected lines, for backup and rollback.
pub trait LineMemory {
    fn read_line(&self, line: Line) -> LineData;
    fn write_line(&self, line: Line, data: &LineData);
}

/// What an access needs of a line: to share it, or to own it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Intent {
    Read,
    Write,
}

/// A data reference of an instruction: the rows of the table in 6.2.1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reference {
    Load,
    Store,
    LockLoad,
    LockStore,
    LockPrefetch,
    LockPrefetchW,
}

impl Reference {
    #[inline(always)]
    pub const fn intent(self) -> Intent {
        match self {
            Self::Load | Self::LockLoad | Self::LockPrefetch => Intent::Read,
            Self::Store | Self::LockStore | Self::LockPrefetchW => Intent::Write,
        }
    }

    #[inline(always)]
    pub const fn stores(self) -> bool {
        matches!(self, Self::Store | Self::LockStore)
    }
}

/// One of the lines that a reference touches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Target {
    pub line: Line,
    /// Whether it is RAM of the write-back type.
    pub write_back: bool,
}

/// Why an instruction does not take effect. The CPU then raises the exception, or aborts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// #UD.
    Undefined,
    /// #GP(0).
    Protection,
    /// #GP(0) if ASF_CFG\[ASFFault\] is set, else an abort with [`Cause::Capacity`].
    Capacity,
}

#[derive(Debug, Default)]
struct Region {
    /// How many SPECULATEs await their COMMIT.
    depth: u16,
    /// The depths, in rising order, that a SPECULATE_INV has reached.
    inverted: Vec<u16>,
    checkpoint: Checkpoint,
    /// Set from an abort until the CPU has rolled back.
    rollback: Option<Rollback>,
    ending: Ending,
    /// The line over which it last lost to another CPU.
    contested: Option<Line>,
}

/// The speculative regions of a machine with at most 64 CPUs.
#[derive(Debug)]
pub struct Asf {
    isa: Isa,
    model: Model,
    sure_capacity: u32,
    cpus: usize,
    regions: PerCpu<Region>,
    open: CpuSet,
    /// Those that have lost to an access, until they are asked for or begin again.
    victims: CpuSet,
    buffers: Buffers,
    counts: Counts,
    broken_rule: Option<Rule>,
}

impl Asf {
    pub fn new(cpus: usize, isa: Isa, model: Model) -> Self {
        Self {
            isa,
            model,
            sure_capacity: model
                .guaranteed_capacity()
                .filter(|_| model != Model::AllSpeculative)
                .map_or(0, u32::from),
            cpus,
            regions: PerCpu::new(Region::default),
            open: CpuSet::default(),
            victims: CpuSet::default(),
            buffers: Buffers::new(model),
            counts: Counts::default(),
            broken_rule: None,
        }
    }

    pub fn counts(&self) -> Counts {
        self.counts
    }

    /// The last exception that the other revision would not have raised.
    pub fn broken_rule(&self) -> Option<Rule> {
        self.broken_rule
    }

    pub fn any_open(&self) -> bool {
        !self.open.is_empty()
    }

    pub fn in_region(&self, cpu: usize) -> bool {
        self.open.contains(cpu)
    }

    /// Whether the revision enforces `rule`, which a CPU has just broken.
    pub fn enforces(&mut self, rule: Rule) -> bool {
        if self.isa == Isa::Spec {
            self.broken_rule = Some(rule);
        }
        self.isa == Isa::Spec
    }

    /// Whether an interrupt that aborts a region writes ASF_EXCEPTION_IP, as an exception does.
    pub fn interrupts_record_ip(&self) -> bool {
        self.isa == Isa::Micro2010
    }

    /// SPECULATE (5.1.3), or SPECULATE_INV if `inverted`.
    #[inline(always)]
    pub fn speculate(
        &mut self,
        cpu: usize,
        checkpoint: Checkpoint,
        inverted: bool,
    ) -> Result<(), Refusal> {
        if inverted && self.enforces(Rule::InvertedRegion) {
            return Err(Refusal::Undefined);
        }
        let region = &mut self.regions[cpu];
        if region.depth == MAX_NESTING {
            return Err(Refusal::Protection);
        }
        if region.depth == 0 {
            region.checkpoint = checkpoint;
            self.open.insert(cpu);
            self.victims.remove(cpu);
            self.counts.started += 1;
        }
        region.depth += 1;
        if inverted {
            region.inverted.push(region.depth);
        }
        Ok(())
    }

    /// COMMIT (5.4.3).
    #[inline(always)]
    pub fn commit(&mut self, cpu: usize) -> Result<(), Refusal> {
        let region = &mut self.regions[cpu];
        let depth = region.depth;
        region.depth = depth.checked_sub(1).ok_or(Refusal::Protection)?;
        region.inverted.pop_if(|inverted| *inverted == depth);
        if region.depth == 0 {
            self.counts.committed += 1;
            self.close(cpu, None);
        }
        Ok(())
    }

    /// RELEASE (5.6.3). `line` is `None` if the address has no translation.
    pub fn release(&mut self, cpu: usize, line: Option<Line>) -> Result<(), Refusal> {
        if !self.in_region(cpu) {
            return Err(Refusal::Protection);
        }
        if let Some(line) = line {
            self.buffers.release(cpu, line);
        }
        Ok(())
    }

    /// Aborts the region of `cpu` (6.1.2), and returns whether it had one. Memory is rolled back
    /// now; the registers, when the CPU calls [`Self::take_rollback`].
    pub fn abort(&mut self, cpu: usize, cause: Cause, memory: &impl LineMemory) -> bool {
        if !self.in_region(cpu) {
            return false;
        }
        let region = &mut self.regions[cpu];
        let status = cause.status(std::mem::take(&mut region.depth));
        region.rollback = Some(Rollback { checkpoint: region.checkpoint, status });
        region.inverted.clear();
        self.counts.count_abort(cause);
        self.buffers.restore(cpu, memory);
        self.close(cpu, Some(cause));
        true
    }

    pub fn take_rollback(&mut self, cpu: usize) -> Option<Rollback> {
        self.regions[cpu].rollback.take()
    }

    #[inline(always)]
    fn close(&mut self, cpu: usize, abort: Option<Cause>) {
        let (protected, modified) = self.buffers.counts(cpu);
        self.regions[cpu].ending = Ending { abort, protected, modified };
        self.buffers.release_all(cpu);
        self.open.remove(cpu);
    }

    /// An access by `cpu` that protects nothing: the requester wins (6.2.2). Fetches, page walks
    /// and plain prefetches need only this. Returns whether a region aborted.
    #[inline(always)]
    pub fn probe(
        &mut self,
        cpu: usize,
        line: Line,
        intent: Intent,
        memory: &impl LineMemory,
    ) -> bool {
        let mut victims = self.buffers.contenders(line, intent);
        victims.remove(cpu);
        let contended = !victims.is_empty();
        if contended {
            self.defeat(victims, line, memory);
        }
        contended
    }

    /// An access by a device, which contends also with the CPU that set it going.
    pub fn probe_by_device(&mut self, line: Line, intent: Intent, memory: &impl LineMemory) {
        self.defeat(self.buffers.contenders(line, intent), line, memory);
    }

    #[cold]
    #[inline(never)]
    fn defeat(&mut self, mut victims: CpuSet, line: Line, memory: &impl LineMemory) {
        while let Some(victim) = victims.pop() {
            self.abort(victim, Cause::Contention, memory);
            self.regions[victim].contested = Some(line);
            self.victims.insert(victim);
        }
    }

    /// What LOCK MOV and LOCK PREFETCH meet outside a region, before their address matters.
    pub fn refusal_outside_region(&self) -> Refusal {
        match self.isa {
            Isa::Spec => Refusal::Undefined,
            Isa::Micro2010 => Refusal::Protection,
        }
    }

    /// A translated data reference to `targets`, in address order (5.2.3, 5.3.3). On success the
    /// CPU makes the access in memory as usual.
    #[inline(always)]
    pub fn reference(
        &mut self,
        cpu: usize,
        reference: Reference,
        targets: &[Target],
        memory: &impl LineMemory,
    ) -> Result<(), Refusal> {
        let intent = reference.intent();
        let wanted = match intent {
            Intent::Read => State::Shared,
            Intent::Write if reference.stores() => State::Modified,
            Intent::Write => State::Owned,
        };
        let protected = self.lines_protected_by(cpu, reference, targets)?;
        // A reference that is refused contends with nobody, so all the checks come first.
        let (mut raised, mut contended) = (0u64, false);
        for (index, target) in targets.iter().enumerate() {
            if index >= protected {
                break;
            }
            let (state, others) = self.buffers.look_up(cpu, target.line);
            if state.is_none() && !target.write_back {
                return Err(Refusal::Protection);
            }
            if state < Some(wanted) {
                if !self.buffers.reserve(cpu, target.line, state, wanted) {
                    return Err(Refusal::Capacity);
                }
                raised |= 1 << index;
                contended |= others;
            }
        }
        for (index, target) in targets.iter().enumerate() {
            let raises = raised >> index & 1 != 0;
            if index >= protected || (raises && contended) {
                self.probe(cpu, target.line, intent, memory);
            }
            if raises {
                self.buffers.raise(cpu, target.line, wanted, memory);
            }
        }
        Ok(())
    }

    /// How many of `targets`, from the first, the reference protects or stores to speculatively.
    #[inline(always)]
    fn lines_protected_by(
        &mut self,
        cpu: usize,
        reference: Reference,
        targets: &[Target],
    ) -> Result<usize, Refusal> {
        if !self.in_region(cpu) {
            return Ok(0);
        }
        let inverted = self.is_inverted(cpu);
        let is_protected = |target: &Target| self.buffers.state(cpu, target.line).is_some();
        let locked = matches!(reference, Reference::LockLoad | Reference::LockStore);
        match reference {
            Reference::LockPrefetch | Reference::LockPrefetchW => Ok(1),
            _ if self.model == Model::AllSpeculative || (inverted && !locked) => Ok(targets.len()),
            // A declarator protects the line of its first byte only (5.2.2).
            Reference::LockLoad if !inverted => Ok(1),
            Reference::LockStore if !inverted => {
                if !targets.iter().all(is_protected) && self.enforces(Rule::UndeclaredStore) {
                    return Err(Refusal::Protection);
                }
                Ok(targets.len())
            }
            // Nothing else may store to a protected line (5.3.2).
            Reference::Store | Reference::LockStore if targets.iter().any(is_protected) => {
                Err(Refusal::Protection)
            }
            _ => Ok(0),
        }
    }
}
