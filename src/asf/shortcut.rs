//! LOCK MOV in the usual case: within one line of write-back RAM, with room and without a rival.
//!
//! Each short cut either does just what [`Asf::reference`] would, or changes nothing and says so.

use super::{Asf, Line, LineData};

impl Asf {
    #[inline(always)]
    fn is_in_plain_region(&self, cpu: usize) -> bool {
        let region = &self.regions[cpu];
        region.depth != 0 && region.inverted.is_empty()
    }

    #[inline(always)]
    pub fn try_load(&mut self, cpu: usize, line: Line) -> bool {
        self.is_in_plain_region(cpu) && self.buffers.try_share(cpu, line)
    }

    /// `data` gives the line as it is before the store.
    #[inline(always)]
    pub fn try_store(&mut self, cpu: usize, line: Line, data: impl FnOnce() -> LineData) -> bool {
        self.is_in_plain_region(cpu) && self.buffers.try_modify(cpu, line, data)
    }
}
