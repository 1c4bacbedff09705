//! Those who watch or steer a machine from outside: the debugger, injection and tracing.

use super::scheduler::Cpus;
use super::{End, Handle};
use crate::asf::Asf;
use crate::devices::Platform;
use crate::interp::{Cpu, Fatal, Manner, StackNumbers};
pub use crate::interp::{Pause, Tripwires, Watch};
use crate::memory::Ram;
use crate::observe::RegionEnd;

/// It is called on the machine's thread, and may block.
///
/// A turn goes on after a pause that only supervisors asked for, so they do not change the
/// interleaving of a machine that counts exactly. Each stretch has its own two calls.
#[allow(unused_variables)]
pub trait Supervisor {
    /// Before the first turn that it sees, which under `run` comes after the boot. No vCPU runs
    /// natively.
    fn start(&mut self, machine: &mut Controls) {}

    /// In each pass of the main loop, idle or not. [`Handle::wake`] causes one.
    fn poll(&mut self, machine: &mut Controls) {}

    /// Returns the most instructions that vCPU `id` may run, if it matters. Zero ends its turn.
    fn before_turn(&mut self, machine: &mut Controls, id: usize) -> Option<u64> {
        None
    }

    /// `ended` has the regions that the vCPU has finished since it was last here, if they are being
    /// recorded. It may have left their address space by one instruction.
    fn after_turn(&mut self, machine: &mut Controls, id: usize, pause: Pause, ended: &[RegionEnd]) {
    }

    /// `end` is `None` if the monitor has failed. After a reboot, the next machine starts.
    fn finish(&mut self, machine: &mut Controls, end: Option<End>, ended: &[RegionEnd]) {}
}

/// What one supervisor has asked for.
#[derive(Default)]
struct Requests {
    interpreted: bool,
    at_region_edges: bool,
    at_privilege_changes: bool,
    tripwires: Tripwires,
}

/// A supervisor's hold on the machine.
pub struct Controls<'a> {
    cpus: &'a mut Cpus,
    handle: &'a Handle,
    requests: &'a mut [Requests],
    own: usize,
    fatal: &'a mut Option<(usize, Fatal)>,
}

impl Controls<'_> {
    pub fn cpu_count(&self) -> usize {
        self.cpus.all.len()
    }

    /// Stale while the vCPU runs natively. A region that lost to another vCPU has its memory rolled
    /// back at once, and its registers in its next turn or by [`Cpu::settle`].
    pub fn cpu(&mut self, id: usize) -> &mut Cpu {
        &mut self.cpus.all[id]
    }

    /// Whether no interpreted vCPU had work when it was last looked at.
    pub fn is_idle(&self) -> bool {
        self.cpus.runnable == 0
    }

    pub fn asf(&self) -> std::cell::Ref<'_, Asf> {
        self.cpus.interpreter.asf()
    }

    pub fn ram(&self) -> &Ram {
        self.cpus.interpreter.ram()
    }

    pub fn platform(&self) -> &Platform {
        &self.handle.platform
    }

    pub fn handle(&self) -> &Handle {
        self.handle
    }

    /// Has vCPU `id` take an event, and ends the machine if it cannot.
    pub fn divert(&mut self, id: usize, event: impl FnOnce(&mut Cpu) -> Result<(), Fatal>) {
        self.cpus.runnable |= 1 << id;
        *self.fatal = self.fatal.or(event(self.cpu(id)).err().map(|fatal| (id, fatal)));
    }

    /// No vCPU moves to KVM any more. Tripwires need that.
    pub fn keep_interpreted(&mut self) {
        self.requests[self.own].interpreted = true;
    }

    /// For [`Supervisor::start`].
    pub fn record_regions(&mut self) {
        self.cpus.interpreter.record_regions();
    }

    /// Has `numbers` called for each call stack that a record tells of.
    pub fn number_stacks(&mut self, numbers: StackNumbers) {
        self.cpus.interpreter.number_stacks(numbers);
    }

    /// Whether to hear of [`Pause::RegionOpened`] and [`Pause::RegionEnded`] for every region. An
    /// end that a supervisor brings about is recorded, but makes no pause.
    pub fn stop_at_regions(&mut self, stop: bool) {
        self.requests[self.own].at_region_edges = stop;
    }

    /// Whether to hear of [`Pause::Recorded`] at every change of privilege or address space.
    pub fn stop_at_privilege_changes(&mut self, stop: bool) {
        self.requests[self.own].at_privilege_changes = stop;
    }

    /// The records that the next [`Supervisor::after_turn`] will begin with.
    pub fn pending_records(&self) -> Vec<RegionEnd> {
        self.cpus.interpreter.pending_records()
    }

    /// Replaces this supervisor's tripwires. It hears of the others' too.
    pub fn set_tripwires(&mut self, tripwires: Tripwires) {
        self.requests[self.own].tripwires = tripwires;
        let each = || self.requests.iter().map(|requests| &requests.tripwires);
        let all = Tripwires {
            code: each().flat_map(|set| set.code.clone()).collect(),
            data: each().flat_map(|set| set.data.clone()).collect(),
        };
        self.cpus.interpreter.set_tripwires(all, &mut self.cpus.all);
    }
}

