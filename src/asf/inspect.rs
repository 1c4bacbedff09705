//! Looking into regions, for debuggers and traces. None of it changes what a guest sees.

use super::{Asf, Checkpoint, Ending, Intent, Line, LineData, State};

impl Asf {
    pub fn cpus(&self) -> usize {
        self.cpus
    }

    /// How many SPECULATEs of `cpu` await their COMMIT.
    pub fn nesting(&self, cpu: usize) -> usize {
        self.regions[cpu].depth.into()
    }

    /// That of the open region of `cpu`, or else of its last one.
    pub fn checkpoint(&self, cpu: usize) -> Checkpoint {
        self.regions[cpu].checkpoint
    }

    /// The state in which `cpu` protects `line`, if it does.
    #[inline]
    pub fn state(&self, cpu: usize, line: Line) -> Option<State> {
        self.buffers.state(cpu, line)
    }

    /// The lines that `cpu` protects, each with its backup if it is modified.
    pub fn lines(&self, cpu: usize) -> impl Iterator<Item = (Line, Option<&LineData>)> {
        self.buffers.lines(cpu)
    }

    /// Whether another CPU's read of `line` would abort a region.
    pub fn is_owned(&self, line: Line) -> bool {
        !self.buffers.contenders(line, Intent::Read).is_empty()
    }

    /// How the last region of `cpu` ended.
    #[inline]
    pub fn ending(&self, cpu: usize) -> Ending {
        self.regions[cpu].ending
    }

    /// Whether [`Self::take_victim`] has anything to give.
    #[inline]
    pub fn has_victims(&self) -> bool {
        !self.victims.is_empty()
    }

    /// A CPU whose region an access to `line` has aborted. Each is given once.
    pub fn take_victim(&mut self, line: Line) -> Option<usize> {
        let mut victims = self.victims;
        let victim = std::iter::from_fn(|| victims.pop())
            .find(|&cpu| self.regions[cpu].contested == Some(line))?;
        self.victims.remove(victim);
        Some(victim)
    }
}
