//! The 8254 interval timer, and the bits of port 0x61 that gate and show its third channel.

use std::mem;

use serde::{Deserialize, Serialize};

use super::timing::{MIN_PERIOD, NEVER, Rate, next_period};

const RATE: Rate = Rate(1_193_182);
const CONTROL: u16 = 3;
/// Ticks between two changes of the memory-refresh bit.
const REFRESH_TICKS: u64 = 18;

// Bits of a control word.
const BCD: u8 = 1 << 0;
const LOW_BYTE: u8 = 1 << 4;
const HIGH_BYTE: u8 = 1 << 5;
const BOTH_BYTES: u8 = LOW_BYTE | HIGH_BYTE;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Mode {
    TerminalCount,
    OneShot,
    RateGenerator,
    SquareWave,
    SoftwareStrobe,
    HardwareStrobe,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Progress {
    /// Waiting for a count.
    Empty,
    /// Waiting for the gate to rise.
    Loaded,
    /// Counting as if since this tick.
    Since(u64),
    /// Held by the gate after this many ticks.
    Held(u64),
}

/// One counter. Its times are in ticks.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct Channel {
    control: u8,
    /// From 1 to 65,536.
    initial: u64,
    progress: Progress,
    gate: bool,
    written_low_byte: Option<u8>,
    high_byte_is_next: bool,
    latched_count: Option<u16>,
    latched_status: Option<u8>,
}

impl Channel {
    fn new(control: u8, gate: bool) -> Self {
        Self {
            control,
            initial: 0x1_0000,
            progress: Progress::Empty,
            gate,
            written_low_byte: None,
            high_byte_is_next: false,
            latched_count: None,
            latched_status: None,
        }
    }

    fn mode(&self) -> Mode {
        match self.control >> 1 & 7 {
            0 => Mode::TerminalCount,
            1 => Mode::OneShot,
            2 | 6 => Mode::RateGenerator,
            3 | 7 => Mode::SquareWave,
            4 => Mode::SoftwareStrobe,
            _ => Mode::HardwareStrobe,
        }
    }

    fn is_periodic(&self) -> bool {
        matches!(self.mode(), Mode::RateGenerator | Mode::SquareWave)
    }

    /// Whether the gate merely pauses the count. Otherwise its rising edge restarts it.
    fn gate_pauses(&self) -> bool {
        matches!(self.mode(), Mode::TerminalCount | Mode::SoftwareStrobe)
    }

    /// The base of the count's four digits.
    fn radix(&self) -> u64 {
        if self.control & BCD == 0 { 16 } else { 10 }
    }

    fn elapsed(&self, now: u64) -> Option<u64> {
        match self.progress {
            Progress::Empty | Progress::Loaded => None,
            Progress::Since(start) => Some(now - start),
            Progress::Held(elapsed) => Some(elapsed),
        }
    }

    fn count(&self, now: u64) -> u16 {
        let (elapsed, radix) = (self.elapsed(now).unwrap_or(0), self.radix());
        let count = match self.mode() {
            Mode::RateGenerator => self.initial - elapsed % self.initial,
            Mode::SquareWave => (self.initial - 2 * elapsed % self.initial) & !1,
            _ => self.initial + radix.pow(4) - elapsed % radix.pow(4),
        };
        (0..4).map(|digit| (count / radix.pow(digit) % radix) << (4 * digit)).sum::<u64>() as u16
    }

    fn output(&self, now: u64) -> bool {
        let Some(elapsed) = self.elapsed(now) else { return self.mode() != Mode::TerminalCount };
        match self.mode() {
            Mode::TerminalCount | Mode::OneShot => elapsed >= self.initial,
            Mode::RateGenerator => !self.gate || elapsed % self.initial != self.initial - 1,
            Mode::SquareWave => !self.gate || elapsed % self.initial < self.initial.div_ceil(2),
            Mode::SoftwareStrobe | Mode::HardwareStrobe => elapsed != self.initial,
        }
    }

    /// When the output first rises.
    fn first_edge(&self) -> Option<u64> {
        let Progress::Since(start) = self.progress else { return None };
        let strobe = matches!(self.mode(), Mode::SoftwareStrobe | Mode::HardwareStrobe);
        Some(start + self.initial + u64::from(strobe))
    }

