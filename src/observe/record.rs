//! What is known of a region once it has ended.

use crate::asf::{Cause, Line};

/// An instruction, and the address space that it ran in.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Site {
    pub rip: u64,
    pub cr3: u64,
    pub user: bool,
    /// The tracer's number for the call stack there, or zero without a tracer.
    pub stack: u32,
}

/// An outermost region.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RegionEnd {
    pub cpu: usize,
    /// Its SPECULATE.
    pub site: Site,
    /// Times are counts of the instructions that all vCPUs have interpreted.
    pub began: u64,
    pub ended: u64,
    /// Those that it completed after SPECULATE, with COMMIT.
    pub instructions: u64,
    /// Lines that it still protected and had not modified.
    pub lines_read: u16,
    pub lines_written: u16,
    /// `None` if it committed.
    pub abort: Option<Abort>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Abort {
    pub cause: Cause,
    /// The first instruction that it did not complete.
    pub rip: u64,
    /// As in [`Site`], unless there is a conflict.
    pub stack: u32,
    /// The access that it lost to, unless contention was injected.
    pub conflict: Option<Conflict>,
}

/// Two claims on a line. In a mask, bit N stands for the line's byte N.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Conflict {
    pub line: Line,
    /// The linear address at which the victim first reached the line's byte 0.
    pub address: u64,
    /// What the victim read and wrote while it protected the line.
    pub read: u64,
    pub written: u64,
    pub winner: Winner,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Winner {
    pub cpu: usize,
    pub site: Site,
    /// The access was that of a device, which the instruction set going. The site is all zeros if
    /// none did, as for a frame from the network.
    pub device: bool,
    pub bytes: u64,
    pub wrote: bool,
}
