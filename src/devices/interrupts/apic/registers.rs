//! The local APIC's registers, as memory (xAPIC) and as MSRs (x2APIC).

use super::{FIRST_LEGAL_VECTOR, LocalApic, Mode, SOFTWARE_ENABLE, base, error, lvt};
use crate::devices::interrupts::message::{
    Delivery, Destination, LEVEL_TRIGGERED, MASKED, Message,
};
use crate::devices::time::clock::Clock;
use crate::memory::PAGE_SIZE;

pub const MSR_BASE: u32 = 0x1B;
pub const MSR_TSC_DEADLINE: u32 = 0x6E0;
pub const MSR_X2APIC: u32 = 0x800;

// A register's number is a sixteenth of its offset in memory, or its offset from `MSR_X2APIC`.
pub const ID: u32 = 0x02;
pub const VERSION: u32 = 0x03;
pub const TASK_PRIORITY: u32 = 0x08;
pub const ARBITRATION_PRIORITY: u32 = 0x09;
pub const PROCESSOR_PRIORITY: u32 = 0x0A;
pub const EOI: u32 = 0x0B;
pub const REMOTE_READ: u32 = 0x0C;
pub const LOGICAL_ID: u32 = 0x0D;
pub const DESTINATION_FORMAT: u32 = 0x0E;
pub const SPURIOUS: u32 = 0x0F;
pub const IN_SERVICE: u32 = 0x10;
pub const TRIGGER_MODE: u32 = 0x18;
pub const REQUESTED: u32 = 0x20;
pub const ERROR_STATUS: u32 = 0x28;
pub const COMMAND: u32 = 0x30;
pub const COMMAND_HIGH: u32 = 0x31;
pub const LVT: u32 = 0x32;
pub const INITIAL_COUNT: u32 = 0x38;
pub const CURRENT_COUNT: u32 = 0x39;
pub const DIVIDE: u32 = 0x3E;
pub const SELF_IPI: u32 = 0x3F;

const VERSION_VALUE: u32 = (lvt::COUNT as u32 - 1) << 16 | 0x14;
const LVT_WRITABLE: [u32; lvt::COUNT] =
    [0x7_00FF, 0x1_07FF, 0x1_07FF, 0x1_A7FF, 0x1_A7FF, 0x1_00FF];
/// Delivery status and remote IRR, which are read-only but not reserved.
const LVT_STATUS: u32 = 0x5000;
const COMMAND_WRITABLE: u32 = 0xC_CFFF;
const COMMAND_ASSERT: u64 = 1 << 14;

/// What a write asks of the other interrupt controllers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    Send(Message),
    /// A level-triggered interrupt with this vector has ended.
    Eoi(u8),
}

/// A write to an MSR that raises #GP.
#[derive(Debug, PartialEq, Eq)]
pub struct Refused;

/// The bits of a register that a write sets; `None` if it cannot be written.
fn writable_bits(register: u32, mode: Mode) -> Option<u32> {
    Some(match (register, mode) {
        (ID | LOGICAL_ID | COMMAND_HIGH, Mode::XApic) => 0xFF00_0000,
        (DESTINATION_FORMAT, Mode::XApic) => 0xF000_0000,
        (TASK_PRIORITY, _) | (SELF_IPI, Mode::X2Apic) => 0xFF,
        (EOI | ERROR_STATUS, _) => 0,
        (SPURIOUS, _) => 0x3FF,
        (COMMAND, _) => COMMAND_WRITABLE,
        (LVT..INITIAL_COUNT, _) => LVT_WRITABLE[(register - LVT) as usize],
        (INITIAL_COUNT, _) => u32::MAX,
        (DIVIDE, _) => 0xB,
        _ => return None,
    })
}

impl LocalApic {
    /// The offset of a physical address in this APIC's page, if it is in it.
    pub fn decode(&self, address: u64) -> Option<u32> {
        let offset = address.wrapping_sub(self.base & base::ADDRESS);
        (self.mode() == Mode::XApic && offset < PAGE_SIZE).then_some(offset as u32)
    }

    /// Reads the register at `offset`, a multiple of 16.
    pub fn read_memory(&mut self, offset: u32, now: u64) -> u32 {
        self.read(offset / 16, now).unwrap_or_else(|| {
            self.report(error::ILLEGAL_REGISTER);
            0
        })
    }

    /// Writes the register at `offset`, a multiple of 16.
    pub fn write_memory(&mut self, offset: u32, value: u32, now: u64) -> Option<Effect> {
        let register = offset / 16;
        let Some(writable) = writable_bits(register, Mode::XApic) else {
            // A read-only register ignores the write; a missing one is an error, as for a read.
            self.read_memory(offset, now);
            return None;
        };
        self.write(register, value & writable, now)
    }

    pub fn read_msr(&self, index: u32, now: u64) -> Option<u64> {
        match (index, index.wrapping_sub(MSR_X2APIC)) {
            (MSR_BASE, _) => Some(self.base),
            (MSR_TSC_DEADLINE, _) => Some(self.timer.tsc_deadline()),
            _ if self.mode() != Mode::X2Apic => None,
            (_, ID) => Some(self.cpu as u64),
            (_, LOGICAL_ID) => Some(self.x2apic_logical_id().into()),
            (_, COMMAND) => Some(self.command),
            (_, ARBITRATION_PRIORITY | EOI | REMOTE_READ | DESTINATION_FORMAT | COMMAND_HIGH) => {
                None
            }
            (_, register) => self.read(register, now).map(u64::from),
        }
    }

