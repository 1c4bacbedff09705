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

/// Where a vmlinux is, seen from its bzImage: beside it, or at the top of the build tree.
pub const VMLINUX_PATHS: [&str; 2] = ["vmlinux", "../../../vmlinux"];
