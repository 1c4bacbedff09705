//! The engine for a software KVM such as PVM, which runs only 64-bit user code.
//!
//! Every interrupt, fault and system call comes back to the interpreter, so the way there and back
//! has to be short. When the machine's thread has nothing to interpret, it runs a vCPU itself. The
//! others go to helper threads, which stay awake for a moment after each stay.

mod meter;
mod mirror;
mod runner;
#[cfg(test)]
mod tests;
mod traps;

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, Sender, TryRecvError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

pub use self::mirror::Mirror;
use self::runner::Outcome;
pub use self::runner::Runner;
use super::error::{Context, Error};
use super::kick::Alarm;
use super::{Engine, Parts, Reason, Return, is_plain, sys};
use crate::x86::bits::{cr4, rflags};
use crate::x86::segment::Sreg;
use crate::x86::state::{CpuState, SystemState, gpr};

/// About what the interpreter takes over a timer's interrupt on a few vCPUs.
const ALERT: Duration = Duration::from_micros(300);
/// The alarm is set this much late, so that it need not be set again for the same timer.
const SLACK: Duration = Duration::from_micros(2);

/// A vCPU that is ready to run.
struct Job {
    id: usize,
    state: Box<CpuState>,
    root: u64,
}

/// A job that has ended, and the helper that ran it.
type Report = (Job, Result<Outcome, Error>, usize);

struct Common {
    vm: sys::Vm,
    parts: Parts,
    /// Whether the engine has more threads than the host has CPUs for it.
    crowded: AtomicBool,
}

impl Common {
    /// Runs a job. On the machine's thread, that ends at a time, or when the thread is called.
    fn run(
        &self,
        runner: &mut Runner,
        job: &mut Job,
        until: Option<Instant>,
    ) -> Result<Outcome, Error> {
        let (parts, id, enabled) = (&self.parts, job.id, job.state.rflags & rflags::IF != 0);
        let wanted = |until| parts.machine.is_called() || Instant::now() >= until;
        let summons =
            || parts.summons(id, enabled).or(until.is_some_and(wanted).then_some(Reason::Recalled));
        let kickers = [&parts.kickers[id], &*parts.machine];
        let kickers = &kickers[..1 + usize::from(until.is_some())];
        runner.run(&parts.model, &mut job.state, job.root, kickers, summons)
    }
}

/// Waits for a message, at first without sleeping. On a busy host, a thread that yields is gone for
/// milliseconds. So it does that only if the engine's own threads are `crowded`.
fn receive<T>(receiver: &Receiver<T>, crowded: &AtomicBool) -> Option<T> {
    let relax = if crowded.load(Relaxed) { thread::yield_now } else { std::hint::spin_loop };
    let began = Instant::now();
    loop {
        match receiver.try_recv() {
            Err(TryRecvError::Empty) if began.elapsed() < ALERT => relax(),
            Err(_) => return receiver.recv().ok(),
            Ok(message) => return Some(message),
        }
    }
}

pub struct UserOnly {
    /// The runner of the machine's thread, and the job that waits for that.
    own: Runner,
    seated: Option<Job>,
    alarm: Alarm,
    alarm_time: Instant,
    helpers: Vec<(Sender<Job>, JoinHandle<()>)>,
    /// Those without a job. The last is the likeliest to be awake.
    idle: Vec<usize>,
    reports: (Sender<Report>, Receiver<Report>),
    arrived: VecDeque<Result<Return, Error>>,
    mirror: Mirror,
    /// For each vCPU, the address that it last missed, and its CR2 when it last left.
    missed: Vec<Option<u64>>,
    faulted: Vec<u64>,
    /// The CR3 of each process that has lost [foreign](super::foreign) registers.
    barred: BTreeSet<u64>,
    common: Arc<Common>,
}

impl UserOnly {
    pub fn new(vm: sys::Vm, parts: Parts, keeps_tsc_aux: bool) -> Result<Self, Error> {
        let mirror = Mirror::new(&vm.ram, !keeps_tsc_aux)?;
        let vm = vm.with_annex(mirror.annex().clone())?;
        Ok(Self {
            own: Runner::new(&vm, &parts.model, parts.platform.clock(), mirror.annex(), 0)?,
            seated: None,
            alarm: Alarm::new()?,
            alarm_time: Instant::now(),
            helpers: Vec::new(),
            idle: Vec::new(),
            reports: mpsc::channel(),
            arrived: VecDeque::new(),
            mirror,
            missed: vec![None; parts.kickers.len()],
            faulted: vec![0; parts.kickers.len()],
            barred: BTreeSet::new(),
            common: Arc::new(Common { vm, parts, crowded: AtomicBool::new(false) }),
        })
    }

    fn add_helper(&mut self) -> Result<usize, Error> {
        let (number, common, reports) =
            (self.helpers.len(), self.common.clone(), self.reports.0.clone());
        let Common { vm, parts, crowded } = &*common;
        crowded.store(number + 2 > thread::available_parallelism().map_or(1, usize::from), Relaxed);
        let (clock, annex) = (parts.platform.clock(), self.mirror.annex());
        let mut runner = Runner::new(vm, &parts.model, clock, annex, number + 1)?;
        let (sender, jobs) = mpsc::channel();
        let serve = move || {
            while let Some(mut job) = receive(&jobs, &common.crowded) {
                let outcome = common.run(&mut runner, &mut job, None);
                // The engine waits for this thread before it drops the other end.
                drop(reports.send((job, outcome, number)));
                common.parts.machine.call();
            }
        };
        let thread = thread::Builder::new().name(format!("user code {number}"));
        self.helpers.push((sender, thread.spawn(serve).to("start a thread")?));
        Ok(number)
    }

