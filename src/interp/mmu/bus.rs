//! Physical accesses: RAM, with the code cache and ASF kept informed, and devices.

use crate::asf::{Intent, LINE_SIZE, Line, LineData, LineMemory};
use crate::devices::Dma;
use crate::interp::system::Actor;
use crate::interp::{Cpu, Interpreter};
use crate::memory::{GuestAddress, PAGE_SIZE};
use crate::x86::paging::Tables;

/// The lines that `len` bytes at `at` touch.
#[inline(always)]
pub fn lines(at: GuestAddress, len: usize) -> impl Iterator<Item = Line> {
    let end = if len == 0 { 0 } else { (at.0 + len as u64).div_ceil(LINE_SIZE as u64) };
    (at.0 / LINE_SIZE as u64..end).map(Line)
}

fn line_address(line: Line) -> GuestAddress {
    GuestAddress(line.0 * LINE_SIZE as u64)
}

impl LineMemory for Interpreter {
    #[inline(always)]
    fn read_line(&self, line: Line) -> LineData {
        self.ram.read_value(line_address(line)).expect("only RAM is protected")
    }

    fn write_line(&self, line: Line, data: &LineData) {
        self.code.overwrite(line_address(line), LINE_SIZE);
        self.ram.write(line_address(line), data);
    }
}

/// Page walks contend with regions like any other access.
impl Tables for Cpu {
    fn entry(&self, at: GuestAddress, size: usize) -> u64 {
        self.probe(at, size, Intent::Read);
        self.shared.ram.read_word(at, size)
    }

    fn update(&self, at: GuestAddress, size: usize, old: u64, new: u64) -> bool {
        self.probe(at, size, Intent::Write);
        self.shared.code.overwrite(at, size);
        if self.shared.crowded.get() {
            self.shared.ram.compare_exchange(at, size, old.into(), new.into()) != Some(false)
        } else {
            self.shared.ram.write(at, &new.to_le_bytes()[..size]);
            true
        }
    }
}

/// A device. A vCPU that sets it going must then leave its block, which may have been overwritten,
/// and roll back if its own region was hit.
pub struct Requester<'a>(pub &'a Interpreter, pub Actor);

impl Dma for Requester<'_> {
    fn before_access(&self, at: GuestAddress, len: usize, intent: Intent) {
        let mut asf = self.0.asf.borrow_mut();
        if asf.any_open() {
            lines(at, len).for_each(|line| asf.probe_by_device(line, intent, self.0));
            drop(asf);
            if self.0.recording.get() {
                self.0.record_victory(self.1, (at, len), intent);
            }
        }
        let (mut start, end) = (at.0, at.0 + len as u64);
        while intent == Intent::Write && start < end {
            let next = (start + 1).next_multiple_of(PAGE_SIZE).min(end);
            self.0.code.overwrite(GuestAddress(start), (next - start) as usize);
            start = next;
        }
    }
}

impl Interpreter {
    /// For a device that acts of its own accord, between turns.
    pub fn outsider(&self) -> impl Dma {
        Requester(self, Actor::outsider(self.retired.get()))
    }
}

impl Cpu {
    pub(in crate::interp) fn requester(&self) -> Requester<'_> {
        Requester(&self.shared, self.actor(true))
    }

    /// Aborts the other vCPUs' regions that contend with an access. Returns whether there were any.
    #[inline]
    pub(in crate::interp) fn probe(&self, at: GuestAddress, len: usize, intent: Intent) -> bool {
        let (shared, mut asf) = (&*self.shared, self.shared.asf.borrow_mut());
        let contended = asf.any_open()
            && lines(at, len)
                .fold(false, |any, line| asf.probe(self.id, line, intent, shared) | any);
        drop(asf);
        if contended && self.shared.recording.get() {
            self.shared.record_victory(self.actor(false), (at, len), intent);
        }
        contended
    }

    /// Reads within one page.
    #[inline]
    pub(in crate::interp) fn read_physical(&self, at: GuestAddress, data: &mut [u8]) {
        if !self.shared.ram.read(at, data) {
            self.shared.platform.mmio_read(self.id, at, data);
        }
    }

    /// Writes within one page.
    #[inline]
    pub(super) fn write_physical(&mut self, at: GuestAddress, data: &[u8]) {
        self.attention |= self.shared.code.overwrite(at, data.len());
        if !self.shared.ram.write(at, data) {
            self.shared.platform.mmio_write(self.id, at, data, &self.requester());
            self.attention = true;
        }
    }
}
