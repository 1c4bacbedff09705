//! From guest bytes to cached blocks of ops.

mod cache;
mod decode;
mod fetch;
mod lower;

pub use cache::{Cache, Chain, Progress};
pub use decode::{AsfOpcode, Decoded, MAX_LEN, Reader};
pub use lower::Insn;

/// What a block is built for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pace {
    /// In 64-bit code, quick bodies run and blocks chain.
    Free,
    /// Like `Free`, for a vCPU inside a region.
    Region,
    /// Only general bodies, so that the block can stop after any instruction. It ends with its
    /// line, whose fetch is then a single probe.
    Careful,
    CarefulRegion,
}

impl Pace {
    #[inline(always)]
    pub fn new(in_region: bool, careful: bool) -> Self {
        match (careful, in_region) {
            (false, false) => Self::Free,
            (false, true) => Self::Region,
            (true, false) => Self::Careful,
            (true, true) => Self::CarefulRegion,
        }
    }

    #[inline(always)]
    pub fn is_careful(self) -> bool {
        matches!(self, Self::Careful | Self::CarefulRegion)
    }

    pub fn in_region(self) -> bool {
        matches!(self, Self::Region | Self::CarefulRegion)
    }
}
