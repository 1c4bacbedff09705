//! What a Linux guest is made of: a kernel, its modules, an initramfs, and programs with their
//! libraries. Nothing here runs a machine.

pub mod built_in;
pub mod elf;
pub mod initramfs;
mod libraries;
pub mod lookup;
pub mod modules;
mod packages;
pub mod program;
