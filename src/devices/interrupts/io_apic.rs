//! The I/O APIC: Intel's 82093AA with the EOI register of its successors.

use serde::{Deserialize, Serialize};

use super::message::{Delivery, Destination, LEVEL_TRIGGERED, MASKED, Message};

const PINS: usize = 24;

// Offsets in memory.
const SELECT: u32 = 0x00;
const WINDOW: u32 = 0x10;
const EOI: u32 = 0x40;

// Registers behind the window.
const ID: u8 = 0;
const VERSION: u8 = 1;
const ARBITRATION_ID: u8 = 2;
const ENTRIES: u8 = 0x10;
const ENTRIES_END: u8 = ENTRIES + 2 * PINS as u8;

/// A level-triggered interrupt was sent and awaits its EOI.
const REMOTE_IRR: u64 = 1 << 14;
const ENTRY_WRITABLE: u64 = 0xFF00_0000_0001_AFFF;

/// Lines are given as asserted or not, so an entry's polarity has no effect.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct IoApic {
    id: u32,
    selected: u8,
    entries: [u64; PINS],
    /// One bit for each pin that is asserted.
    lines: u32,
    /// One bit for each edge-triggered pin that has a message to send.
    edges: u32,
}

impl Default for IoApic {
    fn default() -> Self {
        Self { id: 0, selected: 0, entries: [MASKED; PINS], lines: 0, edges: 0 }
    }
}

fn is_level_triggered(entry: u64) -> bool {
    entry & LEVEL_TRIGGERED != 0 && Delivery::of(entry).is_vectored()
}

impl IoApic {
    pub fn is_masked(&self, pin: u8) -> bool {
        self.entries[usize::from(pin)] & MASKED != 0
    }

    pub fn set_line(&mut self, pin: u8, asserted: bool) {
        let bit = u32::from(asserted) << pin;
        if !self.is_masked(pin) && !is_level_triggered(self.entries[usize::from(pin)]) {
            self.edges |= bit & !self.lines;
        }
        self.lines = self.lines & !(1 << pin) | bit;
    }

    /// The next message to send. Any change of state can make some.
    pub fn take_message(&mut self) -> Option<Message> {
        let mut candidates = self.lines | self.edges;
        while candidates != 0 {
            let pin = candidates.trailing_zeros();
            candidates &= !(1 << pin);
            let entry = &mut self.entries[pin as usize];
            let level_triggered = is_level_triggered(*entry);
            if self.edges & 1 << pin != 0 {
                self.edges &= !(1 << pin);
            } else if level_triggered && *entry & (MASKED | REMOTE_IRR) == 0 {
                *entry |= REMOTE_IRR;
            } else {
                continue;
            }
            return Some(Message {
                level_triggered,
                ..Message::edge(*entry, Destination::narrow(*entry))
            });
        }
        None
    }

    pub fn end_interrupt(&mut self, vector: u8) {
        for entry in self.entries.iter_mut().filter(|entry| **entry as u8 == vector) {
            *entry &= !REMOTE_IRR;
        }
    }

    /// The pin whose entry is selected, and the position of the selected half.
    fn selected_entry(&self) -> (usize, u8) {
        (usize::from(self.selected - ENTRIES) / 2, self.selected % 2 * 32)
    }

    pub fn read(&self, offset: u32) -> u32 {
        match (offset, self.selected) {
            (SELECT, selected) => selected.into(),
            (WINDOW, ID | ARBITRATION_ID) => self.id,
            (WINDOW, VERSION) => (PINS as u32 - 1) << 16 | 0x20,
            (WINDOW, ENTRIES..ENTRIES_END) => {
                let (pin, shift) = self.selected_entry();
                (self.entries[pin] >> shift) as u32
            }
            _ => 0,
        }
    }

    pub fn write(&mut self, offset: u32, value: u32) {
        match (offset, self.selected) {
            (SELECT, _) => self.selected = value as u8,
            (EOI, _) => self.end_interrupt(value as u8),
            (WINDOW, ID) => self.id = value & 0x0F00_0000,
            (WINDOW, ENTRIES..ENTRIES_END) => {
                let (pin, shift) = self.selected_entry();
                let (entry, written) =
                    (&mut self.entries[pin], ENTRY_WRITABLE & 0xFFFF_FFFF << shift);
                *entry = *entry & !written | u64::from(value) << shift & written;
                // Software for chips without the EOI register relies on this.
                if !is_level_triggered(*entry) {
                    *entry &= !REMOTE_IRR;
                }
            }
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl IoApic {
        fn set(&mut self, register: u32, value: u32) {
            self.write(SELECT, register);
            self.write(WINDOW, value);
        }

        fn sent(&mut self) -> usize {
            std::iter::from_fn(|| self.take_message()).count()
        }
    }

    #[test]
    fn read_only_bits_stay() {
        let mut chip = IoApic::default();
        for (register, expected) in
            [(0, 0x0F00_0000), (1, 0x17_0020), (0x3E, 0x1_AFFF), (0x3F, 0xFF00_0000), (0x40, 0)]
        {
            chip.set(register, u32::MAX);
            assert_eq!(chip.read(WINDOW), expected);
        }
    }

    #[test]
    fn an_edge_is_sent_once_and_lost_while_masked() {
        let mut chip = IoApic::default();
        chip.set_line(4, true);
        chip.set(0x19, 3 << 24);
        chip.set(0x18, 0x31);
        chip.set_line(4, true);
        assert_eq!(chip.sent(), 0);
        chip.set_line(4, false);
        chip.set_line(4, true);
        assert_eq!(chip.take_message(), Some(Message::edge(0x31, Destination::Physical(3))));
        assert_eq!(chip.sent(), 0);
    }

    #[test]
    fn a_level_is_sent_again_after_each_eoi() {
        let mut chip = IoApic::default();
        chip.set_line(9, true);
        chip.set(0x22, 0x8039);
        assert!(chip.take_message().unwrap().level_triggered);
        chip.write(EOI, 0x38);
        assert_eq!((chip.sent(), chip.read(WINDOW)), (0, 0xC039));
        chip.write(EOI, 0x39);
        assert_eq!(chip.sent(), 1);
        chip.set(0x22, 0x1_0039);
        chip.set(0x22, 0x8039);
        assert_eq!(chip.sent(), 1);
        chip.set_line(9, false);
        chip.end_interrupt(0x39);
        assert_eq!((chip.sent(), chip.read(WINDOW)), (0, 0x8039));
    }
}
