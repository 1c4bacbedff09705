//! The local APIC's timer. Undivided, it counts nanoseconds.

use serde::{Deserialize, Serialize};

use crate::devices::time::timing::{MIN_PERIOD, NEVER, next_period};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
enum Mode {
    #[default]
    OneShot,
    Periodic,
    TscDeadline,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Timer {
    mode: Mode,
    divide_configuration: u32,
    initial_count: u32,
    tsc_deadline: u64,
    /// When the timer fires next.
    due: Option<u64>,
}

impl Timer {
    pub fn deadline(&self) -> u64 {
        self.due.unwrap_or(NEVER)
    }

    /// Catches up with `now`, and says whether the timer fired.
    pub fn advance(&mut self, now: u64) -> bool {
        let Some(due) = self.due.filter(|&due| due <= now) else { return false };
        self.tsc_deadline = 0;
        self.due =
            (self.mode == Mode::Periodic).then(|| next_period(due, self.period(), MIN_PERIOD, now));
        true
    }

    /// Follows the timer's LVT entry. A count survives a change between one-shot and periodic.
    pub fn set_mode(&mut self, entry: u32, now: u64) {
        let mode = match entry >> 17 & 3 {
            0 => Mode::OneShot,
            1 => Mode::Periodic,
            _ => Mode::TscDeadline,
        };
        if mode == self.mode {
            return;
        }
        if mode == Mode::TscDeadline || self.mode == Mode::TscDeadline {
            (self.initial_count, self.tsc_deadline) = (0, 0);
        }
        self.count_from(self.current_count(now), now);
        self.mode = mode;
    }

    pub fn divide_configuration(&self) -> u32 {
        self.divide_configuration
    }

    pub fn set_divide_configuration(&mut self, value: u32, now: u64) {
        let count = self.current_count(now);
        self.divide_configuration = value;
        if self.mode != Mode::TscDeadline {
            self.count_from(count, now);
        }
    }

    pub fn initial_count(&self) -> u32 {
        self.initial_count
    }

    pub fn set_initial_count(&mut self, count: u32, now: u64) {
        if self.mode != Mode::TscDeadline {
            self.initial_count = count;
            self.count_from(count, now);
        }
    }

    pub fn current_count(&self, now: u64) -> u32 {
        match self.due {
            // A short period passes several times between two interrupts.
            Some(due) if due > now && self.initial_count != 0 => {
                ((due - now - 1) % self.period() / self.divisor() + 1) as u32
            }
            _ => 0,
        }
    }

    pub fn is_in_tsc_deadline_mode(&self) -> bool {
        self.mode == Mode::TscDeadline
    }

    pub fn tsc_deadline(&self) -> u64 {
        self.tsc_deadline
    }

    /// Arms the timer for the time `due`, when the TSC reaches `tsc`. A `tsc` of zero disarms it.
    pub fn set_tsc_deadline(&mut self, tsc: u64, due: u64) {
        if self.mode == Mode::TscDeadline {
            self.tsc_deadline = tsc;
            self.due = (tsc != 0).then_some(due);
        }
    }

    fn count_from(&mut self, count: u32, now: u64) {
        self.due = (count != 0).then(|| now + u64::from(count) * self.divisor());
    }

    fn divisor(&self) -> u64 {
        let code = self.divide_configuration & 3 | self.divide_configuration >> 1 & 4;
        1 << ((code + 1) % 8)
    }

    fn period(&self) -> u64 {
        u64::from(self.initial_count) * self.divisor()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PERIODIC: u32 = 1 << 17;
    const TSC_DEADLINE: u32 = 2 << 17;

    fn started(entry: u32, divide_configuration: u32, count: u32) -> Timer {
        let mut timer = Timer::default();
        timer.set_mode(entry, 0);
        timer.set_divide_configuration(divide_configuration, 0);
        timer.set_initial_count(count, 0);
        timer
    }

    #[test]
    fn every_divisor() {
        let deadlines = [0, 1, 2, 3, 8, 9, 10, 11].map(|code| started(0, code, 1).deadline());
        assert_eq!(deadlines, [2, 4, 8, 16, 32, 64, 128, 1]);
    }

    #[test]
    fn one_shot_counts_down_and_stops() {
        let mut timer = started(0, 3, 100);
        assert_eq!([0, 15, 16, 1599].map(|now| timer.current_count(now)), [100, 100, 99, 1]);
        assert_eq!([1599, 1600, 9999].map(|now| timer.advance(now)), [false, true, false]);
        assert_eq!((timer.current_count(9999), timer.deadline()), (0, NEVER));
    }

    #[test]
    fn periodic_coalesces_missed_ticks() {
        let mut timer = started(PERIODIC, 11, 1_000_000);
        assert_eq!([5_250_000; 2].map(|now| timer.advance(now)), [true, false]);
        assert_eq!((timer.current_count(5_250_000), timer.deadline()), (750_000, 6_000_000));
    }

    #[test]
    fn a_short_period_counts_truly_but_fires_rarely() {
        let mut timer = started(PERIODIC, 11, 10);
        assert!(timer.advance(10));
        assert_eq!((timer.current_count(33), timer.deadline()), (7, 10 + MIN_PERIOD));
    }

    #[test]
    fn the_count_survives_a_new_divisor_and_mode() {
        let mut timer = started(0, 11, 1000);
        timer.set_divide_configuration(0, 400);
        timer.set_mode(PERIODIC, 400);
        assert_eq!((timer.current_count(400), timer.deadline()), (600, 1600));
    }

    #[test]
    fn tsc_deadline_mode_excludes_the_count() {
        let mut timer = started(0, 11, 1000);
        timer.set_tsc_deadline(77, 50);
        assert_eq!((timer.tsc_deadline(), timer.deadline()), (0, 1000));
        timer.set_mode(TSC_DEADLINE, 0);
        timer.set_initial_count(5, 0);
        assert_eq!((timer.initial_count(), timer.deadline()), (0, NEVER));
        timer.set_tsc_deadline(77, 50);
        assert_eq!((timer.tsc_deadline(), timer.current_count(0)), (77, 0));
        assert!(timer.advance(50));
        assert_eq!((timer.tsc_deadline(), timer.deadline()), (0, NEVER));
    }
}
