//! The MC146818 real-time clock and its CMOS memory.

use std::mem;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::calendar::{Date, SECONDS_PER_DAY};
use super::timing::{NEVER, Rate};
use crate::devices::layout::CMOS_CENTURY;

const RATE: Rate = Rate(32_768);
/// How long before each update the warning shows: 244 µs.
const UPDATE_WARNING_TICKS: u64 = 8;

const SECOND: u8 = 0;
const SECOND_ALARM: u8 = 1;
const MINUTE: u8 = 2;
const MINUTE_ALARM: u8 = 3;
const HOUR: u8 = 4;
const HOUR_ALARM: u8 = 5;
const WEEKDAY: u8 = 6;
const DAY: u8 = 7;
const MONTH: u8 = 8;
const YEAR: u8 = 9;
const A: u8 = 0xA;
const B: u8 = 0xB;
const C: u8 = 0xC;
const D: u8 = 0xD;

const A_RATE: u8 = 0x0F;
const A_DIVIDER_RESET: u8 = 0x60;
const A_UPDATING: u8 = 0x80;
const B_24_HOURS: u8 = 0x02;
const B_BINARY: u8 = 0x04;
const B_SET: u8 = 0x80;
const C_INTERRUPT: u8 = 0x80;
const D_VALID: u8 = 0x80;
// Enables in register B, and flags in register C.
const UPDATE: u8 = 0x10;
const ALARM: u8 = 0x20;
const PERIODIC: u8 = 0x40;

const PM: u8 = 0x80;
/// An alarm register from here up matches any time.
const ALARM_ANY: u8 = 0xC0;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Rtc {
    selected: u8,
    /// Every register that is not part of `date`.
    #[serde(with = "serde_big_array::BigArray")]
    memory: [u8; 128],
    date: Date,
    /// Added to the machine's time in ticks, this gives the state of the divider chain.
    phase: u64,
    /// The machine's time in ticks, as far as the clock has caught up.
    ticks: u64,
}

impl Rtc {
    /// A clock that shows `time` since 1970, in UTC, when the machine starts.
    pub fn new(time: Duration) -> Self {
        let mut rtc = Self {
            selected: 0,
            memory: [0; 128],
            date: Date::from_unix(time.as_secs()),
            phase: RATE.ticks(time.subsec_nanos().into()),
            ticks: 0,
        };
        *rtc.register_mut(A) = 0x26;
        *rtc.register_mut(B) = B_24_HOURS;
        rtc
    }

    /// Shows `time` since 1970 from `now` on, as a battery-backed clock would after a long pause.
    pub fn set_date(&mut self, now: u64, time: Duration) {
        self.advance(now);
        self.date = Date::from_unix(time.as_secs());
    }

    fn register(&self, index: u8) -> u8 {
        self.memory[usize::from(index)]
    }

    fn register_mut(&mut self, index: u8) -> &mut u8 {
        &mut self.memory[usize::from(index)]
    }

    fn divider_runs(&self) -> bool {
        self.register(A) & A_DIVIDER_RESET != A_DIVIDER_RESET
    }

    /// Ticks between updates of the date, if there are any.
    fn update_period(&self) -> Option<u64> {
        (self.divider_runs() && self.register(B) & B_SET == 0).then_some(RATE.0)
    }

    /// Ticks between periodic interrupts, if there are any.
    fn interrupt_period(&self) -> Option<u64> {
        match self.register(A) & A_RATE {
            _ if !self.divider_runs() => None,
            0 => None,
            rate @ (1 | 2) => Some(64 << rate),
            rate => Some(1 << (rate - 1)),
        }
    }

    /// Ticks until the current `period` ends.
    fn remaining(&self, period: u64) -> u64 {
        period - (self.ticks + self.phase) % period
    }

    /// The level of the interrupt line.
    pub fn interrupting(&self) -> bool {
        self.register(B) & self.register(C) != 0
    }

    pub fn deadline(&self) -> u64 {
        let enabled = |events| self.register(B) & events != 0 && !self.interrupting();
        let periodic = self.interrupt_period().filter(|_| enabled(PERIODIC));
        let update = self.update_period().filter(|_| enabled(UPDATE | ALARM));
        // Every periodic rate divides a second.
        periodic.or(update).map_or(NEVER, |period| RATE.nanos(self.ticks + self.remaining(period)))
    }

