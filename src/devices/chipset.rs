//! The built-in devices on their bus: which one answers each port, address and MSR.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::dma::DeviceMemory;
use super::interrupts::Interrupts;
use super::interrupts::apic::LocalApic;
use super::layout::{IO_APIC_ADDRESS, irq, port};
use super::pc::fw_cfg::FwCfg;
use super::pc::pci::PciBus;
use super::pc::power::{self, PowerEvent, PowerManagement};
use super::time::clock::Clock;
use super::time::kvmclock::{self, KvmClock};
use super::time::pit::Pit;
use super::time::rtc::Rtc;
use super::time::timing::NEVER;
use super::virtio::Transport;
use crate::memory::PAGE_SIZE;

/// Each 32-bit register of an APIC starts a slot of this many bytes.
const REGISTER_SLOT: u64 = 16;
const RESET_CPU: u8 = 1 << 2;

/// What a byte-wide port belongs to, with its offset in that device.
enum Port {
    Pic { chip: usize, offset: u16 },
    PicTriggerMode { chip: usize },
    Pit(u16),
    SystemControl,
    KeyboardCommand,
    RtcIndex,
    RtcData,
    FwCfgData,
    Power,
    ResetControl,
    PciData(u16),
    Unclaimed,
}

impl Port {
    fn decode(number: u16) -> Self {
        let (low_1, low_2) = (number & 1, number & 3);
        match (number, number - low_1, number - low_2) {
            (port::SYSTEM_CONTROL, ..) => Self::SystemControl,
            (port::KEYBOARD_COMMAND, ..) => Self::KeyboardCommand,
            (port::RTC, ..) => Self::RtcIndex,
            (port::FW_CFG_DATA, ..) => Self::FwCfgData,
            (port::PM1_EVENT..power::PORTS_END, ..) => Self::Power,
            (port::RESET_CONTROL, ..) => Self::ResetControl,
            (_, port::RTC, _) => Self::RtcData,
            (_, port::PIC_PRIMARY, _) => Self::Pic { chip: 0, offset: low_1 },
            (_, port::PIC_SECONDARY, _) => Self::Pic { chip: 1, offset: low_1 },
            (_, port::PIC_TRIGGER_MODE, _) => Self::PicTriggerMode { chip: low_1.into() },
            (.., port::PIT) => Self::Pit(low_2),
            (.., port::PCI_DATA) => Self::PciData(low_2),
            _ => Self::Unclaimed,
        }
    }
}

/// The ports that the bytes of an access go to.
fn ports_from(first: u16) -> impl Iterator<Item = u16> {
    first..=u16::MAX
}

/// Up to four bytes as a number.
fn little_endian(data: &[u8]) -> u32 {
    data.iter().rfold(0, |value, &byte| value << 8 | u32::from(byte))
}

fn io_apic_offset(address: u64) -> Option<u32> {
    let offset = address.wrapping_sub(IO_APIC_ADDRESS.into());
    (offset < PAGE_SIZE).then_some(offset as u32)
}

/// Every built-in device but the serial port, whose output can block.
#[derive(Clone, Serialize, Deserialize)]
pub struct Chipset {
    pub interrupts: Interrupts,
    /// The first way in which the guest asked to stop.
    pub power_event: Option<PowerEvent>,
    pub virtio: Vec<Transport>,
    now: u64,
    pit: Pit,
    rtc: Rtc,
    power: PowerManagement,
    pci: PciBus,
    fw_cfg: FwCfg,
    pub kvmclock: KvmClock,
}

impl Chipset {
    pub fn new(cpus: usize, ram_size: u64, clock: &Clock) -> Self {
        Self {
            interrupts: Interrupts::new(cpus),
            power_event: None,
            virtio: Vec::new(),
            now: 0,
            pit: Pit::default(),
            rtc: Rtc::new(clock.start_time),
            power: PowerManagement::default(),
            pci: PciBus::default(),
            fw_cfg: FwCfg::new(cpus, ram_size),
            kvmclock: KvmClock::new(cpus),
        }
    }

    /// Goes on from a snapshot, by `clock`.
    pub fn resume(&mut self, clock: &Clock) {
        self.set_time(clock.nanos());
        self.rtc.set_date(self.now, clock.start_time + Duration::from_nanos(self.now));
        self.interrupts.touch_all();
    }

    /// Sets the time of the accesses that follow. It never goes back, even if the host's CPUs
    /// disagree a little.
    pub fn set_time(&mut self, now: u64) {
        self.now = self.now.max(now);
    }

    /// When a timer that can interrupt is next due. The others catch up when they are looked at.
    pub fn deadline(&self) -> u64 {
        let heard = |line| !self.interrupts.is_masked(line);
        let pit = if heard(irq::PIT) { self.pit.deadline() } else { NEVER };
        let rtc = if heard(irq::RTC) { self.rtc.deadline() } else { NEVER };
        let power = if heard(irq::SCI) { self.power.deadline(self.now) } else { NEVER };
        self.interrupts.deadline().min(pit).min(rtc).min(power)
    }

    pub fn run_timers(&mut self) {
        self.interrupts.advance(self.now);
        self.run_isa_timers();
    }

    fn run_isa_timers(&mut self) {
        if self.pit.advance(self.now) {
            self.interrupts.pulse(irq::PIT);
        }
        self.rtc.advance(self.now);
        self.drive_lines();
    }

    fn drive_lines(&mut self) {
        self.interrupts.set_line(irq::RTC, self.rtc.interrupting());
        self.interrupts.set_line(irq::SCI, self.power.interrupting(self.now));
    }

    /// A local APIC whose timer has caught up.
    fn apic(&mut self, cpu: usize) -> &mut LocalApic {
        let apic = self.interrupts.apic(cpu);
        apic.advance(self.now);
        apic
    }

