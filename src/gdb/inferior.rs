//! The debugger's state, and how the server's requests reach it on the machine's thread.

use std::fmt::Display;
use std::io::{Write, stderr};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use super::Arch;
use super::breakpoints::Breakpoints;
use super::images::Images;
use super::monitor::Causes;
use super::process::Process;
use super::protocol::server::Event;
use super::schedule::{ResumeActions, Schedule};
use super::threads::Threads;
use crate::observe::RegionEnd;
use crate::vm::Controls;

/// How long Ctrl-C waits for the program of `run` to leave the kernel.
const GRACE: Duration = Duration::from_millis(200);
/// How often a stopped machine looks whether it has been ended.
const POLL_INTERVAL: Duration = Duration::from_millis(50);

type Request = Box<dyn FnOnce(&mut Inferior) + Send>;

#[derive(Debug, thiserror::Error)]
#[error("the guest has ended")]
pub struct Gone;

/// The server's way to the machine.
#[derive(Clone)]
pub struct Remote {
    requests: Sender<Request>,
    machine: Thread,
}

impl Remote {
    /// For machines that the calling thread will run.
    pub fn new() -> (Self, Receiver<Request>) {
        let (requests, received) = mpsc::channel();
        (Self { requests, machine: thread::current() }, received)
    }

    pub fn tell(&self, request: impl FnOnce(&mut Inferior) + Send + 'static) {
        _ = self.requests.send(Box::new(request));
        self.machine.unpark();
    }

    pub fn ask<R: Send + 'static>(
        &self,
        request: impl FnOnce(&mut Inferior) -> R + Send + 'static,
    ) -> Result<R, Gone> {
        let (reply, answer) = mpsc::channel();
        self.tell(move |inferior| _ = reply.send(request(inferior)));
        answer.recv().map_err(|_| Gone)
    }
}

/// What does not change during a connection.
pub struct TargetInfo {
    pub arch: Arch,
    pub cpus: usize,
    /// Of the program of `run`.
    pub auxv: Option<Vec<u8>>,
}

pub struct State {
    address: SocketAddr,
    arch: Option<Arch>,
    deadline: Option<Instant>,
    pub events: Sender<Event>,
    requests: Receiver<Request>,
    /// Whether the user has been told where to connect.
    announced: bool,
    pub attached: bool,
    pub stopped: bool,
    pub killed: bool,
    /// A gdb that has connected, and waits for the guest to stop.
    pub attaching: Option<Sender<TargetInfo>>,
    /// When Ctrl-C stops the guest, wherever it is.
    pub interrupt_by: Option<Instant>,

    /// The program of `run`, until it has started.
    pub awaited: Option<PathBuf>,
    pub process: Option<Process>,
    pub images: Images,
    /// A vCPU that an exception or an interrupt has just taken from the program to the kernel.
    pub trapped: Option<usize>,

    pub threads: Threads,
    pub breakpoints: Breakpoints,
    pub schedule: Schedule,
    /// Whether gdb's stops are kept from aborting regions.
    pub shelter: bool,
    pub stop_on_abort: Causes,
    /// For each vCPU.
    pub last_aborts: Vec<Option<RegionEnd>>,
    /// The vCPUs that were in a region after the last turn.
    pub open: u64,
    /// How many of the next records of regions have been seen already.
    pub records_seen: usize,
}

impl State {
    pub fn new(
        address: SocketAddr,
        arch: Option<Arch>,
        deadline: Option<Instant>,
        events: Sender<Event>,
        requests: Receiver<Request>,
    ) -> Self {
        Self {
            address,
            arch,
            deadline,
            events,
            requests,
            announced: false,
            attached: false,
            stopped: true,
            killed: false,
            attaching: None,
            interrupt_by: None,
            awaited: None,
            process: None,
            images: Images::default(),
            trapped: None,
            threads: Threads::default(),
            breakpoints: Breakpoints::default(),
            schedule: Schedule::default(),
            shelter: true,
            stop_on_abort: Causes::default(),
            last_aborts: Vec::new(),
            open: 0,
            records_seen: 0,
        }
    }

    /// Sends the last event, and fails every request from now on.
    pub fn end(&mut self, event: Event) {
        (self.requests, self.attaching) = (mpsc::channel().1, None);
        _ = self.events.send(event);
    }
}

