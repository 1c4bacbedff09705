//! Moving vCPUs between the engines, under the rule that none is on KVM while a region is open.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use super::doorbell::Doorbell;
use super::policy::Policy;
use super::scheduler::{Cpus, Interrupted};
use super::{End, Error};
use crate::devices::members;
use crate::kvm::{self, KvmKind, Reason, Return};
use crate::observe::EngineStats;

/// The KVM engine, with what is known about the vCPUs on it.
pub struct Native {
    engine: kvm::Engine,
    doorbell: Arc<Doorbell>,
    pub policy: Policy,
    departed: Vec<Instant>,
    pub stats: EngineStats,
}

impl Native {
    pub fn new(engine: kvm::Engine, doorbell: Arc<Doorbell>) -> Self {
        let cpus = doorbell.kickers.len();
        Self {
            engine,
            doorbell,
            policy: Policy::new(cpus),
            departed: vec![Instant::now(); cpus],
            stats: EngineStats::default(),
        }
    }

    /// One bit for each vCPU on KVM.
    pub fn members(&self) -> u64 {
        self.doorbell.native.load(SeqCst)
    }

    fn set_members(&self, cpus: &Cpus, members: u64) {
        self.doorbell.native.store(members, SeqCst);
        cpus.interpreter.set_crowded(members != 0);
    }

    /// After a turn of `instructions` with no region open: sends the vCPU to KVM if its time has come.
    pub fn consider(
        &mut self,
        cpus: &mut Cpus,
        id: usize,
        instructions: u64,
    ) -> Result<(), Interrupted> {
        let cpu = &mut cpus.all[id];
        if cpu.take_debugged() {
            self.policy.note_debugging();
        }
        if !self.policy.ran(id, instructions) || !cpu.is_between_instructions() {
            return Ok(());
        }
        if !self.engine.admits(id, cpu.system(), cpu.rflags()) {
            self.policy.restart_wait(id);
            return Ok(());
        }
        if self.engine.kind() == KvmKind::Software
            && cpus.all.iter_mut().fold(false, |any, cpu| cpu.take_flushed() | any)
        {
            self.recall_all(cpus)?;
            self.engine.forget_translations().map_err(Error::from)?;
        }
        self.set_members(cpus, self.members() | 1 << id);
        cpus.runnable &= !(1 << id);
        self.stats.native_entries += 1;
        self.departed[id] = Instant::now();
        let cpu = &mut cpus.all[id];
        self.engine.depart(id, Box::new(cpu.state()), cpu.take_flushed());
        Ok(())
    }

    /// Takes back the vCPUs that have left KVM.
    pub fn collect(&mut self, cpus: &mut Cpus) -> Result<(), Interrupted> {
        while self.members() != 0
            && let Some(returned) = self.engine.returned()
        {
            self.receive(cpus, returned)?;
        }
        Ok(())
    }

    /// Brings every vCPU back to the interpreter.
    pub fn recall_all(&mut self, cpus: &mut Cpus) -> Result<(), Interrupted> {
        members(self.members()).for_each(|id| self.engine.recall(id));
        while self.members() != 0 {
            self.receive(cpus, self.engine.await_return())?;
        }
        Ok(())
    }

    fn receive(
        &mut self,
        cpus: &mut Cpus,
        returned: Result<Return, kvm::Error>,
    ) -> Result<(), Interrupted> {
        let Return { id, state, reason, in_flight, in_guest, duration } =
            returned.map_err(Error::from)?;
        log::debug!(
            "cpu {id} left KVM at {:#x} after {duration:?}: {reason:?}, {in_flight:x?}",
            state.rip
        );
        self.set_members(cpus, self.members() & !(1 << id));
        cpus.runnable |= 1 << id;
        self.stats.add_native_time(in_guest);
        self.policy.returned(id, duration, self.departed[id].elapsed());
        let cpu = &mut cpus.all[id];
        cpu.set_state(&state);
        match reason {
            Reason::UndefinedOpcode => {
                self.stats.asf_traps += u64::from(cpu.take_back_asf_exception())
            }
            Reason::Stopped => self.stats.asf_traps += u64::from(cpu.stands_before_asf()),
            Reason::Debugged => self.policy.note_debugging(),
            Reason::Shutdown => return Err(End::TripleFault { cpu: id, rip: None }.into()),
            Reason::Recalled | Reason::Event | Reason::Unfit => {}
        }
        in_flight
            .map_or(Ok(()), |event| cpu.deliver(event))
            .map_err(|fatal| Interrupted::by(fatal, id, cpu))
    }
}
