//! The engine for hardware virtualisation, which runs all code, on one host thread for each vCPU.

mod exit;
mod syscall;
mod trap;
mod vcpu;

use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};

pub use self::trap::set_breakpoints;
use super::error::{Context, Error};
use super::observer::Observer;
use super::{Engine, Parts, Return, is_plain, setup, sys};
use crate::x86::state::{CpuState, SystemState};

struct Departure {
    state: Box<CpuState>,
    flush_tlb: bool,
}

/// What the engine and its threads share.
struct Common {
    vm: sys::Vm,
    parts: Parts,
    stops_before_int1: bool,
}

impl Common {
    fn observer<'a>(&'a self, sys: &'a SystemState) -> Observer<'a> {
        Observer { ram: &self.vm.ram, sys, physical_mask: self.parts.model.physical_mask() }
    }

    /// Whether vCPU `id` uses the TSC-deadline timer, on a KVM that would drop its deadlines.
    fn would_lose_timer(&self, id: usize) -> bool {
        self.parts.model.limits.no_tsc_deadline && self.parts.platform.uses_tsc_deadline(id)
    }
}

pub struct Whole {
    common: Arc<Common>,
    departures: Vec<mpsc::Sender<Departure>>,
    returns: mpsc::Receiver<Result<Return, Error>>,
    threads: Vec<JoinHandle<()>>,
}

impl Whole {
    pub fn new(vm: sys::Vm, parts: Parts, stops_before_int1: bool) -> Result<Self, Error> {
        let common = Arc::new(Common { vm, parts, stops_before_int1 });
        let Common { vm, parts, .. } = &*common;
        let (report, returns) = mpsc::channel();
        let mut engine =
            Self { common: common.clone(), departures: Vec::new(), returns, threads: Vec::new() };
        for id in 0..parts.kickers.len() {
            let fd = setup::create_vcpu(vm, &parts.model, parts.platform.clock(), id)?;
            let mut vcpu =
                vcpu::Vcpu { id, fd, common: common.clone(), breakpoint: None, short_target: None };
            let (sender, departures) = mpsc::channel();
            let report = report.clone();
            let serve = move || {
                vcpu.common.parts.kickers[id].attach();
                while departures.recv().is_ok_and(|next| report.send(vcpu.stay(next)).is_ok()) {
                    vcpu.common.parts.machine.call();
                }
            };
            let thread = thread::Builder::new().name(format!("vcpu {id}"));
            engine.threads.push(thread.spawn(serve).to("start a thread")?);
            engine.departures.push(sender);
        }
        Ok(engine)
    }
}

impl Engine for Whole {
    fn admits(&self, id: usize, sys: &SystemState, flags: u64) -> bool {
        is_plain(sys, flags)
            && !self.common.would_lose_timer(id)
            && self.common.observer(sys).sole_handler().is_some()
    }

    fn is_summoned(&self, id: usize, _: u64) -> bool {
        self.common.parts.has_event(id, false)
    }

    fn depart(&mut self, id: usize, state: Box<CpuState>, flush_tlb: bool) -> Result<(), Error> {
        self.common.parts.kickers[id].answer();
        self.departures[id]
            .send(Departure { state, flush_tlb })
            .expect("a vCPU's thread lives as long as the engine");
        Ok(())
    }

    fn recall(&mut self, id: usize) {
        self.common.parts.kickers[id].call();
    }

    fn returned(&mut self) -> Option<Result<Return, Error>> {
        self.returns.try_recv().ok()
    }

    fn await_return(&mut self) -> Result<Return, Error> {
        self.returns.recv().expect("a vCPU's thread lives as long as the engine")
    }
}

impl Drop for Whole {
    fn drop(&mut self) {
        (0..self.threads.len()).for_each(|id| self.recall(id));
        self.departures.clear();
        for thread in self.threads.drain(..) {
            // A panic there has been reported already.
            drop(thread.join());
        }
    }
}
