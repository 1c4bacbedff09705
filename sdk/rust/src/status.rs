//! The status word (specification 6.1.1).

use core::fmt;
use core::num::NonZeroU32;

/// The software code with which a region gives way to the holder of a lock.
pub const LOCK_BUSY: u16 = 0xffff;

/// Why a region did not commit.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Cause {
    /// Another CPU touched a protected line.
    Contention,
    /// [`Region::abort`](crate::Region::abort), with its code.
    Software(u16),
    /// An interrupt or an exception, such as the first touch of a page.
    Far,
    /// A disallowed instruction.
    Disallowed,
    /// More lines than the hardware holds.
    Capacity,
    /// A status code that the specification leaves to implementations.
    Other(u8),
}

/// The status of a region that aborted.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Abort(NonZeroU32);

impl Abort {
    /// Decodes what SPECULATE leaves in EAX, where 0 is no abort.
    #[inline]
    pub fn from_bits(status: u32) -> Option<Self> {
        NonZeroU32::new(status).map(Self)
    }

    /// The whole status word.
    #[inline]
    pub fn bits(self) -> u32 {
        self.0.get()
    }

    /// The status code.
    #[inline]
    pub fn cause(self) -> Cause {
        match self.bits() as u8 & 0x7f {
            0x10 => Cause::Contention,
            0x12 => Cause::Software((self.bits() >> 16) as u16),
            0x13 => Cause::Far,
            0x7e => Cause::Disallowed,
            0x7f => Cause::Capacity,
            other => Cause::Other(other),
        }
    }

    /// Whether a retry would only fail again.
    #[inline]
    pub fn is_hard(self) -> bool {
        self.bits() & 0x80 != 0
    }

    /// How deeply nested the region was, from 0.
    #[inline]
    pub fn nest_level(self) -> u8 {
        (self.bits() >> 8) as u8
    }
}

impl fmt::Display for Abort {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("the region aborted ")?;
        match self.cause() {
            Cause::Contention => f.write_str("by contention"),
            Cause::Software(code) => write!(f, "itself, with code {code:#x}"),
            Cause::Far => f.write_str("by an interrupt or an exception"),
            Cause::Disallowed => f.write_str("at a disallowed instruction"),
            Cause::Capacity => f.write_str("for lack of capacity"),
            Cause::Other(_) => write!(f, "with status {:#x}", self.bits()),
        }
    }
}

impl core::error::Error for Abort {}
