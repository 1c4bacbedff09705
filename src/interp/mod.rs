//! The interpreter: a complete x86-64 system CPU with ASF.
//!
//! All interpreted vCPUs live on one host thread and take turns. `code` turns guest bytes into
//! cached blocks of [`op::Op`]s, `insn` holds the instructions, `mmu` the memory path, `system`
//! segments and events, and `dispatch` the loop that joins them. `compile` turns hot blocks into
//! host code.

#[macro_use]
mod operand;

mod code;
mod compile;
mod cpu;
mod dispatch;
mod flags;
mod insn;
mod mmu;
mod op;
mod system;
#[cfg(any(test, fuzzing))]
pub mod testbed;
#[cfg(test)]
mod tests;
mod width;

use std::cell::{Cell, OnceCell, Ref, RefCell};
use std::rc::Rc;
use std::sync::Arc;

pub use compile::{Jit, Unavailable, reserve as reserve_code_memory};
pub use cpu::Cpu;
pub use dispatch::{Manner, Pause};
pub use system::{Fatal, StackNumbers, Standing, Tripwires, Watch};

use crate::asf::Asf;
use crate::devices::Platform;
use crate::memory::Ram;
use crate::x86::cpuid::CpuModel;
use crate::x86::exception::Exception;

/// A corner of the architecture that the interpreter lacks. Meeting one ends the run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unsupported {
    #[error("a hardware task switch")]
    TaskSwitch,
    #[error("virtual-8086 mode")]
    Virtual8086,
}

/// Why an instruction did not complete.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stop {
    Fault(Exception),
    /// A quick operand cannot do this access; the general form of the instruction takes over.
    Missed,
    /// A repeated instruction has made progress, and has more to do.
    Unfinished,
    /// A #DB has become due that comes before it.
    Preempted,
    /// It aborted its own region without an exception.
    Aborted,
    /// It must not be executed in a region (specification 6.3).
    Disallowed,
    /// It must wait until no vCPU runs natively.
    Crowded,
    Unsupported(Unsupported),
}

impl From<Exception> for Stop {
    fn from(exception: Exception) -> Self {
        Self::Fault(exception)
    }
}

/// The outcome of an instruction, or of a part of one.
type Step<T = ()> = Result<T, Stop>;

/// Raises `exception` unless `condition` holds.
#[inline(always)]
fn require(condition: bool, exception: Exception) -> Step {
    if condition { Ok(()) } else { Err(exception.into()) }
}

/// What the interpreted vCPUs of a machine share.
pub struct Interpreter {
    ram: Ram,
    platform: Arc<Platform>,
    model: Arc<CpuModel>,
    code: code::Cache,
    asf: RefCell<Asf>,
    /// Whether some vCPU is running natively.
    crowded: Cell<bool>,
    /// A region may own a line in a page with decoded code, so fetches must be seen.
    code_contended: Cell<bool>,
    /// Instructions of all vCPUs, up to the last turn.
    retired: Cell<u64>,
    /// In a seeded run, it stands in for the host's RDRAND.
    random: RefCell<Option<fastrand::Rng>>,
    missing: RefCell<Vec<crate::x86::missing::Missing>>,
    recording: Cell<bool>,
    recorder: RefCell<system::Recorder>,
    stack_numbers: OnceCell<StackNumbers>,
    tripwires_set: Cell<bool>,
    tripwires: RefCell<Tripwires>,
}

impl Interpreter {
    pub fn new(
        ram: Ram,
        platform: Arc<Platform>,
        model: Arc<CpuModel>,
        asf: Asf,
        jit: Jit,
    ) -> Rc<Self> {
        let code = code::Cache::new(&ram, compile::Compiler::new(jit));
        Rc::new(Self {
            ram,
            platform,
            model,
            code,
            recorder: RefCell::new(system::Recorder::new(asf.cpus())),
            asf: RefCell::new(asf),
            crowded: Cell::new(false),
            code_contended: Cell::new(false),
            retired: Cell::new(0),
            random: RefCell::new(None),
            missing: RefCell::default(),
            recording: Cell::new(false),
            stack_numbers: OnceCell::new(),
            tripwires_set: Cell::new(false),
            tripwires: RefCell::default(),
        })
    }

    pub fn set_seed(&self, seed: Option<u64>) {
        self.random.replace(seed.map(|seed| fastrand::Rng::with_seed(seed).fork()));
    }

    fn is_seeded(&self) -> bool {
        self.random.borrow().is_some()
    }

    /// Instructions of all vCPUs, up to the last turn.
    pub fn retired(&self) -> u64 {
        self.retired.get()
    }

    pub fn ram(&self) -> &Ram {
        &self.ram
    }

    pub fn asf(&self) -> Ref<'_, Asf> {
        self.asf.borrow()
    }

    /// For an engine that knows which frames native code can write: it names each beforehand.
    pub fn expose(&self, frames: &[std::ops::Range<usize>]) {
        self.code.expose(frames);
    }

    /// Says whether any vCPU runs natively from now on. None may while a region is open.
    pub fn set_crowded(&self, crowded: bool) {
        assert!(!(crowded && self.asf().any_open()), "a vCPU runs natively while a region is open");
        if self.crowded.replace(crowded) {
            self.code.distrust();
        }
    }
}
