//! The KVM engines, which run a vCPU natively until it needs the interpreter or is called back:
//! `whole` for hardware virtualisation, and `user` for a software KVM.

mod error;
mod foreign;
mod kick;
mod observer;
mod probe;
mod setup;
mod sys;
mod transfer;
mod user;
mod whole;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

pub use error::Error;
pub use kick::Kicker;
pub use probe::Findings;

use crate::devices::Platform;
use crate::memory::Ram;
use crate::x86::bits::{dr7, rflags};
use crate::x86::cpuid::CpuModel;
use crate::x86::exception::Event;
use crate::x86::state::{Activity, CpuState, SystemState};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KvmKind {
    /// AMD-V or VT-x, with nested paging.
    Hardware,
    /// One like PVM, on which only user code runs natively.
    Software,
}

impl KvmKind {
    /// Whether the guest's TSC can differ from the host's.
    pub fn offsets_tsc(self) -> bool {
        self == Self::Hardware
    }
}

/// A KVM that asfvm can use.
pub struct Host {
    kvm: kvm_ioctls::Kvm,
    pub findings: Findings,
}

impl Host {
    pub fn open(model: &CpuModel) -> Result<Self, Error> {
        let kvm = setup::open()?;
        probe::examine(&kvm, model).map(|findings| Self { kvm, findings })
    }

    pub fn engine(&self, ram: Ram, parts: Parts) -> Result<Box<dyn Engine>, Error> {
        kick::install_handler()?;
        let vm = setup::create_vm(&self.kvm, ram)?;
        let Findings { kind, keeps_tsc_aux, stops_before_int1, .. } = self.findings;
        Ok(match kind {
            KvmKind::Hardware => Box::new(whole::Whole::new(vm, parts, stops_before_int1)?),
            KvmKind::Software => Box::new(user::UserOnly::new(vm, parts, keeps_tsc_aux)?),
        })
    }
}

/// Why a vCPU has left KVM.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    Recalled,
    /// It stands at the start of the guest's #UD handler, perhaps for an ASF instruction.
    UndefinedOpcode,
    /// It stands before user code that needs the kernel or the interpreter, perhaps ASF.
    Stopped,
    /// It has an event to take, or to wait for, that only the interpreter handles.
    Event,
    /// The guest is single-stepping or has armed a breakpoint.
    Debugged,
    /// KVM cannot run this instruction or this state.
    Unfit,
    /// A triple fault.
    Shutdown,
}

/// A vCPU that has left KVM.
pub struct Return {
    pub id: usize,
    pub state: Box<CpuState>,
    pub reason: Reason,
    /// An event that must be delivered before anything else.
    pub in_flight: Option<Event>,
    /// Time spent running guest code.
    pub in_guest: Duration,
    /// The part of the stay that was the guest's own doing: without KVM's costs where those are
    /// known, and with its halts.
    pub useful: Duration,
}

/// What an engine shares with its machine.
pub struct Parts {
    pub platform: Arc<Platform>,
    pub model: Arc<CpuModel>,
    /// One for each vCPU.
    pub kickers: Arc<[Kicker]>,
    /// That of the machine's own thread.
    pub machine: Arc<Kicker>,
}

impl Parts {
    /// Whether a vCPU has an event that KVM is never given.
    fn has_event(&self, id: usize, interrupts_too: bool) -> bool {
        let pending = self.platform.pending(id);
        let special = pending.nmi() || pending.init() || pending.startup();
        special || (interrupts_too && pending.interrupt())
    }

    /// Why a vCPU must not run guest code now, if there is a reason.
    fn summons(&self, id: usize, interrupts_too: bool) -> Option<Reason> {
        if self.kickers[id].is_called() || self.platform.power_event().is_some() {
            return Some(Reason::Recalled);
        }
        self.has_event(id, interrupts_too).then_some(Reason::Event)
    }
}

/// Whether the guest needs the debug registers, which our breakpoints would take from it.
fn is_debugged(flags: u64, debug_control: u64) -> bool {
    flags & rflags::TF != 0 || debug_control & (dr7::ENABLES | dr7::GD) != 0
}

/// What both engines ask of a vCPU.
fn is_plain(sys: &SystemState, flags: u64) -> bool {
    sys.activity == Activity::Running && !is_debugged(flags, sys.dr7) && sys.msrs.tsc_offset == 0
}

/// The KVM side of a machine. The machine's kicker is called whenever a vCPU returns.
pub trait Engine {
    /// Whether vCPU `id` can run natively from this state, with ASF trapped and nothing lost.
    fn admits(&self, id: usize, sys: &SystemState, flags: u64) -> bool;

    /// Whether vCPU `id` has an event that only the interpreter handles.
    fn is_summoned(&self, id: usize, flags: u64) -> bool;

    /// Takes a vCPU that it admits. `flushed` says that it has invalidated translations since its
    /// last stay. It may not start before the next [`Self::wait`] or [`Self::release_thread`].
    fn depart(&mut self, id: usize, state: Box<CpuState>, flushed: bool) -> Result<(), Error>;

    /// The frames that vCPUs have come to be able to write since this was last asked. `None` if they
    /// can write any.
    fn take_exposed(&mut self) -> Option<Vec<Range<usize>>> {
        None
    }

    /// Lends the machine's thread until that is called, or for at most `most`.
    fn wait(&mut self, most: Duration) -> Result<(), Error> {
        std::thread::park_timeout(most);
        Ok(())
    }

    /// Says that the machine's thread has other work.
    fn release_thread(&mut self) -> Result<(), Error> {
        Ok(())
    }

    /// Asks a vCPU to return.
    fn recall(&mut self, id: usize);

    /// A vCPU that has returned, if any has.
    fn returned(&mut self) -> Option<Result<Return, Error>>;

    /// Waits for a vCPU that has been recalled.
    fn await_return(&mut self) -> Result<Return, Error>;
}
