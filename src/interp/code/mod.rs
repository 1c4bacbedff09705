//! From guest bytes to cached blocks of ops.

mod cache;
mod decode;
mod fetch;
mod lower;

pub use cache::{Cache, Progress};
pub use decode::AsfOpcode;
pub use lower::Insn;

/// What a block is built for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pace {
    /// Nothing needs watching: in 64-bit code, quick bodies run and blocks chain.
    Free,
    /// Only general bodies, so that every access is seen and the block can stop after any
    /// instruction. It ends with its line, whose fetch is then a single probe.
    Careful,
    /// Like `Careful`, for a vCPU inside a region.
    Region,
}
