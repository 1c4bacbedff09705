//! What the monitor can do to a vCPU between its instructions, unknown to the guest.

use std::ops::Range;

use super::Fatal;
use crate::asf::Cause;
use crate::interp::{Cpu, Interpreter, Pause};
use crate::memory::{GuestAddress, PAGE_SIZE};
use crate::x86::Linear;
use crate::x86::exception::{Event, vector};
use crate::x86::paging::{self, Access, Unobtrusive};
use crate::x86::segment::Gate;
use crate::x86::state::CpuState;

/// Linear addresses, in any address space, at which a turn pauses. Their pages stay out of the
/// TLBs, so they cost nothing elsewhere.
#[derive(Clone, Debug, Default)]
pub struct Tripwires {
    pub code: Vec<u64>,
    pub data: Vec<Watch>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Watch {
    pub range: Range<u64>,
    pub reads: bool,
    pub writes: bool,
}

impl Watch {
    fn overlaps(&self, at: u64, len: u64) -> bool {
        self.range.start < at.saturating_add(len) && at < self.range.end
    }
}

impl Tripwires {
    /// Whether an instruction is marked in the aligned `size` bytes around `at`.
    pub(in crate::interp) fn code_near(&self, at: Linear, size: u64) -> bool {
        self.code.iter().any(|mark| mark ^ at.0 < size)
    }

    pub(in crate::interp) fn cover(&self, at: Linear, access: Access) -> bool {
        if access == Access::Fetch {
            return self.code_near(at, PAGE_SIZE);
        }
        self.data.iter().any(|watch| watch.overlaps(at.0 - at.page_offset(), PAGE_SIZE))
    }
}

impl Interpreter {
    /// `cpus` are all of the machine's.
    pub fn set_tripwires(&self, tripwires: Tripwires, cpus: &mut [Cpu]) {
        self.tripwires_set.set(!(tripwires.code.is_empty() && tripwires.data.is_empty()));
        self.tripwires.replace(tripwires);
        cpus.iter_mut().for_each(|cpu| cpu.tlb.clear());
    }
}

impl Cpu {
    pub(in crate::interp) fn match_watches(&mut self, at: Linear, len: usize, wrote: bool) {
        let tripwires = self.shared.tripwires.borrow();
        let hit = tripwires.data.iter().find(|watch| {
            watch.overlaps(at.0, len as u64) && if wrote { watch.writes } else { watch.reads }
        });
        let first = hit.map(|watch| at.0.max(watch.range.start));
        drop(tripwires);
        if let Some(at) = first {
            self.pause_after(Pause::Watchpoint { at, wrote });
        }
    }

    /// Where the page tables put `at`, whatever rights they give. It sets no Accessed bit.
    pub fn physical(&self, at: Linear) -> Option<GuestAddress> {
        let (tables, mask) = (Unobtrusive(&self.shared.ram), self.shared.model.physical_mask());
        let mapping = paging::walk(&self.sys, mask, &tables, at, Access::Read, false).ok()?;
        at.is_canonical().then(|| mapping.address(at))
    }

    /// Calls `visit` for each page's part of `len` bytes, until one is unmapped or it returns false.
    /// Returns how many bytes came before that.
    fn for_each_page(
        &self,
        start: Linear,
        len: usize,
        mut visit: impl FnMut(GuestAddress, Range<usize>) -> bool,
    ) -> usize {
        let mut done = 0;
        while done < len {
            let at = start.plus(done as u64);
            let end = len.min(done + (PAGE_SIZE - at.page_offset()) as usize);
            if !self.physical(at).is_some_and(|at| visit(at, done..end)) {
                break;
            }
            done = end;
        }
        done
    }

    /// Reads RAM, speculative stores included, and aborts nothing. Returns how many bytes it could.
    pub fn peek(&self, at: Linear, data: &mut [u8]) -> usize {
        self.for_each_page(at, data.len(), |at, part| self.shared.ram.read(at, &mut data[part]))
    }

    /// The same for whole 64-bit words.
    pub fn peek_words<const N: usize>(&self, at: Linear) -> Option<[u64; N]> {
        let mut words = [0; N];
        (self.peek(at, bytemuck::cast_slice_mut(&mut words)) == 8 * N).then_some(words)
    }

    /// Where the IDT of a 64-bit kernel sends a vector.
    pub fn peek_handler(&self, vector: u8) -> Option<u64> {
        let gate = self.sys.idt_entry(vector).filter(|_| self.sys.long_mode())?;
        self.peek_words(gate).map(|[low, high]| Gate::new(low, high).offset)
    }

    /// Writes RAM within one page, and aborts nothing: a rollback can undo it.
    pub fn poke_physical(&self, at: GuestAddress, data: &[u8]) -> bool {
        self.shared.code.overwrite(at, data.len());
        self.shared.ram.write(at, data)
    }

    /// Changes registers. An open region stays open.
    pub fn edit(&mut self, change: impl FnOnce(&mut CpuState)) {
        let mut state = self.state();
        change(&mut state);
        self.set_state(&state);
    }

    /// While held, interrupts and NMIs stay pending, unless the vCPU is halted.
    pub fn hold_interrupts(&mut self, hold: bool) {
        self.holds_interrupts = hold;
    }

    /// Aborts the open region here and now, with no exception. Returns whether there was one.
    pub fn force_abort(&mut self, cause: Cause) -> bool {
        let aborted = self.abort(cause);
        self.roll_back();
        aborted
    }

    /// Takes an interrupt or an NMI here and now, whatever masks it, and without the APIC.
    pub fn force_interrupt(&mut self, number: u8) -> Result<(), Fatal> {
        self.abort_for_interrupt();
        self.sys.nmi_blocked |= number == vector::NMI;
        self.deliver(Event::Interrupt(number))
    }
}
