//! One vCPU's local APIC (AMD's manual, volume 2, chapter 16; Intel's for the TSC deadline).

mod forced;
mod registers;
#[cfg(test)]
mod tests;
mod timer;

use std::mem;

pub use registers::Effect;
use serde::{Deserialize, Serialize};
use timer::Timer;

use super::message::{Delivery, Destination, MASKED, Message};
use crate::devices::layout::LOCAL_APIC_ADDRESS;
use crate::devices::time::timing::NEVER;

/// Bits of the APIC_BASE MSR.
mod base {
    pub const BOOT_CPU: u64 = 1 << 8;
    pub const X2APIC: u64 = 1 << 10;
    pub const ENABLE: u64 = 1 << 11;
    /// The CPU has at most 40 physical address bits.
    pub const ADDRESS: u64 = 0xFF_FFFF_F000;
}

/// The local vector table (LVT), in the order of its registers.
mod lvt {
    pub const TIMER: usize = 0;
    pub const LINT0: usize = 3;
    pub const LINT1: usize = 4;
    pub const ERROR: usize = 5;
    pub const COUNT: usize = 6;
}

/// Bits of the error status register.
mod error {
    pub const SENT_ILLEGAL_VECTOR: u32 = 1 << 5;
    pub const RECEIVED_ILLEGAL_VECTOR: u32 = 1 << 6;
    pub const ILLEGAL_REGISTER: u32 = 1 << 7;
}

/// In the spurious-interrupt register.
const SOFTWARE_ENABLE: u32 = 1 << 8;
const FIRST_LEGAL_VECTOR: u8 = 16;
const FLAT_MODEL: u32 = u32::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Mode {
    Disabled,
    XApic,
    X2Apic,
}

/// One bit for each vector.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
struct Vectors([u64; 4]);

impl Vectors {
    fn set(&mut self, vector: u8, value: bool) {
        let (word, bit) = (&mut self.0[usize::from(vector / 64)], vector % 64);
        *word = *word & !(1 << bit) | u64::from(value) << bit;
    }

    fn contains(&self, vector: u8) -> bool {
        self.0[usize::from(vector / 64)] >> (vector % 64) & 1 != 0
    }

    fn highest(&self) -> Option<u8> {
        let word = self.0.iter().rposition(|&bits| bits != 0)?;
        Some((word as u32 * 64 + self.0[word].ilog2()) as u8)
    }

    /// One of the eight registers that show the set.
    fn register(&self, index: u32) -> u32 {
        (self.0[index as usize / 2] >> (index % 2 * 32)) as u32
    }
}

/// Events that bypass the priorities, latched until the vCPU takes them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signals {
    pub nmi: bool,
    pub init: bool,
    pub startup: Option<u8>,
    pub ext_int: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LocalApic {
    /// The vCPU's index, which is also its x2APIC id.
    cpu: usize,
    base: u64,
    xapic_id: u8,
    logical_id: u8,
    destination_format: u32,
    task_priority: u8,
    spurious: u32,
    requested: Vectors,
    in_service: Vectors,
    level_triggered: Vectors,
    /// Errors since the last write to the error status register, and what that write latched.
    new_errors: u32,
    error_status: u32,
    command: u64,
    lvt: [u32; lvt::COUNT],
    timer: Timer,
    pub signals: Signals,
}

impl LocalApic {
    /// The state in which firmware leaves it: the boot vCPU's passes on the PICs' interrupts.
    pub fn new(cpu: usize) -> Self {
        let mut apic = Self::after_reset(cpu, u64::from(LOCAL_APIC_ADDRESS) | base::ENABLE);
        if cpu == 0 {
            apic.base |= base::BOOT_CPU;
            apic.spurious |= SOFTWARE_ENABLE;
            apic.lvt[lvt::LINT0] = 0x700;
            apic.lvt[lvt::LINT1] = 0x400;
        }
        apic
    }

    fn after_reset(cpu: usize, base: u64) -> Self {
        Self {
            cpu,
            base,
            xapic_id: cpu as u8,
            logical_id: 0,
            destination_format: FLAT_MODEL,
            task_priority: 0,
            spurious: 0xFF,
            requested: Vectors::default(),
            in_service: Vectors::default(),
            level_triggered: Vectors::default(),
            new_errors: 0,
            error_status: 0,
            command: 0,
            lvt: [MASKED as u32; lvt::COUNT],
            timer: Timer::default(),
            signals: Signals::default(),
        }
    }

    /// Carries out a pending INIT. The id, the mode and a later start-up IPI survive it.
    pub fn take_init(&mut self) -> bool {
        let init = self.signals.init;
        if init {
            let signals = Signals { startup: self.signals.startup, ..Signals::default() };
            let reset = Self::after_reset(self.cpu, self.base);
            *self = Self { xapic_id: self.xapic_id, signals, ..reset };
        }
        init
    }

    fn mode(&self) -> Mode {
        match self.base {
            value if value & base::ENABLE == 0 => Mode::Disabled,
            value if value & base::X2APIC == 0 => Mode::XApic,
            _ => Mode::X2Apic,
        }
    }

    pub fn software_enabled(&self) -> bool {
        self.spurious & SOFTWARE_ENABLE != 0
    }