    fn finish(&mut self, Job { id, state, .. }: Job, outcome: Result<Outcome, Error>) {
        self.arrived.push_back(outcome.map(|outcome| {
            let Outcome { reason, in_flight, missed, lost_registers, in_guest, useful } = outcome;
            self.barred.extend(lost_registers.then_some(state.sys.cr3));
            self.missed[id] = missed;
            // The mirror may be withholding this code.
            let reason = if missed == Some(state.rip) { Reason::Unfit } else { reason };
            Return { id, state, reason, in_flight, in_guest, useful }
        }));
    }

    fn take_report(&mut self, (job, outcome, helper): Report) {
        self.idle.push(helper);
        self.finish(job, outcome);
    }

    fn await_report(&mut self) {
        let report =
            receive(&self.reports.1, &self.common.crowded).expect("the engine has a sender");
        self.take_report(report);
    }

    /// Makes room in the mirror, for which every vCPU has to leave.
    fn start_afresh(&mut self) -> Result<(), Error> {
        (0..self.missed.len()).for_each(|id| self.recall(id));
        while self.idle.len() < self.helpers.len() {
            self.await_report();
        }
        self.mirror.clear();
        self.common.vm.drop_shadow_tables()
    }
}

impl Engine for UserOnly {
    /// PVM ignores CR4.TSD, and POPF there never changes IF. It has the host's descriptor tables,
    /// and drops NT and the selectors in FS and GS.
    fn admits(&self, _: usize, sys: &SystemState, flags: u64) -> bool {
        let user = sys.cpl == 3 && sys.code_bits() == 64 && flags & rflags::IOPL != rflags::IOPL;
        let selectors = [sys.ldtr, sys[Sreg::Fs], sys[Sreg::Gs]].map(|segment| segment.selector);
        let kept = selectors == [0; 3] && flags & rflags::NT == 0 && sys.cr4 & cr4::TSD == 0;
        user && kept && is_plain(sys, flags) && !self.barred.contains(&sys.cr3)
    }

    fn is_summoned(&self, id: usize, flags: u64) -> bool {
        self.common.parts.has_event(id, flags & rflags::IF != 0)
    }

    fn depart(&mut self, id: usize, state: Box<CpuState>, flushed: bool) -> Result<(), Error> {
        // The kernel flushes nothing when it fills an entry, so look where it may have done that.
        let sys = &state.sys;
        let faulted = std::mem::replace(&mut self.faulted[id], sys.cr2) != sys.cr2;
        let missed = self.missed[id].take();
        let mut wanted = Vec::from_iter(missed);
        wanted.extend(Some(sys.cr2).filter(|&at| faulted && missed != Some(at)));
        if flushed {
            wanted.extend([state.rip, state.gpr[gpr::RSP]]);
        }
        let root = match self.mirror.root(sys, flushed, &wanted) {
            Some(root) => root,
            None => {
                self.start_afresh()?;
                self.mirror.root(sys, flushed, &wanted).expect("there is room for a few tables")
            }
        };
        self.release_thread()?;
        self.common.parts.kickers[id].answer();
        self.seated = Some(Job { id, state, root });
        Ok(())
    }

    fn take_exposed(&mut self) -> Option<Vec<Range<usize>>> {
        Some(self.mirror.take_exposed())
    }

    fn wait(&mut self, most: Duration) -> Result<(), Error> {
        if self.common.parts.machine.answer() || !self.arrived.is_empty() {
            return Ok(());
        }
        let Some(mut job) = self.seated.take() else {
            thread::park_timeout(most);
            return Ok(());
        };
        let wanted = Instant::now() + most;
        if !(wanted..wanted + 2 * SLACK).contains(&self.alarm_time) {
            self.alarm.set(most + SLACK)?;
            self.alarm_time = wanted + SLACK;
        }
        let outcome = self.common.run(&mut self.own, &mut job, Some(self.alarm_time));
        self.finish(job, outcome);
        Ok(())
    }

    fn release_thread(&mut self) -> Result<(), Error> {
        if let Some(job) = self.seated.take() {
            let helper = self.idle.pop().map_or_else(|| self.add_helper(), Ok)?;
            self.helpers[helper].0.send(job).expect("a helper lives as long as the engine");
        }
        Ok(())
    }

    fn recall(&mut self, id: usize) {
        self.common.parts.kickers[id].call();
        if let Some(job) = self.seated.take_if(|job| job.id == id) {
            self.finish(job, Ok(Outcome::without_running(Reason::Recalled)));
        }
    }

    fn returned(&mut self) -> Option<Result<Return, Error>> {
        if let Ok(report) = self.reports.1.try_recv() {
            self.take_report(report);
        }
        self.arrived.pop_front()
    }

    fn await_return(&mut self) -> Result<Return, Error> {
        loop {
            match self.arrived.pop_front() {
                Some(returned) => return returned,
                None => self.await_report(),
            }
        }
    }
}

impl Drop for UserOnly {
    fn drop(&mut self) {
        (0..self.missed.len()).for_each(|id| self.recall(id));
        for (sender, thread) in self.helpers.drain(..) {
            drop(sender);
            // A panic there has been reported already.
            drop(thread.join());
        }
    }
}