    pub fn port_read(&mut self, first: u16, data: &mut [u8]) {
        self.run_isa_timers();
        data.fill(0xFF);
        if (first, data.len()) == (port::PCI_ADDRESS, 4) {
            return data.copy_from_slice(&self.pci.address.to_le_bytes());
        }
        for (number, byte) in ports_from(first).zip(data) {
            *byte = self.read_byte(number);
        }
        self.drive_lines();
    }

    pub fn port_write(&mut self, first: u16, data: &[u8]) {
        self.run_isa_timers();
        let value = little_endian(data);
        match (first, data.len()) {
            (port::PCI_ADDRESS, 4) => self.pci.address = value,
            (port::FW_CFG_SELECTOR, _) => self.fw_cfg.select(value as u16),
            (port::DEBUG_EXIT, _) => self.stop(PowerEvent::DebugExit(value)),
            _ => ports_from(first).zip(data).for_each(|(at, &byte)| self.write_byte(at, byte)),
        }
        self.drive_lines();
    }

    fn stop(&mut self, event: PowerEvent) {
        self.power_event.get_or_insert(event);
    }

    fn read_byte(&mut self, number: u16) -> u8 {
        match Port::decode(number) {
            Port::Pic { chip, offset } => self.interrupts.with_pics(|pics| pics.read(chip, offset)),
            Port::PicTriggerMode { chip } => self.interrupts.with_pics(|p| p.trigger_mode(chip)),
            Port::Pit(offset) => self.pit.read(offset, self.now),
            Port::SystemControl => self.pit.system_control(self.now),
            // An idle keyboard controller, so that a guest that waits to send a reset gets on.
            Port::KeyboardCommand | Port::ResetControl => 0,
            Port::RtcData => self.rtc.read(),
            Port::FwCfgData => self.fw_cfg.read(),
            Port::Power => self.power.read(number, self.now),
            Port::PciData(offset) => self.pci.read(offset),
            Port::RtcIndex | Port::Unclaimed => 0xFF,
        }
    }

    fn write_byte(&mut self, number: u16, value: u8) {
        match Port::decode(number) {
            Port::Pic { chip, offset } => {
                self.interrupts.with_pics(|pics| pics.write(chip, offset, value));
            }
            Port::PicTriggerMode { chip } => {
                self.interrupts.with_pics(|pics| pics.set_trigger_mode(chip, value));
            }
            Port::Pit(offset) => self.pit.write(offset, value, self.now),
            Port::SystemControl => self.pit.set_system_control(value, self.now),
            // Commands from 0xF0 pulse the output lines whose bits are clear. Line 0 is reset.
            Port::KeyboardCommand if value & 0xF1 == 0xF0 => self.stop(PowerEvent::Reset),
            Port::ResetControl if value & RESET_CPU != 0 => self.stop(PowerEvent::Reset),
            Port::RtcIndex => self.rtc.select(value),
            Port::RtcData => self.rtc.write(value),
            Port::Power => {
                self.power_event = self.power_event.or(self.power.write(number, value, self.now));
            }
            _ => {}
        }
    }

    pub fn mmio_read(&mut self, cpu: usize, mut address: u64, mut data: &mut [u8]) {
        while !data.is_empty() {
            let skipped = address % REGISTER_SLOT;
            let slot = self.read_register(cpu, address - skipped).map_or(u128::MAX, u128::from);
            let bytes = &slot.to_le_bytes()[skipped as usize..];
            let (part, rest) = data.split_at_mut(bytes.len().min(data.len()));
            part.copy_from_slice(&bytes[..part.len()]);
            (address, data) = (address.wrapping_add(part.len() as u64), rest);
        }
    }

    fn read_register(&mut self, cpu: usize, address: u64) -> Option<u32> {
        let (now, apic) = (self.now, self.apic(cpu));
        if let Some(offset) = apic.decode(address) {
            return Some(apic.read_memory(offset, now));
        }
        let offset = io_apic_offset(address)?;
        Some(self.interrupts.with_io_apic(|chip| chip.read(offset)))
    }

    pub fn mmio_write(&mut self, cpu: usize, address: u64, data: &[u8]) {
        if !address.is_multiple_of(REGISTER_SLOT) || !(1..=4).contains(&data.len()) {
            return;
        }
        let (value, now, apic) = (little_endian(data), self.now, self.apic(cpu));
        if let Some(offset) = apic.decode(address) {
            if data.len() == 4 {
                let effect = apic.write_memory(offset, value, now);
                self.interrupts.apply(effect);
            }
        } else if let Some(offset) = io_apic_offset(address) {
            // An edge that came while its pin was masked must not arrive once it is unmasked.
            self.run_isa_timers();
            self.interrupts.with_io_apic(|chip| chip.write(offset, value));
        }
    }

    pub fn read_msr(&mut self, cpu: usize, index: u32) -> Option<u64> {
        if let kvmclock::MSR_WALL_CLOCK | kvmclock::MSR_SYSTEM_TIME = index {
            return Some(self.kvmclock.read(cpu, index));
        }
        let now = self.now;
        self.apic(cpu).read_msr(index, now)
    }

    pub fn write_msr(
        &mut self,
        cpu: usize,
        index: u32,
        value: u64,
        clock: &Clock,
        memory: DeviceMemory,
    ) -> bool {
        if let kvmclock::MSR_WALL_CLOCK | kvmclock::MSR_SYSTEM_TIME = index {
            self.kvmclock.write(cpu, index, value, clock, memory);
            return true;
        }
        let now = self.now;
        let written = self.apic(cpu).write_msr(index, value, clock, now);
        written.map(|effect| self.interrupts.apply(effect)).is_ok()
    }
}
