//! A vCPU of KVM's, on which any of the guest's can run user code.

use std::time::{Duration, Instant};

use iced_x86::CpuidFeature;
use kvm_bindings::kvm_debugregs;
use kvm_ioctls::{SyncReg, VcpuExit, VcpuFd};
use vm_memory::GuestMemoryMmap;

use super::meter::Meter;
use super::traps::{Trap, TrapPage};
use crate::devices::Clock;
use crate::kvm::error::{Context, Error};
use crate::kvm::observer::Observer;
use crate::kvm::{Kicker, Reason, foreign, setup, sys, transfer};
use crate::memory::Ram;
use crate::x86::Linear;
use crate::x86::bits::{dr6, dr7, efer, rflags};
use crate::x86::cpuid::CpuModel;
use crate::x86::exception::{Event, vector};
use crate::x86::msr;
use crate::x86::segment::Sreg;
use crate::x86::state::{CpuState, FpuState, SystemState, gpr};

/// Where SYSCALL leads. PVM stays in ring 3 there, so the fetch faults.
const SYSCALL_TRAP: u64 = 0xFFFF_FFFF_FFFF_F0F0;
const SYSCALL_LEN: u64 = 2;
const INT3: u8 = 0xCC;
/// Its bit 0 makes CPUID fault outside ring 0. PVM's CPUID would add features of the host's.
const MISC_FEATURES_ENABLES: u32 = 0x140;
/// In CR2 until a page fault, since it is not canonical.
const NO_FAULT: u64 = 1 << 63;
/// The flags that user code cannot change, and that KVM gets its own values of.
const PRIVILEGED: u64 = rflags::IF | rflags::IOPL;
/// Runs that find the cost of a trip.
const REHEARSALS: usize = 4;

/// How a run ended.
pub struct Outcome {
    pub reason: Reason,
    pub in_flight: Option<Event>,
    /// The address that the mirror had no right entry for.
    pub missed: Option<u64>,
    /// It has used [`foreign`] registers, and lost them.
    pub lost_registers: bool,
    pub in_guest: Duration,
    pub useful: Duration,
}

impl Outcome {
    pub fn without_running(reason: Reason) -> Self {
        let no_time = Duration::ZERO;
        Self {
            reason,
            in_flight: None,
            missed: None,
            lost_registers: false,
            in_guest: no_time,
            useful: no_time,
        }
    }
}

pub struct Runner {
    fd: VcpuFd,
    ram: Ram,
    traps: TrapPage,
    meter: Meter,
    rehearsals: usize,
    /// What KVM holds, of what takes a call to change: XCR0 and TSC_AUX, and the vector registers.
    loaded: Option<(u64, u64)>,
    fpu: Option<FpuState>,
}

impl Runner {
    pub fn new(
        vm: &sys::Vm,
        model: &CpuModel,
        clock: &Clock,
        annex: &GuestMemoryMmap,
        number: usize,
    ) -> Result<Self, Error> {
        let mut fd = setup::create_vcpu(vm, model, clock, number)?;
        foreign::reveal(&fd)?;
        fd.set_sync_valid_reg(SyncReg::VcpuEvents);
        transfer::put_msrs(&fd, &[(MISC_FEATURES_ENABLES, 1)])
            .map_err(|_| Error::TooOld("CPUID faulting"))?;
        transfer::put_msrs(&fd, &[(msr::LSTAR, SYSCALL_TRAP), (msr::CSTAR, SYSCALL_TRAP)])?;
        let (traps, meter) = (TrapPage::new(annex, number), Meter::new(&fd)?);
        let ram = vm.ram.clone();
        Ok(Self { fd, ram, traps, meter, rehearsals: REHEARSALS, loaded: None, fpu: None })
    }

    /// Runs `state` on the tables at `root`, until it needs the interpreter or has a `summons`,
    /// which is looked at whenever one of `kickers` is kicked.
    pub fn run(
        &mut self,
        model: &CpuModel,
        state: &mut CpuState,
        root: u64,
        kickers: &[&Kicker],
        summons: impl Fn() -> Option<Reason>,
    ) -> Result<Outcome, Error> {
        while self.rehearsals > 0 {
            self.rehearsals -= 1;
            self.put(model, &CpuState { rip: SYSCALL_TRAP, ..state.clone() }, root)?;
            let (_, time) = self.enter(&[], || None)?;
            self.meter.useful(time, true)?;
        }
        self.put(model, state, root)?;
        let (reason, in_guest) = self.enter(kickers, summons)?;
        let mut outcome = Outcome { in_guest, ..Outcome::without_running(reason) };
        if !in_guest.is_zero() {
            outcome.useful = self.meter.useful(in_guest, false)?;
            self.take(model, state, &mut outcome)?;
        }
        Ok(outcome)
    }

    fn put(&mut self, model: &CpuModel, state: &CpuState, root: u64) -> Result<(), Error> {
        let wanted = (state.sys.xcr0, state.sys.msrs.tsc_aux);
        let before = self.loaded.replace(wanted);
        if before.is_none_or(|before| before.0 != wanted.0) {
            transfer::put_xcr0(&self.fd, model, wanted.0)?;
        }
        if before.is_none_or(|before| before.1 != wanted.1) && model.offers(CpuidFeature::RDTSCP) {
            transfer::put_msrs(&self.fd, &[(msr::TSC_AUX, wanted.1)])?;
        }
        if self.fpu.as_ref() != Some(&state.fpu) {
            sys::set_xsave(&self.fd, &state.fpu.to_xsave())?;
            self.fpu = Some(state.fpu.clone());
        }
        let efer = state.sys.efer | efer::NXE;
        let mut system = SystemState { cr2: NO_FAULT, cr3: root, efer, ..state.sys.clone() };
        self.traps.install(&mut system);
        let synced = self.fd.sync_regs_mut();
        (synced.regs, synced.sregs) =
            (transfer::registers(state), transfer::system_registers(&system));
        synced.regs.rflags = state.rflags & !PRIVILEGED | rflags::IF;
        self.fd.set_sync_dirty_reg(SyncReg::Register);
        self.fd.set_sync_dirty_reg(SyncReg::SystemRegister);
        Ok(())
    }