    fn set_gate(&mut self, gate: bool, now: u64) {
        if mem::replace(&mut self.gate, gate) == gate {
            return;
        }
        self.progress = match self.progress {
            Progress::Empty => Progress::Empty,
            Progress::Held(elapsed) if gate && self.gate_pauses() => Progress::Since(now - elapsed),
            _ if gate => Progress::Since(now),
            Progress::Since(start) if self.gate_pauses() || self.is_periodic() => {
                Progress::Held(now - start)
            }
            unchanged => unchanged,
        };
    }

    fn latch_count(&mut self, now: u64) {
        self.latched_count = self.latched_count.or(Some(self.count(now)));
    }

    fn latch_status(&mut self, now: u64) {
        let no_count = self.elapsed(now).is_none();
        let status = u8::from(self.output(now)) << 7 | u8::from(no_count) << 6 | self.control;
        self.latched_status.get_or_insert(status);
    }

    fn read(&mut self, now: u64) -> u8 {
        if let Some(status) = self.latched_status.take() {
            return status;
        }
        let count = self.latched_count.unwrap_or_else(|| self.count(now));
        let high = self.control & LOW_BYTE == 0 || self.high_byte_is_next;
        self.high_byte_is_next = !high && self.control & HIGH_BYTE != 0;
        if !self.high_byte_is_next {
            self.latched_count = None;
        }
        count.to_le_bytes()[usize::from(high)]
    }

