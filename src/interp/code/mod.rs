//! From guest bytes to cached blocks of ops.

mod cache;
mod decode;
mod fetch;
mod lower;

pub use cache::{Cache, Chain, Key, PageView, Progress};
pub use decode::{AsfOpcode, Decoded, MAX_LEN, Reader};
pub use lower::Insn;

/// What a block is built for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BlockKind {
    /// In 64-bit code, quick bodies run and blocks chain.
    Plain,
    /// Like `Plain`, for a vCPU inside a region.
    Region,
    /// Only general bodies, so that the block can stop after any instruction. It ends with its
    /// line, whose fetch is then a single probe.
    Stepped,
    SteppedRegion,
    /// Like `Plain`, while another vCPU is inside a region. Only its compiled code differs.
    Watched = 8,
}

impl BlockKind {
    #[inline(always)]
    pub fn new(any_open: bool, in_region: bool, stepped: bool) -> Self {
        match (stepped, in_region) {
            (false, false) if any_open => Self::Watched,
            (false, false) => Self::Plain,
            (false, true) => Self::Region,
            (true, false) => Self::Stepped,
            (true, true) => Self::SteppedRegion,
        }
    }

    #[inline(always)]
    pub fn is_stepped(self) -> bool {
        matches!(self, Self::Stepped | Self::SteppedRegion)
    }

    pub fn in_region(self) -> bool {
        matches!(self, Self::Region | Self::SteppedRegion)
    }
}
