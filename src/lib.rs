//! A virtual machine monitor whose CPU has AMD's Advanced Synchronization Facility (ASF).

#[cfg(not(all(target_arch = "x86_64", target_os = "linux")))]
compile_error!("asfvm runs on x86-64 Linux hosts only");

mod asf;
mod boot;
mod cli;
mod devices;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod gdb;
mod host;
mod inject;
mod interp;
mod kvm;
mod launch;
mod linux;
mod memory;
mod observe;
mod report;
mod share;
mod symbols;
mod trace;
mod vm;
mod x86;

pub use cli::main;
