//! Names for a guest's addresses, and addresses for names, from the host's ELF files.

#![allow(dead_code, unused_imports, reason = "until the commands that need it are in")]

mod binary;
pub mod demangle;
mod dwarf;
mod elf;
mod fields;
mod relocatable;

pub use self::binary::{Binary, debug_file_by_id};
pub use self::dwarf::SourceLine;
pub use self::elf::{Elf, Error, Segment, Symbol};
pub use self::relocatable::ModuleCode;