    /// Catches up with `now`. Reads and writes happen at the time last given here.
    pub fn advance(&mut self, now: u64) {
        let (from, to) = (self.ticks + self.phase, RATE.ticks(now).max(self.ticks) + self.phase);
        self.ticks = to - self.phase;
        let ended = |period: Option<u64>| period.map_or(0, |period| to / period - from / period);
        if ended(self.interrupt_period()) > 0 {
            *self.register_mut(C) |= PERIODIC;
        }
        let seconds = ended(self.update_period());
        if seconds > 0 {
            let rang = (1..=seconds.min(SECONDS_PER_DAY)).any(|n| self.rings(self.date.plus(n)));
            *self.register_mut(C) |= if rang { UPDATE | ALARM } else { UPDATE };
            self.date = self.date.plus(seconds);
        }
    }

    fn rings(&self, date: Date) -> bool {
        [(SECOND_ALARM, date.second), (MINUTE_ALARM, date.minute), (HOUR_ALARM, date.hour)]
            .into_iter()
            .all(|(index, value)| {
                let alarm = self.register(index);
                alarm >= ALARM_ANY || alarm == self.encode(index, value)
            })
    }

    fn date_field(&mut self, index: u8) -> Option<&mut u8> {
        Some(match index {
            SECOND => &mut self.date.second,
            MINUTE => &mut self.date.minute,
            HOUR => &mut self.date.hour,
            WEEKDAY => &mut self.date.weekday,
            DAY => &mut self.date.day,
            MONTH => &mut self.date.month,
            YEAR => &mut self.date.year,
            CMOS_CENTURY => &mut self.date.century,
            _ => return None,
        })
    }

    fn has_12_hours(&self, index: u8) -> bool {
        matches!(index, HOUR | HOUR_ALARM) && self.register(B) & B_24_HOURS == 0
    }

    /// What the upper four bits of a register count.
    fn radix(&self) -> u8 {
        if self.register(B) & B_BINARY == 0 { 10 } else { 16 }
    }

    fn encode(&self, index: u8, value: u8) -> u8 {
        let digits = |value: u8| ((value / self.radix()) << 4) | (value % self.radix());
        if !self.has_12_hours(index) {
            return digits(value);
        }
        let hour = digits(if value.is_multiple_of(12) { 12 } else { value % 12 });
        if value < 12 { hour } else { hour | PM }
    }

    fn decode(&self, index: u8, value: u8) -> u8 {
        let number = |digits: u8| (digits >> 4) * self.radix() + (digits & 0xF);
        if !self.has_12_hours(index) {
            return number(value);
        }
        number(value & !PM) % 12 + if value & PM == 0 { 0 } else { 12 }
    }

    /// The top bit masks the chipset's NMIs, of which there are none.
    pub fn select(&mut self, value: u8) {
        self.selected = value & 0x7F;
    }

    pub fn read(&mut self) -> u8 {
        let index = self.selected;
        if let Some(&mut value) = self.date_field(index) {
            return self.encode(index, value);
        }
        let update_near = |period| self.remaining(period) <= UPDATE_WARNING_TICKS;
        match index {
            A if self.update_period().is_some_and(update_near) => self.register(A) | A_UPDATING,
            C if self.interrupting() => mem::take(self.register_mut(C)) | C_INTERRUPT,
            C => mem::take(self.register_mut(C)),
            D => D_VALID,
            _ => self.register(index),
        }
    }

