//! The PC's two cascaded 8259A interrupt controllers.

use std::mem;

use serde::{Deserialize, Serialize};

/// The primary's input that the secondary drives.
const CASCADE: u8 = 2;
/// The input reported when a request has gone before it is acknowledged.
const SPURIOUS: u8 = 7;
/// The lines of each chip that can be level-triggered.
const LEVEL_CAPABLE: [u8; 2] = [0xF8, 0xDE];

/// One chip. Each mask has one bit for each input.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Chip {
    lines: u8,
    level_triggered: u8,
    edges: u8,
    in_service: u8,
    masked: u8,
    vector_base: u8,
    /// The input with the highest priority.
    first: u8,
    /// Bit n is set while initialisation command word n is still to come.
    awaited_words: u8,
    auto_eoi: bool,
    rotate_on_auto_eoi: bool,
    fully_nested: bool,
    special_mask: bool,
    read_in_service: bool,
    poll: bool,
}

impl Chip {
    fn set_line(&mut self, input: u8, asserted: bool) {
        let bit = u8::from(asserted) << input;
        self.edges |= bit & !self.lines & !self.level_triggered;
        self.lines = self.lines & !(1 << input) | bit;
    }

    fn requests(&self) -> u8 {
        self.edges | self.lines & self.level_triggered
    }

    /// The rank of the best input in a set: 0 is the highest priority and 8 is none.
    fn rank(&self, inputs: u8) -> u8 {
        inputs.rotate_right(self.first.into()).trailing_zeros() as u8
    }

    fn best(&self, inputs: u8) -> Option<u8> {
        (inputs != 0).then(|| (self.rank(inputs) + self.first) % 8)
    }

    /// The inputs in service that hold back lower ones.
    fn blocking(&self) -> u8 {
        if self.special_mask { self.in_service & !self.masked } else { self.in_service }
    }

    /// The input for which the chip is interrupting.
    fn winner(&self) -> Option<u8> {
        let requests = self.requests() & !self.masked;
        let input = self.best(requests)?;
        let reenters = self.fully_nested && input == CASCADE;
        (self.rank(requests) < self.rank(self.blocking()) + u8::from(reenters)).then_some(input)
    }

    fn acknowledge(&mut self) -> Option<u8> {
        let input = self.winner()?;
        self.edges &= !(1 << input);
        if self.auto_eoi {
            self.end_interrupt(input, self.rotate_on_auto_eoi);
        } else {
            self.in_service |= 1 << input;
        }
        Some(input)
    }

    fn end_interrupt(&mut self, input: u8, rotate: bool) {
        self.in_service &= !(1 << input);
        if rotate {
            self.first = (input + 1) % 8;
        }
    }

    fn read(&mut self, offset: u16) -> u8 {
        match offset {
            _ if mem::take(&mut self.poll) => self.acknowledge().map_or(0, |input| 0x80 | input),
            0 if self.read_in_service => self.in_service,
            0 => self.requests(),
            _ => self.masked,
        }
    }

    fn write_command(&mut self, value: u8) {
        let bit = |n: u8| value >> n & 1 != 0;
        if bit(4) {
            // ICW1. ICW3 follows unless the chip is alone, and ICW4 if asked for.
            let awaited_words = 1 << 2 | u8::from(!bit(1)) << 3 | u8::from(bit(0)) << 4;
            let Self { lines, level_triggered, .. } = *self;
            *self = Self { lines, level_triggered, awaited_words, ..Self::default() };
        } else if bit(3) {
            // OCW3.
            self.poll = bit(2);
            if bit(1) {
                self.read_in_service = bit(0);
            }
            if bit(6) {
                self.special_mask = bit(5);
            }
        } else {
            // OCW2.
            match (bit(7), bit(6), bit(5)) {
                (rotate, false, false) => self.rotate_on_auto_eoi = rotate,
                (rotate, false, true) => {
                    if let Some(input) = self.best(self.blocking()) {
                        self.end_interrupt(input, rotate);
                    }
                }
                (rotate, true, true) => self.end_interrupt(value % 8, rotate),
                (true, true, false) => self.first = (value + 1) % 8,
                (false, true, false) => {}
            }
        }
    }

    fn write_data(&mut self, value: u8) {
        match self.awaited_words.trailing_zeros() {
            2 => self.vector_base = value & 0xF8,
            // ICW3 describes the wiring, which is fixed.
            3 => {}
            4 => (self.auto_eoi, self.fully_nested) = (value & 0x02 != 0, value & 0x10 != 0),
            _ => self.masked = value,
        }
        self.awaited_words &= self.awaited_words.wrapping_sub(1);
    }
}

/// Chip 0 is the primary, with lines 0 to 7. Chip 1 has lines 8 to 15.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Pics([Chip; 2]);

impl Default for Pics {
    /// With a BIOS's vectors, and every line masked.
    fn default() -> Self {
        let chip = |vector_base, masked| Chip { vector_base, masked, ..Chip::default() };
        let primary = Chip { level_triggered: 1 << CASCADE, ..chip(0x08, !(1 << CASCADE)) };
        Self([primary, chip(0x70, 0xFF)])
    }
}

impl Pics {
    /// Changes one chip, and passes on the secondary's output.
    fn change<R>(&mut self, chip: usize, change: impl FnOnce(&mut Chip) -> R) -> R {
        let result = change(&mut self.0[chip]);
        let output = self.0[1].winner().is_some();
        self.0[0].set_line(CASCADE, output);
        result
    }

