//! AMD's Advanced Synchronization Facility, for x86-64. Run programs with `asfvm run`; on a CPU
//! without ASF, which [`capacity`] detects, its instructions raise SIGILL.
//!
//! [`update`], [`dcas`] and [`mcas`] are safe, because no Rust code runs in their regions.
//! [`region`], [`atomic`] and [`SpinLock::elide`] run a closure in one. An abort abandons that
//! closure between any two instructions, so they are `unsafe`.
//!
//! ```no_run
//! use core::sync::atomic::AtomicU64;
//!
//! let (from, to) = (AtomicU64::new(10), AtomicU64::new(0));
//! let before = asf::update([&from, &to], |[from, to]| Some([from.checked_sub(3)?, to + 3]));
//! assert_eq!(before, Ok([10, 0]));
//! ```

#![no_std]

#[cfg(not(all(target_arch = "x86_64", target_pointer_width = "64")))]
compile_error!("the asf crate needs a 64-bit x86 target");

#[macro_use]
mod instructions;

mod backoff;
mod lock;
mod region;
mod status;
mod swap;

use core::arch::x86_64::__cpuid;
use core::ops::{Deref, DerefMut};

pub use backoff::Backoff;
pub use instructions::{Atomic, Word};
pub use lock::{Guard, Section, SpinLock};
pub use region::{Region, atomic, region};
pub use status::{Abort, Cause, LOCK_BUSY};
pub use swap::{Swap, dcas, mcas, update};

/// How many lines a region can always protect, or `None` on a CPU without ASF. Not for use in a
/// region, where CPUID is disallowed.
pub fn capacity() -> Option<usize> {
    const LEAF: u32 = 0x8000_00a5;
    let leaf = (__cpuid(0x8000_0000).eax >= LEAF).then(|| __cpuid(LEAF))?;
    (leaf.edx & 1 == 1).then_some(leaf.ebx as usize & 0xffff)
}

/// A value with its 64-byte lines to itself. A plain store to a protected line is a fault, so
/// whatever a region protects belongs in one.
#[derive(Debug, Default)]
#[repr(C, align(64))]
pub struct Line<T>(pub T);

impl<T> Deref for Line<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T> DerefMut for Line<T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0
    }
}