/// All supervisors of a machine.
pub(super) struct Supervisors {
    all: Vec<Box<dyn Supervisor>>,
    requests: Vec<Requests>,
    handle: Handle,
    ended: Vec<RegionEnd>,
    /// A vCPU that could not take the event that it was given.
    pub fatal: Option<(usize, Fatal)>,
}

impl Supervisors {
    pub fn new(handle: Handle) -> Self {
        Self { all: Vec::new(), requests: Vec::new(), handle, ended: Vec::new(), fatal: None }
    }

    pub fn start(&mut self, cpus: &mut Cpus, all: Vec<Box<dyn Supervisor>>) {
        self.requests = all.iter().map(|_| Requests::default()).collect();
        self.all = all;
        self.each(cpus, |supervisor, machine| supervisor.start(machine));
    }

    pub fn finish(mut self, cpus: &mut Cpus, end: Option<End>) -> Vec<Box<dyn Supervisor>> {
        cpus.all.iter_mut().for_each(|cpu| _ = cpu.settle());
        let mut ended = Vec::new();
        cpus.interpreter.take_records(&mut ended);
        self.each(cpus, |supervisor, machine| supervisor.finish(machine, end, &ended));
        self.all
    }

    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub fn allow_native(&self) -> bool {
        !self.requests.iter().any(|requests| requests.interpreted)
    }

    pub fn each(
        &mut self,
        cpus: &mut Cpus,
        mut call: impl FnMut(&mut dyn Supervisor, &mut Controls),
    ) {
        let Self { all, requests, handle, fatal, .. } = self;
        for (own, supervisor) in all.iter_mut().enumerate() {
            call(&mut **supervisor, &mut Controls { cpus, handle, requests, own, fatal });
        }
    }

    /// Runs a turn of `left` instructions in as many stretches as the supervisors make of it.
    pub fn turn(&mut self, cpus: &mut Cpus, id: usize, mut left: u64, manner: Manner) -> Pause {
        loop {
            let mut limit = None;
            self.each(cpus, |supervisor, machine| {
                limit = supervisor.before_turn(machine, id).into_iter().chain(limit).min();
            });
            if limit == Some(0) || self.fatal.is_some() {
                return Pause::Elapsed;
            }
            let own_manner = Manner {
                exact: manner.exact || limit.is_some(),
                at_region_edges: self.requests.iter().any(|requests| requests.at_region_edges),
                at_privilege_changes: self
                    .requests
                    .iter()
                    .any(|requests| requests.at_privilege_changes),
                ..manner
            };
            let mut stretch = left.min(limit.unwrap_or(u64::MAX));
            left -= stretch;
            let pause = cpus.all[id].resume(&mut stretch, own_manner);
            left += stretch;

            let mut ended = std::mem::take(&mut self.ended);
            cpus.interpreter.take_records(&mut ended);
            self.each(cpus, |supervisor, machine| {
                supervisor.after_turn(machine, id, pause, &ended);
            });
            self.ended = ended;
            match pause {
                Pause::RegionOpened if manner.until_region => return pause,
                Pause::Spinning | Pause::Idle | Pause::Crowded | Pause::Power | Pause::Fatal(_) => {
                    return pause;
                }
                _ if left == 0 => return Pause::Elapsed,
                _ => {}
            }
        }
    }
}
