//! Which vCPUs run once gdb has resumed the guest, and how far.
//!
//! gdb's stops must not abort regions. So a region that is open at a stop is *sheltered*: it goes
//! on alone, and its interrupts wait. A vCPU that steps has the machine to itself too. Both end
//! after a while, since the code may be waiting for another vCPU or for an interrupt.

use std::ops::Range;
use std::time::{Duration, Instant};

use gdbstub::common::Tid;

use super::inferior::Inferior;
use crate::devices::members;
use crate::vm::Pause;
use crate::x86::bits::rflags;
use crate::x86::state::{Activity, gpr};

/// Instructions for which regions are sheltered, each time that gdb resumes the guest.
const SHELTER: u64 = 5_000_000;
/// Instructions stepped outside a region, before the rest of the machine has a turn.
const SOLO: u64 = 20_000;
/// What a step that gdb waits for counts as.
const ROUND_TRIP: u64 = 200;
/// How long a locked thread waits in the kernel, before a region has to give way to an interrupt.
const KERNEL_PATIENCE: Duration = Duration::from_secs(2);

/// How gdb has resumed the guest.
#[derive(Default)]
pub struct Orders {
    pub step: Option<Step>,
    pub named: Vec<Tid>,
    /// Only the named threads may run.
    pub locked: bool,
}

pub struct Step {
    pub thread: Tid,
    /// Stepping goes on while rIP is in here.
    pub range: Range<u64>,
}

/// Where the stepping vCPU stood before its last instruction.
#[derive(Clone, Copy, Default)]
struct Place {
    rip: u64,
    rsp: u64,
    retired: u64,
    program_thread: Option<u64>,
    interrupted: bool,
}

#[derive(Default)]
pub struct Pace {
    pub orders: Orders,
    /// The vCPU that gdb last stepped, or last heard from.
    pub focus: usize,
    /// The vCPUs whose region was open at a stop or a step.
    pub sheltered: u64,
    shelter_left: u64,
    /// The count of instructions of the vCPU whose turn it is, as that began.
    retired: u64,
    place: Place,
    /// The stepping code has been left for a handler, or for the kernel of `run`.
    away: bool,
    solo: u64,
    /// The others have their turn, and the stepping vCPU then takes its interrupts.
    yielding: bool,
    /// The program's thread in the thread that gdb has locked, and when it was last seen running.
    locked_thread: Option<(u64, Instant)>,
}

impl Pace {
    /// Where a handler will return to the code that is being stepped.
    pub fn return_address(&self) -> Option<u64> {
        (self.away && self.place.program_thread.is_none()).then_some(self.place.rip)
    }
}

impl Inferior<'_, '_> {
    pub(super) fn plan(&mut self, mut orders: Orders) {
        let threads = &self.state.threads;
        // A client can name threads that do not exist.
        orders.step.take_if(|step| threads.vcpu(step.thread).is_none());
        orders.named.retain(|&thread| threads.vcpu(thread).is_some());
        let named = orders.named.first().and_then(|&thread| threads.vcpu(thread));
        let focus = named.unwrap_or(self.state.pace.focus);
        let trapped = self.state.trapped == Some(focus);
        let cpu = self.registers(focus).cpu;
        let thread = match &self.state.process {
            Some(process) if trapped => Some(process.thread_on(&cpu.sys)),
            _ => self.program_thread(focus),
        };
        if let Some(thread) = thread {
            self.state.threads.homes.insert(thread, self.state.threads.of(focus));
        }
        let (rip, rsp) = (self.true_ip(focus, cpu.rip), cpu.gpr[gpr::RSP]);
        self.state.pace = Pace {
            focus,
            sheltered: if self.state.shelter { self.state.open } else { 0 },
            shelter_left: SHELTER,
            place: Place { rip, rsp, program_thread: thread, ..Place::default() },
            away: trapped && orders.step.is_some(),
            solo: if orders.step.is_some() { self.state.pace.solo + ROUND_TRIP } else { 0 },
            locked_thread: thread
                .filter(|_| orders.locked && named.is_some())
                .zip(Some(Instant::now())),
            orders,
            ..Pace::default()
        };
    }

    /// Whether gdb lets a vCPU run, and so can hear from it.
    pub(super) fn is_resumed(&self, id: usize) -> bool {
        let orders = &self.state.pace.orders;
        !orders.locked || orders.named.contains(&self.state.threads.of(id))
    }

    fn stepper(&self) -> Option<usize> {
        let pace = &self.state.pace;
        self.state.threads.vcpu(pace.orders.step.as_ref().filter(|_| !pace.away)?.thread)
    }

    /// Sheltered regions run one after the other, so that none aborts the next.
    fn sheltered_runner(&self) -> Option<usize> {
        let pace = &self.state.pace;
        let waiting = members(pace.sheltered).filter(|&id| self.is_resumed(id));
        waiting.min_by_key(|&id| id != pace.focus).filter(|_| pace.shelter_left > 0)
    }

