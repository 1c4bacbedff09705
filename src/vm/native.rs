//! Moving vCPUs between the engines, under the rule that none is on KVM while a region is open.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use super::doorbell::Doorbell;
use super::forced::Forced;
use super::policy::{Plan, Policy, Speed};
use super::scheduler::{Cpus, Interrupted};
use super::{End, Error, Handle};
use crate::devices::members;
use crate::interp::{Cpu, Manner};
use crate::kvm::{self, KvmKind, Reason, Return};
use crate::memory::Ram;
use crate::observe::EngineStats;
use crate::x86::cpuid::CpuModel;

/// The KVM engine, with what is known about the vCPUs on it.
pub struct Native {
    engine: Box<dyn kvm::Engine>,
    handle: Handle,
    pub policy: Policy,
    departed: Vec<Instant>,
    /// Whether the present turn began in user code.
    began_in_user_code: bool,
    /// One bit for each vCPU whose next instruction needs KVM empty. Nobody leaves before its turn.
    waiting: u64,
    pub stats: EngineStats,
}

impl Native {
    pub fn new(
        host: &kvm::Host,
        ram: Ram,
        model: Arc<CpuModel>,
        handle: &Handle,
        speed: Speed,
    ) -> Result<Self, Error> {
        let Doorbell { kickers, machine, .. } = &*handle.doorbell;
        let (cpus, platform) = (kickers.len(), handle.platform.clone());
        let parts =
            kvm::Parts { platform, model, kickers: kickers.clone(), machine: machine.clone() };
        Ok(Self {
            policy: Policy::new(cpus, host.findings.kind, speed, Forced::from_environment(cpus)?),
            engine: host.engine(ram, parts)?,
            handle: handle.clone(),
            departed: vec![Instant::now(); cpus],
            began_in_user_code: false,
            waiting: 0,
            stats: EngineStats::default(),
        })
    }

    /// One bit for each vCPU on KVM.
    pub fn members(&self) -> u64 {
        self.handle.doorbell.native.load(SeqCst)
    }

    fn set_members(&self, cpus: &Cpus, members: u64) {
        self.handle.doorbell.native.store(members, SeqCst);
        cpus.interpreter.set_crowded(members != 0);
    }

    /// Before a turn: has it end when the vCPU is due on KVM.
    pub fn plan(&mut self, id: usize, cpu: &Cpu, length: &mut u64, manner: &mut Manner) {
        self.waiting &= !(1 << id);
        self.began_in_user_code = cpu.system().cpl == 3;
        if let Some(Plan { most, exact, until_user }) =
            self.policy.plan(id, self.began_in_user_code)
        {
            *length = most.min(*length);
            *manner = Manner { exact: manner.exact || exact, until_user, ..*manner };
        }
    }

    /// After a turn of `instructions` with no region open: sends the vCPU to KVM if its time has come.
    pub fn consider(&mut self, cpus: &mut Cpus, id: usize, instructions: u64) -> Result<(), Error> {
        let cpu = &mut cpus.all[id];
        if cpu.take_debugged() {
            self.policy.note_debugging();
        }
        let due =
            self.policy.ran(id, instructions, [self.began_in_user_code, cpu.system().cpl == 3]);
        let free = self.waiting == 0 && cpu.is_between_instructions();
        if !due || !free || self.engine.is_summoned(id, cpu.rflags()) {
            return Ok(());
        }
        if !self.engine.admits(id, cpu.system(), cpu.rflags()) {
            self.policy.restart_wait(id);
            return Ok(());
        }
        self.departed[id] = Instant::now();
        let (state, flushed) = (Box::new(cpu.state()), cpu.take_flushed());
        self.set_members(cpus, self.members() | 1 << id);
        cpus.runnable &= !(1 << id);
        self.stats.native_entries += 1;
        if let Some(forced) = &mut self.policy.forced {
            forced.departed(id);
        }
        self.engine.depart(id, state, flushed)?;
        if let Some(frames) = self.engine.take_exposed() {
            cpus.interpreter.expose(&frames);
        }
        if cpus.runnable != 0 {
            self.engine.release_thread()?;
        }
        Ok(())
    }