/// The guest under the debugger.
pub struct Inferior<'a, 'm> {
    pub state: &'a mut State,
    pub machine: &'a mut Controls<'m>,
}

impl Inferior<'_, '_> {
    /// Does what has been asked. A guest that is stopped stays here, and so does its clock.
    pub fn serve(&mut self) {
        while !self.state.stopped {
            let Ok(request) = self.state.requests.try_recv() else { return };
            request(self);
        }
        if !std::mem::replace(&mut self.state.announced, true) {
            notify(format_args!("waiting for gdb: target remote {}", self.state.address));
        }
        self.machine.platform().clock().pause();
        while self.state.stopped && !self.is_ending() {
            if let Ok(request) = self.state.requests.recv_timeout(POLL_INTERVAL) {
                request(self);
            }
        }
        self.machine.platform().clock().go_on();
    }

    fn is_ending(&self) -> bool {
        let is_late = self.state.deadline.is_some_and(|deadline| Instant::now() >= deadline);
        is_late || self.machine.handle().is_stopped()
    }

    pub fn attach(&mut self, ready: Sender<TargetInfo>) {
        self.state.attaching = Some(ready);
        match (self.state.awaited.is_some(), self.state.stopped) {
            (true, _) => self.run_on(),
            (false, true) => self.complete_attach(self.state.schedule.focus),
            (false, false) => self.interrupt(),
        }
    }

    /// Shows the stopped guest to a gdb that has just connected. That begins with thread 1.
    pub fn complete_attach(&mut self, id: usize) {
        let process = self.state.process.as_ref();
        let is_narrow = process.is_some_and(|process| process.word_size == 4);
        let info = TargetInfo {
            arch: self.state.arch.unwrap_or(if is_narrow { Arch::I386 } else { Arch::X86_64 }),
            cpus: self.machine.cpu_count(),
            auxv: process.map(Process::auxiliary_vector),
        };
        self.state.threads = Threads::new(info.cpus);
        if self.state.process.is_some() {
            self.state.threads.assign(Threads::FIRST, id);
        }
        (self.state.attached, self.state.interrupt_by) = (true, None);
        if let Some(ready) = self.state.attaching.take() {
            _ = ready.send(info);
        }
    }

    /// If the guest has stopped meanwhile, it stops again when it is resumed.
    pub fn interrupt(&mut self) {
        let grace = if self.state.process.is_some() { GRACE } else { Duration::ZERO };
        self.state.interrupt_by.get_or_insert(Instant::now() + grace);
        self.arm();
        let machine = thread::current();
        thread::spawn(move || {
            thread::sleep(grace);
            machine.unpark();
        });
    }

    pub fn resume(&mut self, actions: ResumeActions) {
        self.plan(actions);
        self.state.trapped = None;
        self.run_on();
    }

    fn run_on(&mut self) {
        self.state.stopped = false;
        self.arm();
    }

    pub fn detach(&mut self) {
        self.forget_gdb();
        self.resume(ResumeActions::default());
    }

    /// A guest that is stopped stays so, for the next gdb.
    pub fn lose_gdb(&mut self, reason: &str) {
        notify(format_args!("lost gdb: {reason}"));
        self.forget_gdb();
        self.plan(ResumeActions::default());
        self.arm();
        if self.state.stopped {
            notify(format_args!("waiting for gdb: target remote {}", self.state.address));
        } else if self.state.awaited.is_some() {
            self.state.announced = false;
        }
    }

    fn forget_gdb(&mut self) {
        (self.state.attached, self.state.shelter) = (false, true);
        (self.state.breakpoints, self.state.stop_on_abort) = Default::default();
        (self.state.attaching, self.state.interrupt_by) = (None, None);
    }

    pub fn kill(&mut self) {
        self.state.killed = true;
        self.machine.handle().stop();
    }

    /// Prints on gdb's console.
    pub fn say(&self, line: String) {
        _ = self.state.events.send(Event::Said(line));
    }
}

/// Writes a line at once, so that it does not mix with the guest's output.
fn notify(message: impl Display) {
    _ = stderr().write_all(format!("asfvm: {message}\n").as_bytes());
}
