//! Finds where the guest loads position-independent files, with no help from it.
//!
//! A process faults on its way into any code that it has just mapped. So a tripwire stands on the
//! page-fault handler, and another where that will return. There the new page is compared with the
//! files, before any of their instructions has run.

use super::image::{Image, Page};
use crate::interp::Cpu;
use crate::memory::PAGE_SIZE;
use crate::x86::Linear;
use crate::x86::exception::vector;

/// A fault that kills its process never returns.
const MOST_FAULTS: usize = 64;
/// In a page fault's error code: present, write and user.
const KIND: u64 = 0b111;
const USER_READ_OF_ABSENT_PAGE: u64 = 0b100;

struct Fault {
    returns_to: u64,
    page: u64,
}

#[derive(Default)]
pub struct LoadWatcher {
    handler: Option<u64>,
    faults: Vec<Fault>,
}

impl LoadWatcher {
    pub fn tripwires(&self) -> impl Iterator<Item = u64> {
        self.faults.iter().map(|fault| fault.returns_to).chain(self.handler)
    }

    /// Follows the IDT of a 64-bit kernel. Returns whether the tripwires have changed.
    pub fn find_handler(&mut self, cpu: &Cpu) -> bool {
        let handler = cpu.peek_handler(vector::PF).or(self.handler);
        std::mem::replace(&mut self.handler, handler) != handler
    }

    /// For a vCPU at any tripwire. Returns whether the tripwires have changed.
    pub fn arrive(&mut self, cpu: &Cpu, images: &mut [Image]) -> bool {
        if Some(cpu.rip()) == self.handler {
            let frame = cpu.peek_words(Linear(cpu.stack_pointer()));
            let Some([_, returns_to]) =
                frame.filter(|[code, _]| code & KIND == USER_READ_OF_ABSENT_PAGE)
            else {
                return false;
            };
            self.faults.push(Fault { returns_to, page: cpu.system().cr2 & !(PAGE_SIZE - 1) });
            self.faults.drain(..self.faults.len().saturating_sub(MOST_FAULTS));
            return true;
        }
        let before = self.faults.len();
        let mut page: Page = [0; _];
        self.faults.retain(|fault| {
            let served = fault.returns_to == cpu.rip()
                && cpu.peek(Linear(fault.page), &mut page) == page.len();
            if served {
                images.iter_mut().for_each(|image| image.recognise(fault.page, &page));
            }
            !served
        });
        self.faults.len() != before
    }
}