    /// For a machine with nothing to interpret: sleeps, or runs a vCPU, for at most `most`.
    pub fn wait(&mut self, most: Duration) -> Result<(), Error> {
        let recall = self.policy.forced.as_ref().and_then(Forced::time_to_next_recall);
        self.engine.wait(recall.map_or(most, |recall| recall.min(most)))?;
        // The vCPU that ran until a timer's time is to find its interrupt waiting.
        let platform = &self.handle.platform;
        if platform.next_deadline() <= platform.clock().nanos() {
            platform.run_timers();
        }
        Ok(())
    }

    /// Takes back the vCPUs that have left KVM.
    pub fn collect(&mut self, cpus: &mut Cpus) -> Result<(), Interrupted> {
        if let Some(forced) = &self.policy.forced {
            forced.overdue().for_each(|id| self.engine.recall(id));
        }
        while self.members() != 0
            && let Some(returned) = self.engine.returned()
        {
            self.receive(cpus, returned)?;
        }
        if cpus.runnable != 0 && self.members() != 0 {
            self.engine.release_thread().map_err(Error::from)?;
        }
        Ok(())
    }

    /// Empties KVM for the next instruction of vCPU `id`.
    pub fn make_way(&mut self, cpus: &mut Cpus, id: usize) -> Result<(), Interrupted> {
        self.recall_all(cpus)?;
        self.waiting |= 1 << id;
        self.policy.restart_all_waits();
        Ok(())
    }

    /// Brings every vCPU back to the interpreter.
    pub fn recall_all(&mut self, cpus: &mut Cpus) -> Result<(), Interrupted> {
        members(self.members()).for_each(|id| self.engine.recall(id));
        while self.members() != 0 {
            let returned = self.engine.await_return();
            self.receive(cpus, returned)?;
        }
        Ok(())
    }

    fn receive(
        &mut self,
        cpus: &mut Cpus,
        returned: Result<Return, kvm::Error>,
    ) -> Result<(), Interrupted> {
        let Return { id, state, reason, in_flight, in_guest, useful } =
            returned.map_err(Error::from)?;
        log::debug!(
            "cpu {id} left KVM at {:#x} after {useful:?} of {in_guest:?}: {reason:?}, {in_flight:x?}",
            state.rip
        );
        self.set_members(cpus, self.members() & !(1 << id));
        cpus.runnable |= 1 << id;
        self.stats.add_native_time(in_guest);
        self.policy.returned(id, useful, in_guest, self.departed[id].elapsed());
        let cpu = &mut cpus.all[id];
        if self.policy.forced.as_mut().is_some_and(|forced| forced.returned(id)) {
            let advanced = cpu.state().gpr != state.gpr || cpu.rip() != state.rip;
            self.stats.forced_exits += u64::from(reason == Reason::Recalled && advanced);
        }
        match self.policy.kind {
            KvmKind::Hardware => cpu.set_state(&state),
            KvmKind::Software => cpu.set_user_state(&state),
        }
        let trapped = match reason {
            Reason::UndefinedOpcode => cpu.take_back_exception(),
            Reason::Stopped => cpu.stands_before_asf(),
            Reason::Shutdown => return Err(End::TripleFault { cpu: id, rip: None }.into()),
            Reason::Debugged | Reason::Recalled | Reason::Event | Reason::Unfit => false,
        };
        match reason {
            Reason::Debugged => self.policy.note_debugging(),
            Reason::Unfit => self.policy.hold_back(id),
            _ => {}
        }
        self.stats.asf_traps += u64::from(trapped && cpu.stands_before_asf());
        self.waiting |= u64::from(trapped) << id;
        in_flight
            .map_or(Ok(()), |event| cpu.deliver(event))
            .map_err(|fatal| Interrupted::by(fatal, id, cpu))
    }
}