    fn x2apic_logical_id(&self) -> u32 {
        ((self.cpu as u32 / 16) << 16) | 1 << (self.cpu % 16)
    }

    pub fn is_addressed_by(&self, destination: Destination) -> bool {
        match (self.mode(), destination) {
            (Mode::Disabled, _) => false,
            (_, Destination::All) => true,
            (_, Destination::Only(cpu)) => cpu == self.cpu,
            (_, Destination::AllBut(cpu)) => cpu != self.cpu,
            (Mode::XApic, Destination::Physical(id)) => id == u32::from(self.xapic_id),
            (Mode::X2Apic, Destination::Physical(id)) => id as usize == self.cpu,
            (Mode::XApic, Destination::Logical(set)) => {
                let (set, own) = (set as u8, self.logical_id);
                if self.destination_format == FLAT_MODEL {
                    set & own != 0
                } else {
                    (set >> 4 == own >> 4 || set >> 4 == 0xF) && set & own & 0xF != 0
                }
            }
            (Mode::X2Apic, Destination::Logical(set)) => {
                let own = self.x2apic_logical_id();
                set >> 16 == own >> 16 && set & own & 0xFFFF != 0
            }
        }
    }

    /// Takes a message that is addressed to this APIC.
    pub fn receive(&mut self, message: Message) {
        match message.delivery {
            Delivery::Nmi => self.signals.nmi = true,
            Delivery::Init => (self.signals.init, self.signals.startup) = (true, None),
            // The first one starts the vCPU, which then ignores the second.
            Delivery::Startup => _ = self.signals.startup.get_or_insert(message.vector),
            _ if !self.software_enabled() => {}
            Delivery::Ignored => {}
            Delivery::ExtInt => self.signals.ext_int = true,
            _ if message.vector < FIRST_LEGAL_VECTOR => self.report(error::RECEIVED_ILLEGAL_VECTOR),
            Delivery::Fixed | Delivery::LowestPriority => {
                self.requested.set(message.vector, true);
                self.level_triggered.set(message.vector, message.level_triggered);
            }
        }
    }

    fn report(&mut self, error: u32) {
        // Only a new kind of error interrupts, so an illegal error vector cannot recurse.
        if self.new_errors & error == 0 {
            self.new_errors |= error;
            self.raise_local(lvt::ERROR);
        }
    }

    fn unmasked(&self, entry: usize) -> Option<u64> {
        Some(u64::from(self.lvt[entry])).filter(|value| value & MASKED == 0)
    }

    fn raise_local(&mut self, entry: usize) {
        if let Some(value) = self.unmasked(entry) {
            self.receive(Message::edge(value, Destination::Only(self.cpu)));
        }
    }

    /// Whether the level of LINT0 reaches the vCPU as its plain interrupt pin.
    pub fn passes_lint0(&self) -> bool {
        self.mode() == Mode::Disabled
            || self.unmasked(lvt::LINT0).map(Delivery::of) == Some(Delivery::ExtInt)
    }

    pub fn lint0_rose(&mut self) {
        if !self.passes_lint0() {
            self.raise_local(lvt::LINT0);
        }
    }

    /// The class of the task priority, which is CR8.
    pub fn task_priority_class(&self) -> u8 {
        self.task_priority >> 4
    }

    pub fn set_task_priority_class(&mut self, class: u8) {
        self.task_priority = class << 4;
    }

    /// The task priority, or the class of `vector` if that is higher.
    fn priority_with(&self, vector: Option<u8>) -> u8 {
        self.task_priority.max(vector.unwrap_or(0) & 0xF0)
    }

    fn processor_priority(&self) -> u8 {
        self.priority_with(self.in_service.highest())
    }

    /// The lowest one wins a lowest-priority message.
    pub fn arbitration_priority(&self) -> u8 {
        self.priority_with(self.in_service.highest().max(self.requested.highest()))
    }

    /// The requested vector that outranks the processor priority.
    pub fn deliverable(&self) -> Option<u8> {
        self.requested.highest().filter(|vector| vector & 0xF0 > self.processor_priority())
    }

    pub fn acknowledge(&mut self) -> Option<u8> {
        let vector = self.deliverable()?;
        self.requested.set(vector, false);
        self.in_service.set(vector, true);
        Some(vector)
    }

    /// Ends the highest interrupt in service, and gives its vector if the I/O APIC must know.
    fn end_interrupt(&mut self) -> Option<u8> {
        let vector = self.in_service.highest()?;
        self.in_service.set(vector, false);
        self.level_triggered.contains(vector).then_some(vector)
    }

    fn latch_errors(&mut self) {
        self.error_status = mem::take(&mut self.new_errors);
    }

    pub fn uses_tsc_deadline(&self) -> bool {
        self.timer.is_in_tsc_deadline_mode()
    }

    /// When the timer interrupts next.
    pub fn deadline(&self) -> u64 {
        if self.unmasked(lvt::TIMER).is_some() { self.timer.deadline() } else { NEVER }
    }

    /// Catches up with `now`, and says whether the timer fired.
    pub fn advance(&mut self, now: u64) -> bool {
        let fired = self.timer.advance(now);
        if fired {
            self.raise_local(lvt::TIMER);
        }
        fired
    }
}
