//! What a Linux guest is made of: a kernel, its modules, an initramfs, and programs with their
//! libraries. Nothing here runs a machine.

pub mod built_in;
mod bundle;
pub mod elf;
pub mod initramfs;
mod libraries;
pub mod lookup;
pub mod modules;
pub mod packages;
pub mod program;
