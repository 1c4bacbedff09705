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
const SHELTER_INSTRUCTIONS: u64 = 5_000_000;
/// Instructions stepped outside a region, before the rest of the machine has a turn.
const MOST_STEPS_ALONE: u64 = 20_000;
/// What a step that gdb waits for counts as.
const ROUND_TRIP_STEPS: u64 = 200;
/// How long a locked thread waits in the kernel, before a region has to give way to an interrupt.
const KERNEL_TIMEOUT: Duration = Duration::from_secs(2);

/// How gdb has resumed the guest.
#[derive(Default)]
pub struct ResumeActions {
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
struct StepStart {
    rip: u64,
    rsp: u64,
    retired: u64,
    program_thread: Option<u64>,
    interrupted: bool,
}

#[derive(Default)]
pub struct Schedule {
    pub actions: ResumeActions,
    /// The vCPU that gdb last stepped, or last heard from.
    pub focus: usize,
    /// The vCPUs whose region was open at a stop or a step.
    pub sheltered: u64,
    shelter_left: u64,
    /// The count of instructions of the vCPU whose turn it is, as that began.
    retired: u64,
    start: StepStart,
    /// The stepping code has been left for a handler, or for the kernel of `run`.
    in_handler: bool,
    steps_alone: u64,
    /// The others have their turn, and the stepping vCPU then takes its interrupts.
    yielding: bool,
    /// The program's thread in the thread that gdb has locked, and when it was last seen running.
    locked_thread: Option<(u64, Instant)>,
}

impl Schedule {
    /// Where a handler will return to the code that is being stepped.
    pub fn return_address(&self) -> Option<u64> {
        (self.in_handler && self.start.program_thread.is_none()).then_some(self.start.rip)
    }
}

impl Inferior<'_, '_> {
    pub(super) fn plan(&mut self, mut actions: ResumeActions) {
        let threads = &self.state.threads;
        // A client can name threads that do not exist.
        actions.step.take_if(|step| threads.vcpu(step.thread).is_none());
        actions.named.retain(|&thread| threads.vcpu(thread).is_some());
        let named = actions.named.first().and_then(|&thread| threads.vcpu(thread));
        let focus = named.unwrap_or(self.state.schedule.focus);
        let trapped = self.state.trapped == Some(focus);
        let cpu = self.registers(focus).cpu;
        let thread = match &self.state.process {
            Some(process) if trapped => Some(process.thread_on(&cpu.sys)),
            _ => self.program_thread(focus),
        };
        if let Some(thread) = thread {
            self.state.threads.known_as.insert(thread, self.state.threads.of(focus));
        }
        let (rip, rsp) = (self.true_ip(focus, cpu.rip), cpu.gpr[gpr::RSP]);
        self.state.schedule = Schedule {
            focus,
            sheltered: if self.state.shelter { self.state.open } else { 0 },
            shelter_left: SHELTER_INSTRUCTIONS,
            start: StepStart { rip, rsp, program_thread: thread, ..StepStart::default() },
            in_handler: trapped && actions.step.is_some(),
            steps_alone: if actions.step.is_some() {
                self.state.schedule.steps_alone + ROUND_TRIP_STEPS
            } else {
                0
            },
            locked_thread: thread
                .filter(|_| actions.locked && named.is_some())
                .zip(Some(Instant::now())),
            actions,
            ..Schedule::default()
        };
    }

    /// Whether gdb lets a vCPU run, and so can hear from it.
    pub(super) fn is_resumed(&self, id: usize) -> bool {
        let actions = &self.state.schedule.actions;
        !actions.locked || actions.named.contains(&self.state.threads.of(id))
    }

    fn stepper(&self) -> Option<usize> {
        let schedule = &self.state.schedule;
        self.state
            .threads
            .vcpu(schedule.actions.step.as_ref().filter(|_| !schedule.in_handler)?.thread)
    }

    /// Sheltered regions run one after the other, so that none aborts the next.
    fn sheltered_runner(&self) -> Option<usize> {
        let schedule = &self.state.schedule;
        let waiting = members(schedule.sheltered).filter(|&id| self.is_resumed(id));
        waiting.min_by_key(|&id| id != schedule.focus).filter(|_| schedule.shelter_left > 0)
    }

