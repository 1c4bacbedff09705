//! Remembering the instructions that user code tried and the CPU lacks, to explain a SIGILL.

use crate::interp::{Cpu, Interpreter};
use crate::x86::missing::Missing;

/// How many different places are remembered.
const KEPT: usize = 64;

impl Cpu {
    /// For an instruction that is raising #UD.
    pub(super) fn missing_at_rip(&mut self) -> Option<Missing> {
        if self.sys.cpl != 3 {
            return None;
        }
        let cr2 = self.sys.cr2;
        let fetched = self.fetch_bytes();
        self.sys.cr2 = cr2;
        Missing::find(&self.shared.model, self.code_bits, &fetched.ok()?.0, self.rip)
    }

    /// The kernel is about to be told of it, with the present rIP.
    pub(super) fn note_missing(&self, missing: Option<Missing>) {
        let Some(mut missing) = missing else { return };
        missing.reported_rip = self.rip;
        let mut kept = self.shared.missing.borrow_mut();
        kept.retain(|other| other.rip() != missing.rip());
        if kept.len() == KEPT {
            kept.remove(0);
        }
        kept.push(missing);
    }
}

impl Interpreter {
    /// The latest comes last.
    pub fn take_missing(&self) -> Vec<Missing> {
        self.missing.take()
    }
}