    pub fn write(&mut self, value: u8) {
        let (index, divider_ran) = (self.selected, self.divider_runs());
        let decoded = self.decode(index, value);
        match (self.date_field(index), index) {
            (Some(field), _) => *field = decoded,
            (_, A) => *self.register_mut(A) = value & !A_UPDATING,
            (_, B) if value & B_SET != 0 => *self.register_mut(B) = value & !UPDATE,
            (_, C | D) => {}
            _ => *self.register_mut(index) = value,
        }
        if self.divider_runs() && !divider_ran {
            // The first update comes half a second after the divider leaves reset.
            self.phase = RATE.0 * 3 / 2 - self.ticks % RATE.0;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MILLI: u64 = 1_000_000;

    /// Half a second before 2024-12-31 23:59:59 ends.
    fn new_years_eve() -> Rtc {
        Rtc::new(Duration::from_millis(1_735_689_599_500))
    }

    impl Rtc {
        fn get(&mut self, index: u8) -> u8 {
            self.select(index);
            self.read()
        }

        fn set(&mut self, writes: &[(u8, u8)]) {
            for &(index, value) in writes {
                self.select(index);
                self.write(value);
            }
        }

        fn shown(&mut self) -> [u8; 7] {
            [CMOS_CENTURY, YEAR, MONTH, DAY, HOUR, MINUTE, SECOND].map(|index| self.get(index))
        }
    }

    #[test]
    fn the_date_changes_after_a_warning() {
        let mut rtc = new_years_eve();
        assert_eq!((rtc.get(A), rtc.get(D), rtc.deadline()), (0x26, 0x80, NEVER));
        rtc.advance(500 * MILLI - 200_000);
        assert_eq!((rtc.get(A), rtc.shown()), (0xA6, [0x20, 0x24, 0x12, 0x31, 0x23, 0x59, 0x59]));
        rtc.advance(500 * MILLI);
        assert_eq!((rtc.get(A), rtc.shown()), (0x26, [0x20, 0x25, 1, 1, 0, 0, 0]));
    }

    #[test]
    fn binary_and_twelve_hours() {
        let mut rtc = new_years_eve();
        rtc.set(&[(B, B_BINARY)]);
        assert_eq!(rtc.shown(), [20, 24, 12, 31, PM | 11, 59, 59]);
        for (written, hour) in [(12, 0), (PM | 12, 12), (PM | 1, 13)] {
            rtc.set(&[(HOUR, written)]);
            assert_eq!((rtc.date.hour, rtc.get(HOUR)), (hour, written));
        }
    }

    #[test]
    fn setting_holds_the_clock() {
        let mut rtc = new_years_eve();
        rtc.set(&[(B, 0x82), (A, 0x76), (MONTH, 2), (DAY, 0x28)]);
        rtc.advance(7250 * MILLI);
        rtc.set(&[(B, 0x12), (A, 0x26)]);
        assert_eq!(rtc.deadline(), 7750 * MILLI);
        rtc.advance(7750 * MILLI);
        assert_eq!((rtc.shown(), rtc.get(C) & 0x90), ([0x20, 0x24, 2, 0x29, 0, 0, 0], 0x90));
    }

    #[test]
    fn periodic_interrupts_wait_for_register_c() {
        let mut rtc = new_years_eve();
        rtc.set(&[(A, 0x2D), (B, 0x42)]);
        assert_eq!(rtc.deadline(), 125 * MILLI);
        rtc.advance(300 * MILLI);
        assert_eq!((rtc.interrupting(), rtc.deadline()), (true, NEVER));
        assert_eq!([rtc.get(C), rtc.get(C)], [0xC0, 0]);
        assert_eq!((rtc.interrupting(), rtc.deadline()), (false, 375 * MILLI));
    }

    #[test]
    fn an_alarm_rings_even_if_its_second_was_skipped() {
        let mut rtc = new_years_eve();
        rtc.set(&[(SECOND_ALARM, 0x10), (MINUTE_ALARM, 0xFF), (HOUR_ALARM, 0), (B, 0x22)]);
        rtc.advance(10_000 * MILLI);
        assert!(!rtc.interrupting());
        rtc.advance(15_000 * MILLI);
        assert_eq!(rtc.get(C) & 0xA0, 0xA0);
    }

    #[test]
    fn memory_ignores_the_nmi_bit() {
        let mut rtc = new_years_eve();
        rtc.set(&[(0x8F, 0x0A)]);
        assert_eq!(rtc.get(0x0F), 0x0A);
    }

    #[test]
    fn a_clock_that_was_saved_later_waits_for_the_machine() {
        let mut rtc = Rtc::new(Duration::ZERO);
        rtc.advance(5_000_000_000);
        rtc.advance(0);
        assert_eq!(rtc.date.second, 5);
        rtc.advance(6_000_000_000);
        assert_eq!(rtc.date.second, 6);
    }
}
