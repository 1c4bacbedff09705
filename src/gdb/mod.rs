//! A gdb server that can stop and step inside a speculative region.
//!
//! `protocol` speaks to gdb on threads of its own. All else runs on the machine's thread, which
//! answers its requests for as long as the guest is stopped.

mod breakpoints;
mod faults;
mod images;
mod inferior;
mod memory;
mod monitor;
mod process;
mod protocol;
mod registers;
mod schedule;
mod stops;
mod threads;

use std::io;
use std::net::{Ipv4Addr, TcpListener};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Instant;

use gdbstub::common::Signal;
use parking_lot::Mutex;

use self::inferior::{Remote, State};
use self::protocol::link;
use self::protocol::server::{self, Event, StopReason};
use crate::symbols::Elf;
use crate::vm::Supervisor;

#[derive(Clone, Copy, clap::Args)]
#[group(id = "gdb-options")]
pub struct Arguments {
    /// Wait for gdb on this port of 127.0.0.1; 0 picks a free one
    #[arg(long, value_name = "PORT", conflicts_with = "seeds")]
    gdb: Option<u16>,
    /// The registers that gdb gets [default: those of the kernel's or the program's ELF file]
    #[arg(long, value_name = "ARCH", requires = "gdb")]
    gdb_arch: Option<Arch>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Arch {
    I386,
    #[value(name = "x86-64", aliases = ["x86_64", "i386:x86-64"])]
    X86_64,
}

#[derive(Debug, thiserror::Error)]
#[error("cannot listen for gdb on port {port}: {source}; choose another, or let --gdb 0 pick one")]
pub struct Error {
    port: u16,
    source: io::Error,
}

/// The server. It outlasts each machine, so that a reboot keeps gdb and its breakpoints.
pub struct Debugger {
    state: Arc<Mutex<State>>,
    server: JoinHandle<()>,
}

impl Arguments {
    /// Opens the port, if one was asked for. No stop lasts beyond the `deadline`.
    pub fn listen(
        &self,
        kernel: Option<&Path>,
        deadline: Option<Instant>,
    ) -> Result<Option<Debugger>, Error> {
        let Some(port) = self.gdb else { return Ok(None) };
        let failed = |source| Error { port, source };
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).map_err(failed)?;
        let address = listener.local_addr().map_err(failed)?;
        let arch = self.gdb_arch.or(kernel.is_some_and(is_elf32).then_some(Arch::I386));

        let ((events, arrivals), (remote, requests)) = (mpsc::channel(), Remote::new());
        let state = State::new(address, arch, deadline, events.clone(), requests);
        link::listen(listener, events);
        let server = thread::spawn(move || server::serve(&arrivals, &remote));
        Ok(Some(Debugger { state: Arc::new(Mutex::new(state)), server }))
    }
}

fn is_elf32(path: &Path) -> bool {
    let mut magic = [0; 5];
    Elf::check(path).is_ok_and(|file| file.read_exact_at(&mut magic, 0).is_ok())
        && magic == *b"\x7fELF\x01"
}

impl Debugger {
    /// Narrows gdb's view to the Linux process that `execve` will start from `path`.
    pub fn follow(&self, path: &Path) {
        self.state.lock().awaited = Some(path.into());
    }

    pub fn supervisor(&self) -> Box<dyn Supervisor> {
        Box::new(stops::Hooks(self.state.clone()))
    }

    /// Whether it was gdb's `kill` that stopped the machine.
    pub fn has_killed(&self) -> bool {
        self.state.lock().killed
    }

    /// Tells gdb of asfvm's exit status, or of the signal that killed the program.
    pub fn finish(self, status: u8, killer: Option<i32>) {
        self.state.lock().end(Event::Ended(match killer {
            None => StopReason::Exited(status),
            Some(number) => StopReason::Terminated(signal(number)),
        }));
        _ = self.server.join();
    }
}

/// gdb's number for a signal of Linux that can end a process.
fn signal(number: i32) -> Signal {
    match number {
        libc::SIGBUS => Signal::SIGBUS,
        libc::SIGUSR1 => Signal::SIGUSR1,
        libc::SIGUSR2 => Signal::SIGUSR2,
        libc::SIGIO => Signal::SIGIO,
        libc::SIGPWR => Signal::SIGPWR,
        libc::SIGSYS => Signal::SIGSYS,
        libc::SIGHUP..=libc::SIGTERM | libc::SIGXCPU..=libc::SIGPROF => Signal(number as u8),
        32 => Signal::SIG32,
        33..=63 => Signal(Signal::SIG33.0 + (number - 33) as u8),
        64 => Signal::SIG64,
        _ => Signal::UNKNOWN,
    }
}