    pub fn set_line(&mut self, line: u8, asserted: bool) {
        self.change(usize::from(line / 8), |chip| chip.set_line(line % 8, asserted));
    }

    pub fn is_masked(&self, line: u8) -> bool {
        self.0[usize::from(line / 8)].masked >> (line % 8) & 1 != 0
            || (line >= 8 && self.is_masked(CASCADE))
    }

    /// Whether the primary is interrupting.
    pub fn output(&self) -> bool {
        self.0[0].winner().is_some()
    }

    /// The interrupt-acknowledge cycle, which always yields a vector.
    pub fn acknowledge(&mut self) -> u8 {
        let vector = |chip: &Chip, input: Option<u8>| chip.vector_base | input.unwrap_or(SPURIOUS);
        match self.0[0].acknowledge() {
            Some(CASCADE) => {
                let input = self.change(1, Chip::acknowledge);
                vector(&self.0[1], input)
            }
            input => vector(&self.0[0], input),
        }
    }

    pub fn read(&mut self, chip: usize, offset: u16) -> u8 {
        self.change(chip, |chip| chip.read(offset))
    }

    pub fn write(&mut self, chip: usize, offset: u16, value: u8) {
        let write = if offset == 0 { Chip::write_command } else { Chip::write_data };
        self.change(chip, |chip| write(chip, value));
    }

    /// The chipset's edge/level control register.
    pub fn trigger_mode(&self, chip: usize) -> u8 {
        self.0[chip].level_triggered & LEVEL_CAPABLE[chip]
    }

    pub fn set_trigger_mode(&mut self, chip: usize, value: u8) {
        let capable = LEVEL_CAPABLE[chip];
        self.change(chip, |chip| {
            chip.level_triggered = chip.level_triggered & !capable | value & capable;
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const EOI: u8 = 0x20;

    /// Vectors 0x20 to 0x2F, nothing masked, and an edge on each of `lines`.
    fn raised(icw4: u8, lines: &[u8]) -> Pics {
        let mut pics = Pics::default();
        for (chip, words) in [[0x20, 4, icw4], [0x28, 2, 1]].into_iter().enumerate() {
            pics.write(chip, 0, 0x11);
            words.into_iter().for_each(|word| pics.write(chip, 1, word));
        }
        lines.iter().for_each(|&line| pics.pulse(line));
        pics
    }

    impl Pics {
        fn pulse(&mut self, line: u8) {
            self.set_line(line, true);
            self.set_line(line, false);
        }

        fn take(&mut self) -> Option<u8> {
            self.output().then(|| self.acknowledge())
        }
    }

    #[test]
    fn priority_runs_through_the_cascade() {
        let mut pics = raised(1, &[4, 9, 8, 0]);
        for vector in [0x20, 0x28, 0x29, 0x24] {
            assert_eq!([pics.take(), pics.take()], [Some(vector), None]);
            pics.write(1, 0, EOI);
            pics.write(0, 0, EOI);
        }
        assert_eq!((pics.output(), pics.acknowledge()), (false, 0x27));
    }

    #[test]
    fn a_masked_request_waits() {
        let mut pics = raised(1, &[3]);
        pics.write(0, 1, 0x0C);
        assert_eq!((pics.take(), pics.read(0, 0), pics.read(0, 1)), (None, 0x08, 0x0C));
        assert!(pics.is_masked(3) && pics.is_masked(8) && !pics.is_masked(0));
        pics.write(0, 1, 0);
        pics.write(0, 0, 0x0B);
        assert_eq!((pics.take(), pics.read(0, 0)), (Some(0x23), 0x08));
    }

    #[test]
    fn a_level_repeats_until_it_drops() {
        let mut pics = raised(3, &[]);
        pics.set_trigger_mode(0, 0xFF);
        pics.set_line(5, true);
        assert_eq!(
            (pics.trigger_mode(0), pics.take(), pics.take()),
            (0xF8, Some(0x25), Some(0x25))
        );
        pics.set_line(5, false);
        assert_eq!(pics.take(), None);
    }

    #[test]
    fn rotation_and_polling() {
        let mut pics = raised(1, &[1, 4, 6]);
        pics.write(0, 0, 0xC3);
        assert_eq!(pics.take(), Some(0x24));
        pics.write(0, 0, 0xA0);
        pics.pulse(4);
        for input in [6, 1, 4] {
            pics.write(0, 0, 0x0C);
            assert_eq!(pics.read(0, 0), 0x80 | input);
            pics.write(0, 0, 0x60 | input);
        }
    }

    #[test]
    fn special_mask_lets_lower_inputs_in() {
        let mut pics = raised(1, &[1, 5]);
        pics.take();
        pics.write(0, 1, 0x02);
        assert_eq!(pics.take(), None);
        pics.write(0, 0, 0x68);
        assert_eq!(pics.take(), Some(0x25));
    }

    #[test]
    fn only_fully_nested_mode_reenters_the_cascade() {
        for (icw4, expected) in [(0x01, None), (0x11, Some(0x28))] {
            let mut pics = raised(icw4, &[12]);
            pics.take();
            pics.pulse(8);
            assert_eq!(pics.take(), expected);
        }
    }
}
