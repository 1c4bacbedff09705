//! How devices, KVM's threads and the user get the attention of a machine.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use crate::devices::Wake;
use crate::kvm::Kicker;

pub struct Doorbell {
    /// The thread that runs the interpreter and the timers.
    pub machine: Arc<Kicker>,
    pub kickers: Arc<[Kicker]>,
    /// One bit for each vCPU that is on KVM.
    pub native: AtomicU64,
    /// One bit for each vCPU that has had a new event.
    woken: AtomicU64,
    pub stopped: AtomicBool,
}

impl Doorbell {
    /// For a machine that the calling thread will run.
    pub fn new(cpus: usize) -> Self {
        let machine = Arc::new(Kicker::default());
        machine.attach();
        Self {
            machine,
            kickers: std::iter::repeat_with(Kicker::default).take(cpus).collect(),
            native: AtomicU64::new(0),
            woken: AtomicU64::new(0),
            stopped: AtomicBool::new(false),
        }
    }

    pub fn take_woken(&self) -> u64 {
        if self.woken.load(SeqCst) == 0 { 0 } else { self.woken.swap(0, SeqCst) }
    }
}

impl Wake for Doorbell {
    /// A vCPU looks at its events after each change of engine, so a race with one is harmless.
    fn cpu(&self, cpu: usize) {
        if self.native.load(SeqCst) >> cpu & 1 != 0 {
            self.kickers[cpu].kick();
        } else {
            self.woken.fetch_or(1 << cpu, SeqCst);
            self.machine();
        }
    }

    fn machine(&self) {
        self.machine.call();
    }
}