    /// Returns the time in KVM_RUN too.
    fn enter(
        &mut self,
        kickers: &[&Kicker],
        summons: impl Fn() -> Option<Reason>,
    ) -> Result<(Reason, Duration), Error> {
        let (mut time, mut amid_exception) = (Duration::ZERO, false);
        loop {
            self.fd.set_kvm_immediate_exit(0);
            let _armed = [0, 1].map(|index| kickers.get(index).map(|one| one.arm(&mut self.fd)));
            if let Some(reason) = summons().filter(|_| !amid_exception) {
                return Ok((reason, time));
            }
            let began = Instant::now();
            let exit = self.fd.run();
            time += began.elapsed();
            if !exit
                .as_ref()
                .is_err_and(|error| matches!(error.errno(), libc::EINTR | libc::EAGAIN))
            {
                return match exit.to("run a vCPU")? {
                    VcpuExit::Shutdown | VcpuExit::Hlt => Ok((Reason::Stopped, time)),
                    VcpuExit::InternalError | VcpuExit::FailEntry(..) => {
                        Ok((Reason::Stopped, time))
                    }
                    other => Err(Error::UnexpectedExit(format!("{other:x?}"))),
                };
            }
            amid_exception = self.is_amid_exception();
        }
    }

    /// Whether KVM, which has been interrupted, is delivering an exception or running its handler.
    ///
    /// KVM's list of events leaves out #BP and #OF, on the grounds that their instructions will
    /// run again. Under PVM they will not. But they do keep KVM from being ready for an interrupt.
    fn is_amid_exception(&mut self) -> bool {
        let ready = self.fd.get_kvm_run().ready_for_interrupt_injection != 0;
        let synced = self.fd.sync_regs_mut();
        (!ready && synced.events.interrupt.shadow == 0) || synced.sregs.cs.dpl != 3
    }

    /// Whether a vCPU that is interrupted in `state` can be called back, as it should be.
    pub fn rests_in(
        &mut self,
        model: &CpuModel,
        state: &CpuState,
        root: u64,
    ) -> Result<bool, Error> {
        self.put(model, state, root)?;
        self.fd.set_kvm_immediate_exit(1);
        let interrupted = self.fd.run().is_err_and(|error| error.errno() == libc::EINTR);
        Ok(interrupted && !self.is_amid_exception())
    }

    /// Updates `state`, so that it stands before whatever stopped the vCPU.
    fn take(
        &mut self,
        model: &CpuModel,
        state: &mut CpuState,
        outcome: &mut Outcome,
    ) -> Result<(), Error> {
        let (privileged, mut theirs) = (state.rflags & PRIVILEGED, state.sys.clone());
        transfer::take_system_registers(&mut theirs, &self.fd.sync_regs_mut().sregs);
        outcome.lost_registers = transfer::take_user_state(&mut self.fd, state)?;
        self.fpu = (!outcome.lost_registers).then(|| state.fpu.clone());
        if theirs.cpl == 3 {
            state.sys.segments = theirs.segments;
        } else {
            let trap = self.traps.trap(state.rip);
            let trap = trap.ok_or(Error::Unsuited("has let user code into ring 0"))?;
            for sreg in [Sreg::Ds, Sreg::Es, Sreg::Fs, Sreg::Gs] {
                state.sys[sreg] = theirs[sreg];
            }
            outcome.in_flight = self.take_back(model, state, trap)?;
        }
        if state.rip == SYSCALL_TRAP {
            (state.rip, state.rflags) =
                (state.gpr[gpr::RCX].wrapping_sub(SYSCALL_LEN), state.gpr[gpr::R11]);
        } else if theirs.cr2 != NO_FAULT {
            outcome.missed = Some(theirs.cr2);
        }
        state.rflags = state.rflags & !(PRIVILEGED | rflags::RF) | privileged;
        Ok(())
    }

    /// Goes back before an INT, whose gate the interpreter must check. A #DB is passed on.
    fn take_back(
        &mut self,
        model: &CpuModel,
        state: &mut CpuState,
        trap: Trap,
    ) -> Result<Option<Event>, Error> {
        (state.rip, state.rflags, state.gpr[gpr::RSP]) = (trap.rip, trap.rflags, trap.rsp);
        if trap.vector != vector::DB {
            let sys = &state.sys;
            let observer = Observer { ram: &self.ram, sys, physical_mask: model.physical_mask() };
            let last = observer.bytes(Linear(trap.rip.wrapping_sub(1)), 1);
            state.rip = trap.rip.wrapping_sub(if last == Some(INT3.into()) { 1 } else { 2 });
            return Ok(None);
        }
        let conditions = self.fd.get_debug_regs().to("get the debug registers")?.dr6 & dr6::BS;
        let clean = kvm_debugregs { dr6: dr6::FIXED, dr7: dr7::FIXED, ..Default::default() };
        self.fd.set_debug_regs(&clean).to("set the debug registers")?;
        state.sys.dr6 |= conditions;
        Ok(Some(Event::Trap(vector::DB)))
    }
}