    pub fn write_msr(
        &mut self,
        index: u32,
        value: u64,
        clock: &Clock,
        now: u64,
    ) -> Result<Option<Effect>, Refused> {
        match index {
            MSR_BASE => self.set_base(value)?,
            MSR_TSC_DEADLINE => {
                self.timer.set_tsc_deadline(value, clock.deadline_for(value));
                self.advance(now);
            }
            _ if self.mode() != Mode::X2Apic => return Err(Refused),
            _ => return self.write_x2apic(index.wrapping_sub(MSR_X2APIC), value, now),
        }
        Ok(None)
    }

    fn write_x2apic(
        &mut self,
        register: u32,
        value: u64,
        now: u64,
    ) -> Result<Option<Effect>, Refused> {
        let writable = writable_bits(register, Mode::X2Apic).ok_or(Refused)?;
        let also_allowed = match register {
            COMMAND => u64::MAX << 32,
            LVT..INITIAL_COUNT => LVT_STATUS.into(),
            _ => 0,
        };
        if value & !(u64::from(writable) | also_allowed) != 0 {
            return Err(Refused);
        }
        if register == COMMAND {
            self.command = value;
        }
        Ok(self.write(register, value as u32 & writable, now))
    }

    fn set_base(&mut self, value: u64) -> Result<(), Refused> {
        let reserved = !(base::ADDRESS | base::ENABLE | base::X2APIC | base::BOOT_CPU);
        let (enable, x2apic) = (value & base::ENABLE != 0, value & base::X2APIC != 0);
        match (self.mode(), enable, x2apic) {
            _ if value & reserved != 0 => return Err(Refused),
            // x2APIC mode is entered only from xAPIC mode, and left only by disabling the APIC.
            (_, false, true) | (Mode::Disabled, _, true) | (Mode::X2Apic, true, false) => {
                return Err(Refused);
            }
            (_, false, _) => {
                *self = Self { signals: self.signals, ..Self::after_reset(self.cpu, value) };
            }
            _ => self.base = value,
        }
        Ok(())
    }

    fn read(&self, register: u32, now: u64) -> Option<u32> {
        Some(match register {
            ID => u32::from(self.xapic_id) << 24,
            VERSION => VERSION_VALUE,
            TASK_PRIORITY => self.task_priority.into(),
            ARBITRATION_PRIORITY => self.arbitration_priority().into(),
            PROCESSOR_PRIORITY => self.processor_priority().into(),
            EOI | REMOTE_READ => 0,
            LOGICAL_ID => u32::from(self.logical_id) << 24,
            DESTINATION_FORMAT => self.destination_format,
            SPURIOUS => self.spurious,
            IN_SERVICE..TRIGGER_MODE => self.in_service.register(register - IN_SERVICE),
            TRIGGER_MODE..REQUESTED => self.level_triggered.register(register - TRIGGER_MODE),
            REQUESTED..ERROR_STATUS => self.requested.register(register - REQUESTED),
            ERROR_STATUS => self.error_status,
            COMMAND => self.command as u32,
            COMMAND_HIGH => (self.command >> 32) as u32,
            LVT..INITIAL_COUNT => self.lvt[(register - LVT) as usize],
            INITIAL_COUNT => self.timer.initial_count(),
            CURRENT_COUNT => self.timer.current_count(now),
            DIVIDE => self.timer.divide_configuration(),
            _ => return None,
        })
    }

    /// `value` has only writable bits.
    fn write(&mut self, register: u32, value: u32, now: u64) -> Option<Effect> {
        match register {
            ID => self.xapic_id = (value >> 24) as u8,
            TASK_PRIORITY => self.task_priority = value as u8,
            EOI => return self.end_interrupt().map(Effect::Eoi),
            LOGICAL_ID => self.logical_id = (value >> 24) as u8,
            DESTINATION_FORMAT => self.destination_format = value | 0x0FFF_FFFF,
            SPURIOUS => {
                self.spurious = value;
                if value & SOFTWARE_ENABLE == 0 {
                    self.lvt = self.lvt.map(|entry| entry | MASKED as u32);
                }
            }
            ERROR_STATUS => self.latch_errors(),
            COMMAND => {
                self.command = self.command & u64::MAX << 32 | u64::from(value);
                return self.commanded().map(|message| self.send(message));
            }
            COMMAND_HIGH => self.command = u64::from(value) << 32 | self.command & 0xFFFF_FFFF,
            LVT..INITIAL_COUNT => {
                let entry = (register - LVT) as usize;
                self.lvt[entry] =
                    if self.software_enabled() { value } else { value | MASKED as u32 };
                if entry == lvt::TIMER {
                    self.timer.set_mode(value, now);
                }
            }
            INITIAL_COUNT => self.timer.set_initial_count(value, now),
            DIVIDE => self.timer.set_divide_configuration(value, now),
            SELF_IPI => {
                return Some(self.send(Message::edge(value.into(), Destination::Only(self.cpu))));
            }
            _ => {}
        }
        None
    }

    /// The message that the interrupt command register (ICR) describes.
    fn commanded(&self) -> Option<Message> {
        let destination = match self.command >> 18 & 3 {
            0 if self.mode() == Mode::X2Apic => Destination::wide(self.command),
            0 => Destination::narrow(self.command),
            1 => Destination::Only(self.cpu),
            2 => Destination::All,
            _ => Destination::AllBut(self.cpu),
        };
        // De-asserting INIT only ever synchronised the APIC bus.
        let deassert = self.command & (LEVEL_TRIGGERED | COMMAND_ASSERT) == LEVEL_TRIGGERED;
        let message = Message::edge(self.command, destination);
        (!deassert && message.delivery != Delivery::ExtInt).then_some(message)
    }

    fn send(&mut self, message: Message) -> Effect {
        if message.delivery.is_vectored() && message.vector < FIRST_LEGAL_VECTOR {
            self.report(error::SENT_ILLEGAL_VECTOR);
        }
        Effect::Send(message)
    }
}
