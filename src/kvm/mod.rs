//! The KVM engine: one host thread for each vCPU, which runs it natively until it needs the
//! interpreter or is called back.

mod error;
mod exit;
mod kick;
mod probe;
mod setup;
mod sys;
mod transfer;
mod trap;
mod user_only;
mod vcpu;

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;

pub use error::Error;
pub use kick::Kicker;

use self::error::Context;
use crate::devices::{Platform, Wake};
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
    pub kind: KvmKind,
}

impl Host {
    pub fn open(model: &CpuModel) -> Result<Self, Error> {
        let kvm = setup::open()?;
        probe::kind(&kvm, model).map(|kind| Self { kvm, kind })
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

struct Departure {
    state: Box<CpuState>,
    flush_tlb: bool,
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
    /// The whole stay, halts included.
    pub duration: Duration,
}

/// What the engine and its threads share.
struct Common {
    kind: KvmKind,
    vm: sys::Vm,
    platform: Arc<Platform>,
    model: Arc<CpuModel>,
    kickers: Arc<[Kicker]>,
    recalled: Vec<AtomicBool>,
}

impl Common {
    fn observer<'a>(&'a self, sys: &'a SystemState) -> trap::Observer<'a> {
        trap::Observer { ram: &self.vm.ram, sys, physical_mask: self.model.physical_mask() }
    }
}

/// Whether the guest needs the debug registers, which our breakpoints would take from it.
fn is_debugged(flags: u64, debug_control: u64) -> bool {
    flags & rflags::TF != 0 || debug_control & (dr7::ENABLES | dr7::GD) != 0
}

/// The KVM side of a machine.
pub struct Engine {
    common: Arc<Common>,
    departures: Vec<mpsc::Sender<Departure>>,
    returns: mpsc::Receiver<Result<Return, Error>>,
    threads: Vec<JoinHandle<()>>,
}

impl Engine {
    /// There is one vCPU for each of `kickers`. `wake` is told whenever one returns.
    pub fn new(
        host: &Host,
        ram: Ram,
        platform: Arc<Platform>,
        model: Arc<CpuModel>,
        kickers: Arc<[Kicker]>,
        wake: &Arc<dyn Wake>,
    ) -> Result<Self, Error> {
        kick::install_handler()?;
        let recalled = kickers.iter().map(|_| AtomicBool::new(false)).collect();
        let common = Arc::new(Common {
            kind: host.kind,
            vm: setup::create_vm(&host.kvm, ram)?,
            platform,
            model,
            kickers,
            recalled,
        });
        let (report, returns) = mpsc::channel();
        let mut engine = Self {
            common: Arc::clone(&common),
            departures: Vec::new(),
            returns,
            threads: Vec::new(),
        };
        for id in 0..common.kickers.len() {
            let fd = setup::create_vcpu(&common.vm, &common.model, common.platform.clock(), id)?;
            if host.kind == KvmKind::Software {
                user_only::prepare(&fd)?;
            }
            let mut vcpu =
                vcpu::Vcpu { id, fd, common: Arc::clone(&common), breakpoints: Vec::new() };
            let (sender, departures) = mpsc::channel();
            let (report, wake) = (report.clone(), Arc::clone(wake));
            let serve = move || {
                vcpu.common.kickers[id].attach();
                while departures
                    .recv()
                    .is_ok_and(|departure| report.send(vcpu.stay(departure)).is_ok())
                {
                    wake.machine();
                }
            };
            engine.threads.push(
                thread::Builder::new()
                    .name(format!("vcpu {id}"))
                    .spawn(serve)
                    .to("start a thread")?,
            );
            engine.departures.push(sender);
        }
        Ok(engine)
    }

    pub fn kind(&self) -> KvmKind {
        self.common.kind
    }

    /// Whether vCPU `id` can run natively from this state, with ASF trapped and nothing lost.
    pub fn admits(&self, id: usize, sys: &SystemState, flags: u64) -> bool {
        let pending = self.common.platform.pending(id);
        let plain = sys.activity == Activity::Running
            && !is_debugged(flags, sys.dr7)
            && sys.msrs.tsc_offset == 0
            && !(pending.nmi() || pending.init() || pending.startup());
        plain
            && match self.common.kind {
                KvmKind::Hardware => self.common.observer(sys).sole_handler().is_some(),
                KvmKind::Software => user_only::admits(sys) && !pending.interrupt(),
            }
    }

    /// Starts running a vCPU that [`Self::admits`]. With `flush_tlb`, a hardware KVM forgets its
    /// translations first.
    pub fn depart(&self, id: usize, state: Box<CpuState>, flush_tlb: bool) {
        self.common.recalled[id].store(false, SeqCst);
        self.departures[id]
            .send(Departure { state, flush_tlb })
            .expect("a vCPU's thread lives as long as the engine");
    }

    /// Makes a software KVM forget all translations. No vCPU may be on it.
    pub fn forget_translations(&self) -> Result<(), Error> {
        self.common.vm.drop_shadow_tables()
    }

    /// Asks a vCPU to return.
    pub fn recall(&self, id: usize) {
        self.common.recalled[id].store(true, SeqCst);
        self.common.kickers[id].kick();
    }

    /// A vCPU that has returned, if any has.
    pub fn returned(&self) -> Option<Result<Return, Error>> {
        self.returns.try_recv().ok()
    }

    /// Waits for a vCPU that has been recalled.
    pub fn await_return(&self) -> Result<Return, Error> {
        self.returns.recv().expect("a vCPU's thread lives as long as the engine")
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        (0..self.threads.len()).for_each(|id| self.recall(id));
        self.departures.clear();
        for thread in self.threads.drain(..) {
            // A panic there has been reported already.
            drop(thread.join());
        }
    }
}
