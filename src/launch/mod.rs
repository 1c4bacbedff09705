//! The commands that start a guest, `run` and `boot`, and the session that both are built on.

mod boot;
mod console;
mod illegal;
mod replay;
mod run;
pub mod seeds;
mod session;
mod tracing;

use std::io;
use std::path::PathBuf;
use std::time::Duration;

pub use self::boot::{Disk, Hardware, boot};
pub use self::run::{clear_cache, demo, run};
pub use self::tracing::traced;
use crate::asf::{Isa, Model, Rule};
use crate::boot::AdvisedMemory;
use crate::host::output::Output;
use crate::host::seccomp;
use crate::inject::Injections;
use crate::linux::{initramfs, lookup, modules, program};
use crate::observe::Stats;
use crate::trace::{self, Trace};
use crate::vm::{self, Engine};

/// The machine that the user asked for.
pub struct Options {
    pub cpus: usize,
    pub memory: u64,
    pub engine: Engine,
    /// Whether hot code is compiled.
    pub jit: bool,
    pub isa: Isa,
    pub model: Model,
    /// `None` asks for the default kernel.
    pub kernel: Option<PathBuf>,
    pub timeout: Option<Duration>,
    /// What the whole run follows from, beside its inputs.
    pub seed: Option<u64>,
    pub trace: Option<Trace>,
    /// Is emptied when the guest starts, so that it never holds the figures of an earlier run.
    pub stats: Option<Output>,
    pub gdb: crate::gdb::Arguments,
    /// Whether `run` and `demo` may use the boot cache.
    pub cache: bool,
    pub injections: Option<Injections>,
}

/// What became of a guest that was started.
pub struct Finished {
    pub ending: Ending,
    pub stats: Stats,
    /// The last rule broken that `--asf-isa 2010` relaxes.
    pub relaxed_rule: Option<Rule>,
    /// The last process that died of an instruction that the CPU lacks.
    pub sigill_death: Option<illegal::SigillDeath>,
    /// The last lines of the console, unless the user has seen them already.
    pub unseen_log: Vec<String>,
    /// Linux has lately said that it ran out of memory.
    pub out_of_memory: bool,
    /// What Linux should have had, if it was booted with less.
    pub advised_memory: Option<AdvisedMemory>,
    /// It has yet to hear of the ending.
    pub debugger: Option<crate::gdb::Debugger>,
}

/// Why a guest is no longer running.
pub enum Ending {
    /// The program, or under `boot` the guest, chose this exit status.
    Exited(u8),
    /// This signal killed the program.
    Killed(i32),
    /// asfvm itself received this signal.
    Interrupted(i32),
    Timeout,
    Failed(Error),
}

/// A failure of asfvm or of the guest's kernel, or a program that cannot be started.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Lookup(#[from] lookup::Error),
    #[error(transparent)]
    Kernel(#[from] crate::boot::Error),
    #[error(transparent)]
    Program(#[from] program::Error),
    #[error(transparent)]
    Initramfs(#[from] initramfs::Error),
    #[error(transparent)]
    Confinement(#[from] seccomp::Error),
    #[error(transparent)]
    Hardware(#[from] boot::HardwareError),
    #[error(transparent)]
    Driver(#[from] modules::Missing),
    #[error(transparent)]
    Modules(#[from] modules::Error),
    #[error(transparent)]
    Share(#[from] crate::share::Error),
    #[error(transparent)]
    Gdb(#[from] crate::gdb::Error),
    #[error("--rw needs the host's files in the guest, but {0}")]
    NotShared(String),
    #[error(transparent)]
    Machine(#[from] vm::Error),
    #[error(transparent)]
    Trace(#[from] trace::WriteError),
    #[error("a seeded run needs the interpreter, as KVM cannot repeat a run; drop --engine kvm")]
    SeedOnKvm,
    #[error("cannot read the initrd {}: {source}", path.display())]
    Initrd { path: PathBuf, source: io::Error },
    #[error("the initrd {} is larger than the guest's memory; {}", path.display(),
            advised.map_or("raise --memory".into(), |size| format!("pass --memory {size}")))]
    InitrdTooLarge { path: PathBuf, advised: Option<AdvisedMemory> },
    #[error("{} is a kernel or a program, not an initrd; a kernel goes to --kernel", .0.display())]
    NotAnInitrd(PathBuf),
    #[error("cannot {action}: {source}")]
    Host { action: &'static str, source: io::Error },
    #[error("the guest kernel panicked: {0}")]
    Panic(String),
    #[error("triple fault on vCPU {cpu}{}: it could not deliver a double fault",
            rip.map(|rip| format!(" at rIP {rip:#x}")).unwrap_or_default())]
    TripleFault { cpu: usize, rip: Option<u64> },
    #[error("the guest halted every vCPU with interrupts disabled")]
    Halted,
    #[error("the guest shut down before the program had ended")]
    Unreported,
}

impl Error {
    fn host(action: &'static str) -> impl FnOnce(io::Error) -> Self {
        move |source| Self::Host { action, source }
    }
}