    /// Takes one byte of a count, and says whether that changed the channel's progress.
    fn write(&mut self, value: u8, now: u64) -> bool {
        let bytes = match (self.control & BOTH_BYTES, self.written_low_byte.take()) {
            (LOW_BYTE, _) => [value, 0],
            (HIGH_BYTE, _) => [0, value],
            (_, Some(low)) => [low, value],
            (_, None) => {
                self.written_low_byte = Some(value);
                let stops = self.mode() == Mode::TerminalCount;
                if stops {
                    self.progress = Progress::Empty;
                }
                return stops;
            }
        };
        let (digits, radix) = (u64::from(u16::from_le_bytes(bytes)), self.radix());
        let count = (0..4).map(|digit| (digits >> (4 * digit) & 0xF) * radix.pow(digit)).sum();
        self.initial = if count == 0 { radix.pow(4) } else { count };
        self.progress = match self.mode() {
            Mode::OneShot | Mode::HardwareStrobe => Progress::Loaded,
            _ if self.gate => Progress::Since(now),
            _ => Progress::Held(0),
        };
        true
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Pit {
    channels: [Channel; 3],
    /// The tick at which channel 0 interrupts next.
    due: Option<u64>,
    /// The writable bits of port 0x61.
    system_control: u8,
}

impl Default for Pit {
    /// Channel 0 ticks at 18.2 Hz, as a BIOS leaves it.
    fn default() -> Self {
        let mut channels = [true, true, false].map(|gate| Channel::new(BOTH_BYTES | 3 << 1, gate));
        channels[0].progress = Progress::Since(0);
        Self { due: channels[0].first_edge(), channels, system_control: 0 }
    }
}

impl Pit {
    pub fn deadline(&self) -> u64 {
        self.due.map_or(NEVER, |tick| RATE.nanos(tick))
    }

    /// Catches up with `now`, and says whether the output of channel 0 rose.
    pub fn advance(&mut self, now: u64) -> bool {
        let (now, channel) = (RATE.ticks(now), &self.channels[0]);
        let Some(due) = self.due.filter(|&due| due <= now) else { return false };
        let gap = RATE.ticks(MIN_PERIOD) + 1;
        self.due = channel.is_periodic().then(|| next_period(due, channel.initial, gap, now));
        true
    }

    pub fn read(&mut self, offset: u16, now: u64) -> u8 {
        let channel = self.channels.get_mut(usize::from(offset));
        channel.map_or(0xFF, |channel| channel.read(RATE.ticks(now)))
    }

    pub fn write(&mut self, offset: u16, value: u8, now: u64) {
        let now = RATE.ticks(now);
        let index = if offset == CONTROL { usize::from(value >> 6) } else { offset.into() };
        let Some(channel) = self.channels.get_mut(index) else { return self.read_back(value, now) };
        let restarted = if offset != CONTROL {
            channel.write(value, now)
        } else if value & BOTH_BYTES == 0 {
            channel.latch_count(now);
            false
        } else {
            *channel = Channel::new(value & 0x3F, channel.gate);
            true
        };
        if restarted && index == 0 {
            self.due = channel.first_edge();
        }
    }

    fn read_back(&mut self, command: u8, now: u64) {
        for (index, channel) in self.channels.iter_mut().enumerate() {
            if command & 2 << index != 0 {
                if command & 0x20 == 0 {
                    channel.latch_count(now);
                }
                if command & 0x10 == 0 {
                    channel.latch_status(now);
                }
            }
        }
    }

    pub fn system_control(&self, now: u64) -> u8 {
        let now = RATE.ticks(now);
        let refresh = (now / REFRESH_TICKS % 2) as u8;
        self.system_control | refresh << 4 | u8::from(self.channels[2].output(now)) << 5
    }

    pub fn set_system_control(&mut self, value: u8, now: u64) {
        self.system_control = value & 0xF;
        self.channels[2].set_gate(value & 1 != 0, RATE.ticks(now));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(tick: u64) -> u64 {
        RATE.nanos(tick)
    }

    fn programmed(control: u8, count: u16) -> Pit {
        let mut pit = Pit::default();
        pit.write(CONTROL, control, 0);
        for byte in count.to_le_bytes() {
            pit.write((control >> 6).into(), byte, 0);
        }
        pit
    }

    fn count(pit: &mut Pit, channel: u16, tick: u64) -> u16 {
        u16::from_le_bytes([0; 2].map(|_| pit.read(channel, at(tick))))
    }

    #[test]
    fn periodic_interrupts_coalesce_and_have_a_floor() {
        let mut pit = programmed(0x34, 1193);
        assert_eq!([1192, 5000, 5000].map(|tick| pit.advance(at(tick))), [false, true, false]);
        assert_eq!(pit.deadline(), at(5 * 1193));
        let mut pit = programmed(0x36, 2);
        pit.advance(at(2));
        assert_eq!(pit.deadline(), at(122));
    }

    #[test]
    fn one_shots_interrupt_once() {
        for (control, tick) in [(0x30, 100), (0x38, 101)] {
            let mut pit = programmed(control, 100);
            assert_eq!(pit.deadline(), at(tick));
            assert!(pit.advance(at(tick)));
            assert_eq!((pit.deadline(), count(&mut pit, 0, 102)), (NEVER, 0xFFFE));
        }
    }

    #[test]
    fn a_control_word_stops_the_firmwares_tick() {
        let mut pit = Pit::default();
        assert_eq!(pit.deadline(), at(0x1_0000));
        pit.write(CONTROL, 0x30, 0);
        assert_eq!(pit.deadline(), NEVER);
    }

    #[test]
    fn latches_hold_until_read() {
        let mut pit = programmed(0x34, 1000);
        pit.write(CONTROL, 0, at(10));
        pit.write(CONTROL, 0xC2, at(20));
        assert_eq!(pit.read(0, at(30)), 0xB4);
        assert_eq!([30, 1040].map(|tick| count(&mut pit, 0, tick)), [990, 960]);
    }

    #[test]
    fn decimal_and_single_byte_counts() {
        let mut pit = programmed(0x31, 0x1000);
        assert_eq!([1, 1001].map(|tick| count(&mut pit, 0, tick)), [0x0999, 0x9999]);
        pit.write(CONTROL, 0x20, 0);
        pit.write(0, 3, 0);
        assert_eq!((pit.deadline(), count(&mut pit, 0, 1)), (at(0x300), 0x0202));
    }

    #[test]
    fn the_gate_pauses_or_triggers() {
        let mut pit = programmed(0xB0, 100);
        pit.set_system_control(1, at(50));
        pit.set_system_control(0, at(80));
        assert_eq!(count(&mut pit, 2, 500), 70);
        pit.set_system_control(1, at(500));
        assert_eq!([569, 570].map(|tick| pit.system_control(at(tick)) & 0x21), [0x01, 0x21]);

        for (control, wave) in
            [(0xB2, "00001111"), (0xB4, "11101110"), (0xB6, "11001100"), (0xBA, "11110111")]
        {
            let mut pit = programmed(control, 4);
            pit.set_system_control(1, at(50));
            let level = |tick| (pit.system_control(at(tick)) >> 5).to_string();
            assert_eq!((50..58).map(level).collect::<String>(), wave);
        }
    }
}
