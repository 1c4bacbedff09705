//! Runs a guest's machines, one per reboot, and tells why the last one ended.

use std::cell::Cell;
use std::io::{self, Write};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::console::{Console, ReportedEnd};
use super::illegal::SigillLog;
use super::{Ending, Error, Finished, Options};
use crate::asf::Rule;
use crate::boot::{AdvisedMemory, BootSpec, Kernel, unpacked_size};
use crate::devices::Peripherals;
use crate::devices::channel::Channel;
use crate::gdb::Debugger;
use crate::host::seccomp;
use crate::host::signals::Signals;
use crate::observe::Stats;
use crate::vm::{self, Config, End, Engine, Handle, Machine, Snapshot, Start, Supervisor};

/// Puts Linux's messages on COM1 from the first one, and makes a panic reset the machine.
pub const LINUX_DEFAULTS: &str = "console=ttyS0 earlyprintk=ttyS0 panic=-1";

/// How long a guest gets to save its stores, once the session has been ended.
const SAVING_TIME: Duration = Duration::from_secs(10);

/// Lets other threads reach whichever machine is running.
#[derive(Clone, Default)]
pub struct Control(Arc<Mutex<Controlled>>);

#[derive(Default)]
struct Controlled {
    machine: Option<Handle>,
    /// In lock step, it can hold the machine's thread.
    channel: Option<Arc<Channel>>,
    ending: Option<Ending>,
    illegal: SigillLog,
    /// While the guest may have stores that the host lacks: has it save them.
    ask_to_save: Option<Arc<dyn Fn() + Send + Sync>>,
}

impl Controlled {
    fn stop(&self) {
        if let Some(machine) = &self.machine {
            machine.stop();
        }
    }
}

impl Control {
    /// Ends the session. The first reason given is the one that counts.
    pub fn end(&self, ending: Ending) {
        let mut controlled = self.0.lock();
        controlled.ending.get_or_insert(ending);
        let ask_to_save = controlled.ask_to_save.clone();
        if ask_to_save.is_none() {
            controlled.stop();
        }
        if let Some(channel) = &controlled.channel {
            channel.end_lock_step();
        }
        drop(controlled);
        if let Some(ask) = ask_to_save {
            ask();
            let control = self.clone();
            thread::spawn(move || {
                thread::sleep(SAVING_TIME);
                control.0.lock().stop();
            });
        }
    }

    /// From now on, [`Self::end`] calls `ask` and leaves the machine running until [`Self::saved`].
    pub fn save_before_ending(&self, ask: impl Fn() + Send + Sync + 'static) {
        let mut controlled = self.0.lock();
        if controlled.ending.is_none() {
            controlled.ask_to_save = Some(Arc::new(ask));
        }
    }

    pub fn saved(&self) {
        let mut controlled = self.0.lock();
        controlled.ask_to_save = None;
        if controlled.ending.is_some() {
            controlled.stop();
        }
    }

    pub fn has_unsaved_stores(&self) -> bool {
        self.0.lock().ask_to_save.is_some()
    }

    /// Returns whether init's report was about a process that died of an illegal instruction.
    pub fn note_death(&self, report: &[u8]) -> bool {
        self.0.lock().illegal.note_report(report)
    }

    pub fn has_ended(&self) -> bool {
        self.0.lock().ending.is_some()
    }

    /// Types on the console. Returns how many bytes the guest had room for.
    pub fn console_input(&self, bytes: &[u8]) -> usize {
        let machine = self.0.lock().machine.clone();
        machine.map_or(0, |machine| machine.console_input(bytes))
    }

    fn attach(&self, machine: Handle) {
        let mut controlled = self.0.lock();
        if controlled.ending.is_some() {
            machine.stop();
        }
        controlled.machine = Some(machine);
    }
}

/// What a machine boots.
pub struct Guest<'a> {
    pub kernel: &'a Kernel,
    pub initrd: Option<&'a [u8]>,
    pub command_line: &'a str,
    pub peripherals: Peripherals,
}