    /// The most instructions that a vCPU may run now.
    pub(super) fn instruction_limit(&mut self, id: usize) -> Option<u64> {
        let (stepper, sheltered) = (self.stepper(), self.sheltered_runner());
        let lone_stepper = stepper.filter(|&stepper| {
            let is_awake = self.machine.cpu(stepper).system().activity == Activity::Running;
            is_awake && self.state.shelter && !self.state.schedule.yielding
        });
        if lone_stepper.or(sheltered).is_some_and(|alone| alone != id) {
            return Some(0);
        }
        let cpu = self.machine.cpu(id);
        cpu.hold_interrupts(sheltered == Some(id));
        self.state.schedule.retired = cpu.retired();
        if stepper == Some(id) {
            Some(self.begin_step(id, lone_stepper.is_some(), sheltered == Some(id)))
        } else {
            (!self.is_resumed(id) && !self.serves_locked_thread(id)).then_some(0)
        }
    }

    fn begin_step(&mut self, id: usize, is_alone: bool, is_sheltered: bool) -> u64 {
        if is_alone && !is_sheltered && self.state.schedule.steps_alone >= MOST_STEPS_ALONE {
            (self.state.schedule.steps_alone, self.state.schedule.yielding) = (0, true);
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
        self.state.schedule.start = StepStart { rip, rsp, retired, program_thread, interrupted };
        self.state.schedule.yielding = false;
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
        let Some((_, seen)) = self.state.schedule.locked_thread else { return false };
        let locked = self.state.schedule.focus;
        if self.program_thread(locked).is_some() {
            return false;
        } else if self.program_thread(id).is_none() {
            return true;
        }
        let may_interrupt = self.state.open >> id & 1 == 0 || seen.elapsed() > KERNEL_TIMEOUT;
        if may_interrupt && let Some(vector) = self.machine.platform().acknowledge(id) {
            self.machine.divert(id, |cpu| cpu.force_interrupt(vector));
            return true;
        }
        false
    }

    /// Records a turn. Returns whether it has completed gdb's step.
    pub(super) fn record_turn(&mut self, id: usize, pause: Pause) -> bool {
        let schedule = &self.state.schedule;
        if schedule.actions.step.is_none() && !schedule.actions.locked && schedule.sheltered == 0 {
            return false;
        }
        let (thread, stepper) = (self.program_thread(id), self.stepper());
        let cpu = self.machine.cpu(id);
        let (rip, rsp, retired) = (cpu.rip(), cpu.state().gpr[gpr::RSP], cpu.retired());
        if self.sheltered_runner() == Some(id) {
            let schedule = &mut self.state.schedule;
            schedule.shelter_left =
                schedule.shelter_left.saturating_sub(retired - schedule.retired);
            if schedule.shelter_left == 0 {
                self.say(format!(
                    "The region on vCPU {id} is still open after {SHELTER_INSTRUCTIONS} instructions. \
                     Interrupts and other vCPUs can now abort it."
                ));
            }
        }
        let schedule = &mut self.state.schedule;
        if let Some((locked, seen)) = &mut schedule.locked_thread
            && thread == Some(*locked)
        {
            (*seen, schedule.focus) = (Instant::now(), id);
            self.state.threads.assign(schedule.actions.named[0], id);
        }

        let (Some(step), start) = (&schedule.actions.step, schedule.start) else { return false };
        if schedule.in_handler {
            // A system call can change the address that tells the thread.
            let is_back = match start.program_thread {
                Some(own) => thread.is_some_and(|thread| thread == own || rsp == start.rsp),
                None => (rip, rsp) == (start.rip, start.rsp),
            };
            if !is_back {
                return false;
            }
            (schedule.in_handler, schedule.focus) = (false, id);
            self.state.threads.assign(step.thread, id);
            let is_done = rip != start.rip && !step.range.contains(&rip);
            self.arm();
            return is_done;
        }
        if stepper != Some(id) || matches!(pause, Pause::Breakpoint | Pause::Idle) {
            return false;
        }
        schedule.steps_alone += 1;
        if self.state.shelter {
            schedule.sheltered |= self.state.open & 1 << id;
        }
        schedule.in_handler = (start.interrupted && retired == start.retired)
            || (start.program_thread.is_some() && thread.is_none());
        if schedule.in_handler {
            self.arm();
            return false;
        }
        !step.range.contains(&rip)
    }
}
