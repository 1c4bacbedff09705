//! Arithmetic that the timers share.

pub const NANOS_PER_SECOND: u64 = 1_000_000_000;
/// The deadline of a timer that is not armed.
pub const NEVER: u64 = u64::MAX;
/// A periodic timer interrupts no more often, so that a guest cannot drown the monitor.
pub const MIN_PERIOD: u64 = 100_000;

/// The frequency, in hertz and below 1 GHz, of a counter that started with the machine.
#[derive(Clone, Copy)]
pub struct Rate(pub u64);

impl Rate {
    /// Whole ticks up to a time.
    pub fn ticks(self, nanos: u64) -> u64 {
        nanos / NANOS_PER_SECOND * self.0 + nanos % NANOS_PER_SECOND * self.0 / NANOS_PER_SECOND
    }

    /// The first time at which `ticks` have passed.
    pub fn nanos(self, ticks: u64) -> u64 {
        let fraction = (ticks % self.0 * NANOS_PER_SECOND).div_ceil(self.0);
        (ticks / self.0).saturating_mul(NANOS_PER_SECOND).saturating_add(fraction)
    }
}

/// When a periodic timer that was `due` fires next: still in phase, after `now`, and at least
/// `gap` later. The ticks in between are dropped. Any unit will do.
pub fn next_period(due: u64, period: u64, gap: u64, now: u64) -> u64 {
    let wait = (now.saturating_sub(due) + 1).max(gap);
    due.saturating_add(wait.next_multiple_of(period))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tick_starts_at_exactly_its_time() {
        for rate in [Rate(32_768), Rate(1_193_182), Rate(3_579_545)] {
            for ticks in [1, 2, 32_768, 1_193_183, 1 << 44] {
                let time = rate.nanos(ticks);
                assert_eq!((rate.ticks(time - 1), rate.ticks(time)), (ticks - 1, ticks));
            }
        }
    }

    #[test]
    fn periods_stay_in_phase() {
        assert_eq!(next_period(100, 30, 1, 100), 130);
        assert_eq!(next_period(100, 30, 1, 190), 220);
        assert_eq!(next_period(100, 30, 70, 100), 190);
    }
}