/// How one machine ended.
pub enum Shutdown {
    /// The guest asked for a reset.
    Reboot,
    /// The guest switched itself off, with this exit status.
    Off(u8),
    Other(Ending),
}

/// What lasts across reboots.
pub struct Session<'a> {
    options: &'a Options,
    pub control: Control,
    pub console: Console,
    pub signals: Signals,
    pub deadline: Option<Instant>,
    /// Whether a machine stops at the deadline by itself.
    machines_time_out: bool,
    stats: Stats,
    relaxed_rule: Option<Rule>,
    advised_memory: Cell<Option<AdvisedMemory>>,
    /// They see each machine that [`Self::run`] is given.
    pub supervisors: Vec<Box<dyn Supervisor>>,
    pub debugger: Option<Debugger>,
}

impl<'a> Session<'a> {
    /// Starts the timeout and the watch for signals. The console's bytes go to `screen`.
    pub fn new(options: &'a Options, screen: impl Write + Send + 'static) -> Result<Self, Error> {
        if options.seed.is_some() && options.engine == Engine::Kvm {
            return Err(Error::SeedOnKvm);
        }
        let control = Control::default();
        let interrupted = control.clone();
        let signals = Signals::watch(move |signal| interrupted.end(Ending::Interrupted(signal)))
            .map_err(Error::host("watch for signals"))?;
        let deadline = options.timeout.and_then(|timeout| Instant::now().checked_add(timeout));
        let debugger = options.gdb.listen(options.kernel.as_deref(), deadline)?;
        Ok(Self {
            options,
            console: Console::new(screen, control.clone(), options.seed.is_some()),
            control,
            signals,
            deadline,
            machines_time_out: true,
            stats: Stats::default(),
            relaxed_rule: None,
            advised_memory: Cell::new(None),
            supervisors: (options.trace.iter().map(|trace| trace.supervisor(options.model)))
                .chain(options.injections.iter().map(|all| Box::new(all.clone()) as _))
                .chain(debugger.iter().map(Debugger::supervisor))
                .collect(),
            debugger,
        })
    }

    /// Has the timeout come by [`Control::end`], so that the guest can save its stores first.
    pub fn time_out_gently(&mut self) {
        self.machines_time_out = false;
        if let Some(left) = self.time_left() {
            let control = self.control.clone();
            thread::spawn(move || {
                thread::sleep(left);
                control.end(Ending::Timeout);
            });
        }
    }

