//! Names for a guest's addresses, and addresses for names, from the host's ELF files.

#![allow(dead_code, unused_imports, reason = "until the commands that need it are in")]

mod demangle;
mod elf;

pub use self::elf::{Elf, Error, Segment, Symbol};
