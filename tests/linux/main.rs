//! The `asfvm` command from outside, with Debian's stock kernels as guests.

#[path = "../support/mod.rs"]
pub mod support;

mod asf;
mod compiler;
mod data;
mod extensions;
mod failures;
mod files;
mod hardware;
mod hosts;
mod kernels;
mod like_the_host;
mod lookup;
mod native;
mod outputs;
mod programs;
mod stock_kernels;
mod terminal;
mod warm;

use std::os::unix::process::CommandExt;
use std::process::Command;

use support::{ASFVM, Asfvm, CACHE, Host, Linux, TIMEOUT_SECONDS};

/// A subcommand on the interpreter and the default kernel.
fn interpreted(subcommand: &'static str) -> Asfvm {
    Asfvm::new(Host::Interp, subcommand, &Linux::get("default").image)
}

/// The same, for tests that deal with the process while it runs.
fn interpreted_process(subcommand: &str) -> Command {
    let mut command = process_on("default", subcommand);
    command.args(["--timeout", TIMEOUT_SECONDS]);
    command
}

/// The same on any kernel, with no timeout yet.
fn process_on(kernel: &str, subcommand: &str) -> Command {
    let mut command = Command::new(ASFVM);
    command.args([subcommand, "--engine", "interp", "--kernel"]);
    command.arg(Linux::get(kernel).image).env("XDG_CACHE_HOME", CACHE);
    // A shell's background job and nohup ignore these, and asfvm leaves ignored signals so.
    let restore_signals = || {
        for signal in [libc::SIGHUP, libc::SIGINT, libc::SIGQUIT] {
            // SAFETY: the default action needs no handler.
            unsafe { libc::signal(signal, libc::SIG_DFL) };
        }
        Ok(())
    };
    // SAFETY: the closure only makes system calls.
    unsafe { command.pre_exec(restore_signals) };
    command
}
