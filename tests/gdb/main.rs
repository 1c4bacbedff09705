//! The real gdb, in batch mode, against `--gdb`.

#[path = "../support/mod.rs"]
pub mod support;

mod bare;
mod connection;
mod linux;
mod session;