    /// The most instructions that a vCPU may run now.
    pub(super) fn allowance(&mut self, id: usize) -> Option<u64> {
        let (stepper, sheltered) = (self.stepper(), self.sheltered_runner());
        let soloist = stepper.filter(|&stepper| {
            let is_awake = self.machine.cpu(stepper).system().activity == Activity::Running;
            is_awake && self.state.shelter && !self.state.pace.yielding
        });
        if soloist.or(sheltered).is_some_and(|alone| alone != id) {
            return Some(0);
        }
        let cpu = self.machine.cpu(id);
        cpu.hold_interrupts(sheltered == Some(id));
        self.state.pace.retired = cpu.retired();
        if stepper == Some(id) {
            Some(self.begin_step(id, soloist.is_some(), sheltered == Some(id)))
        } else {
            (!self.is_resumed(id) && !self.serves_locked_thread(id)).then_some(0)
        }
    }

    fn begin_step(&mut self, id: usize, is_alone: bool, is_sheltered: bool) -> u64 {
        if is_alone && !is_sheltered && self.state.pace.solo >= SOLO {
            (self.state.pace.solo, self.state.pace.yielding) = (0, true);
            self.machine.platform().run_timers();
            return 0;
        }
        let interrupted = !is_alone && !is_sheltered && self.has_interrupt(id);
        let program_thread = self.program_thread(id);
        let cpu = self.machine.cpu(id);
        cpu.hold_interrupts(!interrupted);
        let (mut rip, mut rsp, retired) = (cpu.rip(), cpu.state().gpr[gpr::RSP], cpu.retired());
        if self.state.open >> id & 1 != 0 && program_thread.is_none() {
            let checkpoint = self.machine.asf().checkpoint(id);
            (rip, rsp) = (checkpoint.rip, checkpoint.rsp);
        }
        self.state.pace.place = Place { rip, rsp, retired, program_thread, interrupted };
        self.state.pace.yielding = false;
        1
    }

    fn has_interrupt(&mut self, id: usize) -> bool {
        let (pending, cpu) = (self.machine.platform().pending(id), self.machine.cpu(id));
        (pending.interrupt() && cpu.rflags() & rflags::IF != 0)
            || (pending.nmi() && !cpu.system().nmi_blocked)
    }

    /// A thread of the program that is in the kernel may need the kernel on other vCPUs, whatever
    /// gdb has locked. Those still run none of the program.
    fn serves_locked_thread(&mut self, id: usize) -> bool {
        let Some((_, seen)) = self.state.pace.locked_thread else { return false };
        let locked = self.state.pace.focus;
        if self.program_thread(locked).is_some() {
            return false;
        } else if self.program_thread(id).is_none() {
            return true;
        }
        let may_interrupt = self.state.open >> id & 1 == 0 || seen.elapsed() > KERNEL_PATIENCE;
        if may_interrupt && let Some(vector) = self.machine.platform().acknowledge(id) {
            self.machine.divert(id, |cpu| cpu.force_interrupt(vector));
            return true;
        }
        false
    }

    /// Keeps account of a turn. Returns whether it has completed gdb's step.
    pub(super) fn account(&mut self, id: usize, pause: Pause) -> bool {
        let pace = &self.state.pace;
        if pace.orders.step.is_none() && !pace.orders.locked && pace.sheltered == 0 {
            return false;
        }
        let (thread, stepper) = (self.program_thread(id), self.stepper());
        let cpu = self.machine.cpu(id);
        let (rip, rsp, retired) = (cpu.rip(), cpu.state().gpr[gpr::RSP], cpu.retired());
        if self.sheltered_runner() == Some(id) {
            let pace = &mut self.state.pace;
            pace.shelter_left = pace.shelter_left.saturating_sub(retired - pace.retired);
            if pace.shelter_left == 0 {
                self.say(format!(
                    "The region on vCPU {id} is still open after {SHELTER} instructions. \
                     Interrupts and other vCPUs can now abort it."
                ));
            }
        }
        let pace = &mut self.state.pace;
        if let Some((locked, seen)) = &mut pace.locked_thread
            && thread == Some(*locked)
        {
            (*seen, pace.focus) = (Instant::now(), id);
            self.state.threads.assign(pace.orders.named[0], id);
        }

        let (Some(step), place) = (&pace.orders.step, pace.place) else { return false };
        if pace.away {
            // A system call can change the address that tells the thread.
            let is_back = match place.program_thread {
                Some(own) => thread.is_some_and(|thread| thread == own || rsp == place.rsp),
                None => (rip, rsp) == (place.rip, place.rsp),
            };
            if !is_back {
                return false;
            }
            (pace.away, pace.focus) = (false, id);
            self.state.threads.assign(step.thread, id);
            let is_done = rip != place.rip && !step.range.contains(&rip);
            self.arm();
            return is_done;
        }
        if stepper != Some(id) || matches!(pause, Pause::Breakpoint | Pause::Idle) {
            return false;
        }
        pace.solo += 1;
        if self.state.shelter {
            pace.sheltered |= self.state.open & 1 << id;
        }
        pace.away = (place.interrupted && retired == place.retired)
            || (place.program_thread.is_some() && thread.is_none());
        if pace.away {
            self.arm();
            return false;
        }
        !step.range.contains(&rip)
    }
}
