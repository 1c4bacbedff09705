//! Interrupts that the monitor makes up.

use super::{LocalApic, lvt};

const FIRST_INTERRUPT: u8 = 32;

impl LocalApic {
    /// Requests and acknowledges an interrupt in one step, unless the priority would delay it.
    /// If none is `wanted`, it is one that any guest must expect: its timer's, else a spurious one.
    pub fn accept(&mut self, wanted: Option<u8>) -> Option<u8> {
        let timer = self.unmasked(lvt::TIMER).map(|entry| entry as u8);
        let Some(vector) = wanted.or(timer.filter(|&vector| vector >= FIRST_INTERRUPT)) else {
            // It is never in service, and gets no EOI.
            let spurious = self.spurious as u8;
            return (self.software_enabled() && spurious >= FIRST_INTERRUPT).then_some(spurious);
        };
        if vector & 0xF0 <= self.processor_priority() {
            return None;
        }
        // A guest that has not turned its APIC on would never end the interrupt there.
        self.in_service.set(vector, self.software_enabled());
        Some(vector)
    }
}