    /// What remains of the timeout.
    pub fn time_left(&self) -> Option<Duration> {
        self.deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()))
    }

    /// Whether the session has been ended, or has run out of time.
    pub fn is_over(&self) -> bool {
        self.control.has_ended() || self.time_left() == Some(Duration::ZERO)
    }

    /// Has the guest wait for the host on `channel`, until the session is over.
    pub fn begin_lock_step(&self, channel: &Arc<Channel>) {
        self.control.0.lock().channel = Some(channel.clone());
        channel.begin_lock_step(self.deadline);
        if self.control.has_ended() {
            channel.end_lock_step();
        }
    }

    /// Builds a machine with the guest loaded.
    pub fn build(&self, guest: &Guest) -> Result<Machine, Error> {
        self.build_with(guest, self.options.seed)
    }

    /// The same, for a boot that every seed can go on from.
    pub fn build_shared(&self, guest: &Guest) -> Result<Machine, Error> {
        self.build_with(guest, self.options.seed.map(|_| 0))
    }

    fn build_with(&self, guest: &Guest, seed: Option<u64>) -> Result<Machine, Error> {
        let Guest { kernel, initrd, command_line, .. } = *guest;
        let (cpus, virtio_devices) = (self.options.cpus, guest.peripherals.virtio.len());
        let advised = kernel.advised_memory(initrd.map_or(0, unpacked_size), cpus);
        let is_tight = kernel.is_linux() && self.options.memory < advised.0;
        self.advised_memory.set(is_tight.then_some(advised));
        let spec = BootSpec { kernel, initrd, command_line, cpus, virtio_devices };
        self.start(Start::Boot(spec), guest.peripherals.clone(), seed)
    }

    pub fn resume(&self, snapshot: Snapshot, peripherals: Peripherals) -> Result<Machine, Error> {
        self.start(Start::Resume(Box::new(snapshot)), peripherals, self.options.seed)
    }

    fn start(
        &self,
        start: Start,
        peripherals: Peripherals,
        seed: Option<u64>,
    ) -> Result<Machine, Error> {
        let Options { cpus, memory, engine, jit, isa, model, .. } = *self.options;
        let engine = if seed.is_some() { Engine::Interp } else { engine };
        let console = Box::new(self.console.clone());
        let timeout = self.time_left().filter(|_| self.machines_time_out);
        // The filter allows no executable mapping.
        let jit = jit && vm::reserve_code_memory().is_ok();
        seccomp::confine()?;
        let machine = Machine::new(
            Config { cpus, memory, engine, jit, isa, model, console, peripherals, timeout, seed },
            start,
        )?;
        self.control.attach(machine.handle());
        Ok(machine)
    }

    /// Runs a machine to its end.
    pub fn run(&mut self, machine: Machine) -> Shutdown {
        // A failure comes again when the statistics are written.
        self.options.stats.iter().for_each(|file| _ = file.begin());
        let outcome = match machine.run(&mut self.supervisors) {
            Ok(outcome) => outcome,
            Err(error) => return Shutdown::Other(Ending::Failed(error.into())),
        };
        self.stats += outcome.stats;
        self.relaxed_rule = outcome.relaxed_rule;
        self.control.0.lock().illegal.missing = outcome.missing;
        if let Some(ending) = self.control.0.lock().ending.take() {
            return Shutdown::Other(ending);
        }
        let failed = |error| Shutdown::Other(Ending::Failed(error));
        match (outcome.end, self.console.take_reported_end()) {
            _ if self.debugger.as_ref().is_some_and(Debugger::has_killed) => {
                Shutdown::Other(Ending::Killed(libc::SIGKILL))
            }
            (End::Timeout, _) => Shutdown::Other(Ending::Timeout),
            // QEMU's convention, of which an exit status keeps the low byte.
            (End::DebugExit(value), _) => Shutdown::Off((value as u8) << 1 | 1),
            (End::PowerOff | End::Stopped, _) => Shutdown::Off(0),
            (_, Some(ReportedEnd::Panic(reason))) => failed(Error::Panic(reason)),
            (End::Halted, Some(ReportedEnd::Orderly)) => Shutdown::Off(0),
            (End::Halted, None) => failed(Error::Halted),
            // A triple fault is one of the ways in which Linux reboots.
            (End::Reset, _) | (End::TripleFault { .. }, Some(ReportedEnd::Orderly)) => {
                if self.time_left() == Some(Duration::ZERO) {
                    return Shutdown::Other(Ending::Timeout);
                }
                Shutdown::Reboot
            }
            (End::TripleFault { cpu, rip }, None) => failed(Error::TripleFault { cpu, rip }),
        }
    }

    /// Closes the session.
    pub fn finish(self, ending: Ending, unseen_log: Vec<String>) -> Finished {
        let Self { stats, relaxed_rule, console, debugger, control, .. } = self;
        let killed = matches!(ending, Ending::Killed(libc::SIGILL));
        Finished {
            sigill_death: control.0.lock().illegal.sigill_death(killed),
            ending,
            stats,
            relaxed_rule,
            unseen_log,
            out_of_memory: console.out_of_memory(),
            advised_memory: self.advised_memory.get(),
            debugger,
        }
    }
}

/// The ending for output that cannot be written. A closed pipe ends asfvm as it would any filter.
pub fn output_failure(error: io::Error) -> Ending {
    match error.kind() {
        io::ErrorKind::BrokenPipe => Ending::Interrupted(libc::SIGPIPE),
        _ => Ending::Failed(Error::host("write the guest's output")(error)),
    }
}
