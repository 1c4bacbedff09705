//! Lock elision (specification 7.3).

use core::hint::spin_loop;
use core::sync::atomic::{AtomicU32, Ordering};

use crate::instructions::Private;
use crate::{Atomic, Backoff, LOCK_BUSY, Line, Region, region};

/// Regions that [`SpinLock::elide`] tries before it takes the lock.
const TRIES: u32 = 8;

/// A spin lock that regions can watch in place of taking it.
#[derive(Debug, Default)]
pub struct SpinLock(Line<AtomicU32>);

/// Holds a [`SpinLock`] until it is dropped.
#[must_use]
pub struct Guard<'a>(&'a SpinLock);

/// A critical section, which is either a region or holds the lock.
pub struct Section<'a>(Option<&'a Region>);

impl SpinLock {
    /// A lock that is free.
    pub const fn new() -> Self {
        Self(Line(AtomicU32::new(0)))
    }

    /// Takes the lock, which aborts every region that watches it. Not for use in a region.
    pub fn lock(&self) -> Guard<'_> {
        while self.0.swap(1, Ordering::Acquire) != 0 {
            self.wait();
        }
        Guard(self)
    }

    fn wait(&self) {
        while self.0.load(Ordering::Relaxed) != 0 {
            spin_loop();
        }
    }

    /// Aborts with [`LOCK_BUSY`] if the lock is held, and by contention once it is taken.
    #[inline]
    pub fn watch(&self, region: &Region) {
        if region.load(&*self.0) != 0 {
            region.abort(LOCK_BUSY);
        }
    }

    /// Runs `body` in a region that watches the lock. After a hard error or eight aborts, runs it
    /// with the lock held.
    ///
    /// # Safety
    ///
    /// As for [`region`], with the [`Section`] in place of the [`Region`].
    #[inline]
    pub unsafe fn elide<T: Copy>(&self, body: impl Fn(&Section) -> T) -> T {
        let mut backoff = Backoff::new();
        let elided = |region: &Region| {
            self.watch(region);
            body(&Section(Some(region)))
        };
        for _ in 0..TRIES {
            // SAFETY: the caller allows for an abort in `body`.
            match unsafe { region(elided) } {
                Ok(result) => return result,
                Err(abort) if backoff.retry(abort) => self.wait(),
                Err(_) => break,
            }
        }
        let _guard = self.lock();
        body(&Section(None))
    }
}

impl Drop for Guard<'_> {
    fn drop(&mut self) {
        self.0.0.store(0, Ordering::Release);
    }
}

impl Section<'_> {
    /// The region, unless the lock is held.
    #[inline]
    pub fn region(&self) -> Option<&Region> {
        self.0
    }

    /// Reads something that the lock guards.
    #[inline]
    pub fn load<A: Atomic>(&self, atomic: &A) -> A::Value {
        match self.0 {
            Some(region) => region.load(atomic),
            None => atomic.plain_load(Private),
        }
    }

    /// Writes to something that the lock guards.
    #[inline]
    pub fn store<A: Atomic>(&self, atomic: &A, value: A::Value) {
        match self.0 {
            Some(region) => region.store(atomic, value),
            None => atomic.plain_store(value, Private),
        }
    }
}
