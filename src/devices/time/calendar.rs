//! Gregorian dates, as the real-time clock holds them.

use serde::{Deserialize, Serialize};

pub const SECONDS_PER_DAY: u64 = 86_400;
/// Days from the start of year 0 to the start of 1970.
const UNIX_EPOCH_DAYS: u64 = 719_528;

/// A date and time. The guest sets each field alone, so any of them can be out of range.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Date {
    pub century: u8,
    pub year: u8,
    pub month: u8,
    pub day: u8,
    /// Sunday is 1. It counts on its own, whatever the date.
    pub weekday: u8,
    pub hour: u8,
    pub minute: u8,
    pub second: u8,
}

/// Days from the start of year 0 to the start of a month.
fn days_before(year: u64, month: u8) -> u64 {
    const BEFORE_MONTH: [u64; 12] = [0, 31, 59, 90, 120, 151, 181, 212, 243, 273, 304, 334];
    // The years whose leap day, if they have one, has passed.
    let years = year + u64::from(month > 2);
    let leap_days = years.div_ceil(4) - years.div_ceil(100) + years.div_ceil(400);
    year * 365 + leap_days + BEFORE_MONTH[usize::from(month.clamp(1, 12) - 1)]
}

impl Date {
    pub fn from_unix(seconds: u64) -> Self {
        // Year 0 began on a Saturday.
        let start = Self { month: 1, day: 1, weekday: 7, ..Self::default() };
        start.plus(UNIX_EPOCH_DAYS * SECONDS_PER_DAY + seconds)
    }

    /// The date `seconds` later, with every field in range.
    pub fn plus(self, seconds: u64) -> Self {
        let time = (u64::from(self.hour) * 60 + u64::from(self.minute)) * 60
            + u64::from(self.second)
            + seconds;
        let new_days = time / SECONDS_PER_DAY;
        let old_year = u64::from(self.century) * 100 + u64::from(self.year);
        let days = days_before(old_year, self.month) + u64::from(self.day.max(1) - 1) + new_days;
        let year = (0..=days / 365).rfind(|&year| days_before(year, 1) <= days).unwrap_or(0);
        let month = (1..=12).rfind(|&month| days_before(year, month) <= days).unwrap_or(1);
        Self {
            century: (year / 100 % 100) as u8,
            year: (year % 100) as u8,
            month,
            day: (days - days_before(year, month) + 1) as u8,
            weekday: ((u64::from(self.weekday) + 6 + new_days) % 7 + 1) as u8,
            hour: (time / 3600 % 24) as u8,
            minute: (time / 60 % 60) as u8,
            second: (time % 60) as u8,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn known_dates() {
        for (seconds, expected) in [
            (0, [19, 70, 1, 1, 5, 0, 0, 0]),
            (951_782_400, [20, 0, 2, 29, 3, 0, 0, 0]),
            (1_735_689_599, [20, 24, 12, 31, 3, 23, 59, 59]),
            (4_107_542_400, [21, 0, 3, 1, 2, 0, 0, 0]),
        ] {
            let Date { century, year, month, day, weekday, hour, minute, second } =
                Date::from_unix(seconds);
            assert_eq!([century, year, month, day, weekday, hour, minute, second], expected);
            assert_eq!(Date::from_unix(seconds).plus(1), Date::from_unix(seconds + 1));
        }
    }

    #[test]
    fn an_impossible_date_rolls_over() {
        let date = Date { century: 20, year: 23, month: 2, day: 30, hour: 24, ..Date::default() };
        assert_eq!((date.plus(1).month, date.plus(1).day), (3, 3));
    }
}
