//! The machine: its parts put together, and the policy that moves vCPUs between the engines.

mod doorbell;
mod forced;
mod native;
mod policy;
mod scheduler;
mod snapshot;
mod supervisor;
mod turns;

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use self::doorbell::Doorbell;
use self::native::Native;
use self::policy::Speed;
use self::scheduler::{Cpus, Scheduler};
pub use self::snapshot::Snapshot;
pub use self::supervisor::{Controls, Pause, Supervisor, Tripwires, Watch};
use crate::asf::{Asf, Isa, Model, Rule};
use crate::boot::{self, BootSpec};
pub use crate::devices::MAX_CPUS;
use crate::devices::{Clock, Peripherals, Platform, PlatformConfig, Wake};
use crate::interp::{Cpu, Interpreter, Jit, Unsupported};
pub use crate::interp::{Unavailable, reserve_code_memory};
use crate::kvm;
pub use crate::kvm::KvmKind;
use crate::memory::{HIGH_RAM_START, LOW_RAM_LIMIT, PAGE_SIZE, Ram};
use crate::observe::{EngineStats, Stats};
use crate::x86::bits::rflags;
use crate::x86::cpuid::CpuModel;
use crate::x86::missing::Missing;
use crate::x86::state::{Activity, CpuState};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("a machine has 1 to {MAX_CPUS} vCPUs; change --cpus")]
    Cpus,
    #[error("this host can give a guest at most {most_mib} MiB of memory; lower --memory")]
    TooMuchMemory { most_mib: u64 },
    #[error("the host refuses to map the guest's memory ({0}); change --memory")]
    Memory(#[from] vm_memory::mmap::FromRangesError),
    #[error(transparent)]
    Boot(#[from] boot::Error),
    #[error(transparent)]
    Kvm(#[from] kvm::Error),
    #[error("{} must be two positive numbers, as in 1000,200", forced::VARIABLE)]
    ForcedChanges,
    #[error("{} must be `eager` or unset; to turn the compiler off, use --no-jit", forced::JIT)]
    ForcedCompilation,
    #[error("the snapshot does not fit this host or this machine")]
    Snapshot,
    #[error("the guest tried {what} at {rip:#x}, which asfvm's CPU does not have")]
    Unsupported { what: Unsupported, rip: u64 },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Engine {
    Auto,
    Kvm,
    Interp,
}

/// Where a machine begins.
pub enum Start<'a> {
    Boot(BootSpec<'a>),
    Resume(Box<Snapshot>),
}

pub struct Config {
    pub cpus: usize,
    /// Bytes of RAM.
    pub memory: u64,
    pub engine: Engine,
    /// Whether hot code is compiled.
    pub jit: bool,
    pub isa: Isa,
    pub model: Model,
    /// Where COM1's output goes.
    pub console: Box<dyn Write + Send>,
    pub peripherals: Peripherals,
    pub timeout: Option<Duration>,
    /// Makes turns, time and RDRAND independent of the host. It needs [`Engine::Interp`].
    pub seed: Option<u64>,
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
    /// The last instructions that user code tried and the CPU lacks.
    pub missing: Vec<Missing>,
}

/// What this host offers.
pub struct Survey {
    pub kvm: Result<kvm::Findings, kvm::Error>,
    pub compiler: Result<(), Unavailable>,
    /// The features of x86-64-v3 that the host, and so the guest, lacks.
    pub missing_features: Vec<&'static str>,
}

/// What the host's memory and swap can hold, and the CPU's addresses reach.
fn most_memory(model: &CpuModel) -> u64 {
    let host = rustix::system::sysinfo();
    let backed = (host.totalram + host.totalswap) * u64::from(host.mem_unit);
    backed.min(model.physical_mask() + 1 - (HIGH_RAM_START - LOW_RAM_LIMIT))
}

pub fn survey() -> Survey {
    let model = CpuModel::for_host(1, None);
    let kvm = kvm::Host::open(&model).map(|host| host.findings);
    Survey { kvm, compiler: reserve_code_memory(), missing_features: model.missing_features() }
}

/// A machine that is ready to run, on the thread that made it.
pub struct Machine {
    ram: Ram,
    scheduler: Scheduler,
    model: Arc<CpuModel>,
    handle: Handle,
    deadline: Option<Instant>,
    /// What the scheduler last came back with.
    end: Result<Option<End>, Error>,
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

    pub fn clock(&self) -> &Clock {
        self.platform.clock()
    }

    /// Has the supervisors polled soon.
    pub fn wake(&self) {
        self.doorbell.machine();
    }

    pub fn is_stopped(&self) -> bool {
        self.doorbell.stopped.load(SeqCst)
    }

    pub fn stop(&self) {
        self.doorbell.stopped.store(true, SeqCst);
        self.doorbell.machine();
    }
}

impl Machine {
    pub fn new(config: Config, start: Start) -> Result<Self, Error> {
        let Config {
            cpus,
            memory,
            engine,
            jit,
            isa,
            model: asf_model,
            console,
            peripherals,
            timeout,
            seed,
        } = config;
        if !(1..=MAX_CPUS).contains(&cpus) {
            return Err(Error::Cpus);
        }
        let mut model = CpuModel::for_host(cpus, asf_model.guaranteed_capacity());
        let most = most_memory(&model);
        if memory > most {
            return Err(Error::TooMuchMemory { most_mib: most >> 20 });
        }
        let memory = memory.max(1).next_multiple_of(PAGE_SIZE);
        let mut host = match engine {
            Engine::Interp => None,
            Engine::Kvm => Some(kvm::Host::open(&model)?),
            Engine::Auto => kvm::Host::open(&model).ok(),
        };
        model.limits = host.as_ref().map(|host| host.findings.limits).unwrap_or_default();
        let fixed_tsc = host.as_ref().is_some_and(|host| !host.findings.kind.offsets_tsc());
        let (ram, states, clock, devices) = match start {
            Start::Boot(spec) => {
                let ram = Ram::new(memory)?;
                let mut states = vec![CpuState::default(); cpus];
                states.iter_mut().for_each(|state| state.sys.activity = Activity::AwaitingStartup);
                states[0] = boot::load(&ram, &spec)?;
                let clock = match seed {
                    Some(_) => Clock::counted(),
                    None if fixed_tsc => Clock::host_tsc(),
                    None => Clock::starting_at_zero(),
                };
                (ram, states, clock, None)
            }
            Start::Resume(snapshot) => {
                let Snapshot { state, ram } = *snapshot;
                if fixed_tsc && engine == Engine::Auto && !state.platform.tsc_may_jump() {
                    host = None;
                }
                // A guest that booted without the TSC-deadline timer goes on so on any engine.
                model.limits.no_tsc_deadline |= state.cpuid != model.fingerprint();
                let fits = state.cpuid == model.fingerprint()
                    && (state.cpus.len(), ram.size()) == (cpus, memory);
                let clock = state.platform.resume_clock(fixed_tsc && host.is_some());
                let clock = clock.filter(|_| fits).ok_or(Error::Snapshot)?;
                (ram, state.cpus, clock, Some(state.platform))
            }
        };

        if host.as_ref().is_some_and(|host| host.findings.kind == KvmKind::Software) {
            model.allow_for_host_xsave();
        }
        let (model, doorbell) = (Arc::new(model), Arc::new(Doorbell::new(cpus)));
        let mut platform = Platform::new(PlatformConfig {
            cpus,
            ram: ram.clone(),
            clock,
            console,
            wake: doorbell.clone(),
            peripherals,
        });
        if let Some(state) = devices {
            platform = platform.restore(state).ok_or(Error::Snapshot)?;
        }
        let platform = Arc::new(platform);
        let interpreter = Interpreter::new(
            ram.clone(),
            platform.clone(),
            model.clone(),
            Asf::new(cpus, isa, asf_model),
            if jit { forced::compilation()? } else { Jit::Off },
        );
        interpreter.set_seed(seed);
        let all = states
            .iter()
            .enumerate()
            .map(|(id, state)| *Cpu::new(&interpreter, id, state))
            .collect();
        let cpus = Cpus { interpreter, all, runnable: u64::MAX >> (64 - cpus) };
        let handle = Handle { platform, doorbell };
        let speed = if jit { Speed::COMPILED } else { Speed::INTERPRETED };
        let native =
            host.map(|host| Native::new(&host, ram.clone(), model.clone(), &handle, speed));
        let native = native.transpose()?;
        Ok(Self {
            ram,
            model,
            scheduler: Scheduler::new(cpus, native, &handle, seed),
            handle,
            deadline: timeout.and_then(|timeout| Instant::now().checked_add(timeout)),
            end: Ok(None),
        })
    }

    pub fn handle(&self) -> Handle {
        self.handle.clone()
    }

    pub fn has_ended(&self) -> bool {
        !matches!(self.end, Ok(None))
    }

    /// Runs until `ready`, which is told whether the interpreter is idle. There is no snapshot if
    /// the machine ends first, or if a region is open then. Either way [`Self::run`] goes on.
    pub fn run_to_snapshot(&mut self, mut ready: impl FnMut(bool) -> bool) -> Option<Snapshot> {
        // The TSC may jump when the snapshot is resumed. A kernel that is between reading it and
        // setting a timer by it has interrupts off.
        let in_the_open = |cpu: &Cpu| {
            cpu.system().activity != Activity::Running || cpu.rflags() & rflags::IF != 0
        };
        loop {
            self.end = self.scheduler.run(self.deadline, &mut ready);
            let safe = self.scheduler.cpus.all.iter().all(in_the_open);
            if safe || !matches!(self.end, Ok(None)) {
                break;
            }
        }
        let cpus = &mut self.scheduler.cpus.all;
        (matches!(self.end, Ok(None)) && cpus.iter_mut().all(|cpu| cpu.settle())).then(|| {
            let (cpuid, cpus) =
                (self.model.fingerprint(), cpus.iter().map(|cpu| cpu.state()).collect());
            Snapshot {
                state: snapshot::State { cpuid, cpus, platform: self.handle.platform.save() },
                ram: self.ram.clone(),
            }
        })
    }

    pub fn run(mut self, supervisors: &mut Vec<Box<dyn Supervisor>>) -> Result<Outcome, Error> {
        self.scheduler.supervisors.start(&mut self.scheduler.cpus, std::mem::take(supervisors));
        let end = loop {
            match self.end.transpose() {
                Some(end) => break end,
                None => self.end = self.scheduler.run(self.deadline, &mut |_| false),
            }
        };
        let Scheduler { mut cpus, native, supervisors: used, .. } = self.scheduler;
        *supervisors = used.finish(&mut cpus, end.as_ref().ok().copied());
        let end = end?;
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
            missing: cpus.interpreter.take_missing(),
        })
    }
}
