//! `--trace`: a record of every region, streamed to a file.
//!
//! A trace holds addresses and the evidence of which file was mapped at each: the hashes of the
//! guest's pages of code, and those of the host's files that it opened. Names come later, in
//! [`crate::report`].

mod code;
mod files;
pub mod format;
mod reader;
mod sink;
mod space;
mod stacks;
mod tracer;
mod unwind;

pub use self::files::page_hash;
pub use self::reader::{ReadError, Reader, Record};
pub use self::sink::{OUTPUT, Trace, WriteError};
