//! The machine: its parts put together, and the policy that moves vCPUs between the engines.

mod doorbell;
mod native;
mod policy;
mod scheduler;
mod turns;

use std::io::Write;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use self::doorbell::Doorbell;
use self::native::Native;
use self::scheduler::{Cpus, Scheduler};
use crate::asf::{Asf, Isa, Model, Rule};
use crate::boot::{self, BootSpec, Kernel};
pub use crate::devices::MAX_CPUS;
use crate::devices::{Clock, Platform, PlatformConfig, PortDevice, Wake};
use crate::interp::{Cpu, Interpreter, Unsupported};
use crate::kvm;
pub use crate::kvm::KvmKind;
use crate::memory::{HIGH_RAM_START, LOW_RAM_LIMIT, PAGE_SIZE, Ram};
use crate::observe::{EngineStats, Stats};
use crate::x86::cpuid::CpuModel;
use crate::x86::state::{Activity, CpuState};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("a machine has 1 to {MAX_CPUS} vCPUs; change --cpus")]
    Cpus,
    #[error("the CPU's addresses reach {most_gib} GiB of memory; lower --memory")]
    TooMuchMemory { most_gib: u64 },
    #[error("the host refuses to map the guest's memory ({0}); change --memory")]
    Memory(#[from] vm_memory::mmap::FromRangesError),
    #[error(transparent)]
    Boot(#[from] boot::Error),
    #[error(transparent)]
    Kvm(#[from] kvm::Error),
    #[error("the guest tried {what} at {rip:#x}, which asfvm's CPU does not have")]
    Unsupported { what: Unsupported, rip: u64 },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Engine {
    Auto,
    Kvm,
    Interp,
}

pub struct Config<'a> {
    pub cpus: usize,
    /// Bytes of RAM.
    pub memory: u64,
    pub engine: Engine,
    pub isa: Isa,
    pub model: Model,
    pub kernel: &'a Kernel,
    pub initrd: Option<&'a [u8]>,
    pub command_line: &'a str,
    /// Where COM1's output goes.
    pub console: Box<dyn Write + Send>,
    pub ports: Vec<(Range<u16>, Arc<dyn PortDevice>)>,
    pub timeout: Option<Duration>,
}

/// How a run ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    PowerOff,
    Reset,
    /// The guest wrote this to the debug-exit port.
    DebugExit(u32),
    /// KVM does not keep the rIP of a triple fault.
    TripleFault {
        cpu: usize,
        rip: Option<u64>,
    },
    /// Every vCPU has halted with interrupts off.
    Halted,
    Timeout,
    /// By [`Handle::stop`].
    Stopped,
}

pub struct Outcome {
    pub end: End,
    pub stats: Stats,
    /// The last rule that raised an exception and that `--asf-isa 2010` relaxes.
    pub relaxed_rule: Option<Rule>,
}

/// What this host offers.
pub struct Survey {
    pub kvm: Result<KvmKind, kvm::Error>,
    /// What [`Engine::Auto`] comes to.
    pub auto: Engine,
    /// The features of x86-64-v3 that the host, and so the guest, lacks.
    pub missing_features: Vec<&'static str>,
}

fn suits_auto(kind: KvmKind) -> bool {
    kind == KvmKind::Hardware
}

pub fn survey() -> Survey {
    let model = CpuModel::for_host(1, None);
    let kvm = kvm::Host::open(&model).map(|host| host.kind);
    let auto =
        if kvm.as_ref().is_ok_and(|&kind| suits_auto(kind)) { Engine::Kvm } else { Engine::Interp };
    Survey { kvm, auto, missing_features: model.missing_features() }
}

/// A machine that is ready to run, on the thread that made it.
pub struct Machine {
    ram: Ram,
    scheduler: Scheduler,
    handle: Handle,
    timeout: Option<Duration>,
}

/// Reaches a running machine from other threads.
#[derive(Clone)]
pub struct Handle {
    platform: Arc<Platform>,
    doorbell: Arc<Doorbell>,
}

impl Handle {
    /// Types at the serial console. Returns how many bytes fitted.
    pub fn console_input(&self, bytes: &[u8]) -> usize {
        self.platform.console_input(bytes)
    }

    pub fn stop(&self) {
        self.doorbell.stopped.store(true, SeqCst);
        self.doorbell.machine();
    }
}

impl Machine {
    pub fn new(config: Config) -> Result<Self, Error> {
        let Config {
            cpus,
            memory,
            engine,
            isa,
            model: asf_model,
            kernel,
            initrd,
            command_line,
            console,
            ports,
            timeout,
        } = config;
        if !(1..=MAX_CPUS).contains(&cpus) {
            return Err(Error::Cpus);
        }
        let model = Arc::new(CpuModel::for_host(cpus, asf_model.guaranteed_capacity()));
        let most = model.physical_mask() + 1 - (HIGH_RAM_START - LOW_RAM_LIMIT);
        if memory > most {
            return Err(Error::TooMuchMemory { most_gib: most >> 30 });
        }
        let host = match engine {
            Engine::Interp => None,
            Engine::Kvm => Some(kvm::Host::open(&model)?),
            Engine::Auto => kvm::Host::open(&model).ok().filter(|host| suits_auto(host.kind)),
        };
        let ram = Ram::new(memory.max(1).next_multiple_of(PAGE_SIZE))?;
        let first = boot::load(&ram, &BootSpec { kernel, initrd, command_line, cpus })?;
        let mut others = CpuState::default();
        others.sys.activity = Activity::AwaitingStartup;

        let doorbell = Arc::new(Doorbell::new(cpus));
        let wake: Arc<dyn Wake> = doorbell.clone();
        let clock = if host.is_some() { Clock::host_tsc() } else { Clock::starting_at_zero() };
        let platform = Arc::new(Platform::new(PlatformConfig {
            cpus,
            ram: ram.clone(),
            clock,
            console,
            wake: wake.clone(),
            ports,
        }));
        let engine = host.map(|host| {
            kvm::Engine::new(
                &host,
                ram.clone(),
                platform.clone(),
                model.clone(),
                doorbell.kickers.clone(),
                &wake,
            )
        });
        let native = engine.transpose()?.map(|engine| Native::new(engine, doorbell.clone()));

        let interpreter =
            Interpreter::new(ram.clone(), platform.clone(), model, Asf::new(cpus, isa, asf_model));
        let all = (0..cpus)
            .map(|id| Cpu::new(&interpreter, id, if id == 0 { &first } else { &others }))
            .collect();
        let scheduler = Scheduler::new(
            Cpus { interpreter, all, runnable: 1 },
            native,
            platform.clone(),
            doorbell.clone(),
        );
        Ok(Self { ram, scheduler, handle: Handle { platform, doorbell }, timeout })
    }

    /// The guest's memory, for a device that reads and writes it.
    pub fn ram(&self) -> &Ram {
        &self.ram
    }

    pub fn handle(&self) -> Handle {
        self.handle.clone()
    }

    pub fn run(mut self) -> Result<Outcome, Error> {
        let end = self
            .scheduler
            .run(self.timeout.and_then(|timeout| Instant::now().checked_add(timeout)))?;
        let Scheduler { cpus, native, .. } = self.scheduler;
        let interpreted_instructions = cpus.all.iter().map(|cpu| cpu.retired()).sum();
        let engine = EngineStats {
            interpreted_instructions,
            ..native.map(|native| native.stats).unwrap_or_default()
        };
        let asf = cpus.interpreter.asf();
        Ok(Outcome {
            end,
            stats: Stats::new(asf.counts(), engine),
            relaxed_rule: asf.broken_rule(),
        })
    }
}
