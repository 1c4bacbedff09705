//! References in the usual case: within one line, with room and without a rival.

use super::directory::Filter;
use super::{Asf, Checkpoint, Intent, Isa, Line, LineData, Model, Reference, State, Target};

impl Asf {
    #[inline(always)]
    pub(super) fn is_inverted(&self, cpu: usize) -> bool {
        let region = &self.regions[cpu];
        region.inverted.last() == Some(&region.depth)
    }

    /// Whether an access without LOCK would protect its line.
    #[inline(always)]
    fn protects_plain_accesses(&self, cpu: usize) -> bool {
        self.is_inverted(cpu) || (self.model == Model::AllSpeculative && self.in_region(cpu))
    }

    /// Does just what [`Self::reference`] would, or else returns false and leaves that to it. `data`
    /// gives the line as it is before a store.
    #[inline(always)]
    pub fn try_reference(
        &mut self,
        cpu: usize,
        reference: Reference,
        Target { line, write_back }: Target,
        data: impl Fn() -> LineData,
    ) -> bool {
        let everything = self.model == Model::AllSpeculative;
        let protects = match reference {
            Reference::Load | Reference::Store => self.protects_plain_accesses(cpu),
            _ if !self.in_region(cpu) => return false,
            Reference::LockLoad | Reference::LockStore => !self.is_inverted(cpu) || everything,
            Reference::LockPrefetch | Reference::LockPrefetchW => true,
        };
        if !protects {
            let mut rivals = self.buffers.contenders(line, reference.intent());
            if !reference.stores() {
                rivals.remove(cpu);
            }
            return rivals.is_empty();
        }
        let declares = reference == Reference::Store || everything || self.stores_protect();
        let buffers = &mut self.buffers;
        match reference.intent() {
            _ if !write_back => false,
            Intent::Read => buffers.try_protect(cpu, line, State::Shared),
            Intent::Write if !reference.stores() => buffers.try_protect(cpu, line, State::Owned),
            Intent::Write => {
                buffers.try_modify(cpu, line, &data)
                    || (declares
                        && buffers.try_protect(cpu, line, State::Owned)
                        && buffers.try_modify(cpu, line, &data))
            }
        }
    }

    /// Whether LOCK MOV may store to a line that is not yet protected.
    #[inline(always)]
    pub fn stores_protect(&self) -> bool {
        self.isa != Isa::Spec
    }

    /// The lines of a region that surely fit, if only its accesses with LOCK protect any.
    #[inline(always)]
    pub fn lines_without_report(&self) -> u32 {
        self.sure_capacity
    }

    /// Counts regions of `cpu` that met no other, and committed before they were reported.
    pub fn count_commits(&mut self, cpu: usize, count: u64, last: Checkpoint) {
        self.regions[cpu].checkpoint = last;
        self.counts.started += count;
        self.counts.committed += count;
    }

    /// Whether plain accesses of `cpu` to these lines mean nothing to any region.
    pub fn ignores(&self, cpu: usize, mut lines: impl Iterator<Item = Line>) -> bool {
        !self.protects_plain_accesses(cpu)
            && lines.all(|line| self.buffers.contenders(line, Intent::Write).is_empty())
    }

    /// The filters for the plain loads and the plain stores of `cpu`, which need not be reported if
    /// theirs has a zero. They stay up to date until its next SPECULATE, COMMIT or abort.
    #[inline(always)]
    pub fn filters(&self, cpu: usize) -> [&Filter; 2] {
        static EVERYTHING: Filter = Filter::of::<{ u16::MAX }>();
        if self.protects_plain_accesses(cpu) { [&EVERYTHING; 2] } else { self.buffers.filters() }
    }
}
