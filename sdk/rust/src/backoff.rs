//! Regions that retry at once can abort each other for ever.

use core::arch::asm;
use core::arch::x86_64::_rdtsc;

use crate::{Abort, Cause, LOCK_BUSY};

/// Randomised exponential back-off, for use outside regions.
#[derive(Debug, Default)]
pub struct Backoff {
    limit: u32,
    random: u32,
}

impl Backoff {
    /// Starts with short waits.
    #[inline]
    pub const fn new() -> Self {
        Self { limit: 0, random: 0 }
    }

    /// Waits, on average twice as long as the last time.
    pub fn wait(&mut self) {
        if self.limit == 0 {
            // SAFETY: every x86-64 CPU has RDTSC.
            self.random = unsafe { _rdtsc() } as u32 ^ (&raw const *self).addr() as u32;
        }
        self.limit = (self.limit * 2).clamp(16, 16384);
        self.random = self.random.wrapping_mul(0x9e37_79b1).wrapping_add(1);
        let turns = 1 + (self.random >> 16) % self.limit;
        // SAFETY: it only counts down. In Rust, the loop would be far slower in a debug build.
        unsafe { asm!("2: dec {0:e}", "jnz 2b", inout(reg) turns => _, options(nomem, nostack)) };
    }

    /// Whether a region that ended so is worth another try. If so, waits first.
    pub fn retry(&mut self, abort: Abort) -> bool {
        let gave_up = matches!(abort.cause(), Cause::Software(code) if code != LOCK_BUSY);
        let again = !abort.is_hard() && !gave_up;
        if again {
            self.wait();
        }
        again
    }

    /// Repeats `attempt` for as long as that is worth it.
    #[inline]
    pub(crate) fn persist<T>(mut attempt: impl FnMut() -> Result<T, Abort>) -> Result<T, Abort> {
        let mut backoff = Self::new();
        loop {
            match attempt() {
                Err(abort) if backoff.retry(abort) => {}
                result => return result,
            }
        }
    }
}
