//! Looking at a vCPU's memory from outside the interpreter.

use crate::memory::{PAGE_SIZE, Ram};
use crate::x86::Linear;
use crate::x86::paging::{self, Access, Unobtrusive};
use crate::x86::state::SystemState;

/// Reads memory as a vCPU sees it, leaving no trace in its page tables.
pub struct Observer<'a> {
    pub ram: &'a Ram,
    pub sys: &'a SystemState,
    pub physical_mask: u64,
}

impl Observer<'_> {
    /// A value of up to eight bytes. `None` also if it straddles pages.
    pub fn bytes(&self, at: Linear, len: usize) -> Option<u64> {
        let mapping = paging::walk(
            self.sys,
            self.physical_mask,
            &Unobtrusive(self.ram),
            at,
            Access::Read,
            false,
        )
        .ok()?;
        (at.page_offset() + len as u64 <= PAGE_SIZE)
            .then(|| self.ram.read_word(mapping.address(at), len))
    }
}
