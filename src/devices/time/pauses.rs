//! The time that a clock loses while a debugger has stopped the machine.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// One thread begins and ends pauses. Any may read the time.
#[derive(Debug, Default)]
pub struct Pauses {
    /// The time shown during a pause, plus one. Zero outside.
    frozen: AtomicU64,
    lost: AtomicU64,
}

impl Pauses {
    /// What the clock shows when it would otherwise show `time`.
    #[inline]
    pub fn apply(&self, time: u64) -> u64 {
        let most = self.frozen.load(SeqCst).wrapping_sub(1);
        time.saturating_sub(self.lost.load(SeqCst)).min(most)
    }

    pub fn begin(&self, time: u64) {
        self.frozen.store(self.apply(time) + 1, SeqCst);
    }

    pub fn end(&self, time: u64) {
        self.lost.store(time - self.apply(time), SeqCst);
        self.frozen.store(0, SeqCst);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn time_goes_on_from_where_each_pause_began() {
        let pauses = Pauses::default();
        pauses.begin(0);
        assert_eq!(pauses.apply(50), 0);
        pauses.end(100);
        pauses.begin(110);
        assert_eq!(pauses.apply(500), 10);
        pauses.end(1000);
        assert_eq!([1000, 1005].map(|time| pauses.apply(time)), [10, 15]);
    }
}
