//! The devices together, as a guest sees them.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use proptest::prelude::*;

use super::chipset::Chipset;
use super::interrupts::Pending;
use super::layout::irq;
use super::time::timing::NEVER;
use super::*;
use crate::memory::{GuestAddress, Ram};

const APIC: u64 = 0xFEE0_0000;
const IO_APIC: u64 = 0xFEC0_0000;
const RAM_SIZE: u64 = 0x3000;

/// Writes down what the platform asks of its surroundings.
#[derive(Default)]
struct Log(Mutex<Vec<String>>);

impl Log {
    fn take(&self) -> Vec<String> {
        std::mem::take(&mut self.0.lock())
    }
}

impl Wake for Log {
    fn cpu(&self, cpu: usize) {
        self.0.lock().push(format!("cpu {cpu}"));
    }

    fn machine(&self) {
        self.0.lock().push("machine".into());
    }
}

impl PortDevice for Log {
    fn read(&self, offset: u16, data: &mut [u8]) {
        data.fill(offset as u8);
    }

    fn write(&self, offset: u16, data: &[u8], _: DeviceMemory) {
        self.0.lock().push(format!("{offset}: {data:?}"));
    }
}

/// A platform whose local APICs are all enabled.
fn platform(cpus: usize) -> (Platform, Arc<Log>) {
    let log = Arc::new(Log::default());
    let platform = Platform::new(PlatformConfig {
        cpus,
        ram: Ram::new(RAM_SIZE).unwrap(),
        clock: Clock::starting_at_zero(),
        console: Box::new(io::sink()),
        wake: log.clone(),
        peripherals: Peripherals { ports: vec![(0x700..0x708, log.clone())], virtio: Vec::new() },
    });
    (0..cpus).for_each(|cpu| platform.store(cpu, APIC + 0xF0, 0x1FF));
    (platform, log)
}

impl Platform {
    fn store(&self, cpu: usize, address: u64, value: u32) {
        self.mmio_write(cpu, GuestAddress(address), &value.to_le_bytes(), &Unwatched);
    }

    fn input<const N: usize>(&self, port: u16) -> [u8; N] {
        let mut data = [0; N];
        self.port_read(port, &mut data);
        data
    }

    /// Makes COM1 interrupt.
    fn press_key(&self) {
        self.port_write(0x3F9, &[1], &Unwatched);
        self.console_input(b"k");
    }
}

impl Chipset {
    /// Points a pin of the I/O APIC at vCPU 0.
    fn route(&mut self, pin: u8, entry: u32) {
        self.mmio_write(0, IO_APIC, &[0x10 + 2 * pin]);
        self.mmio_write(0, IO_APIC + 0x10, &entry.to_le_bytes());
    }

    fn run_to_deadline(&mut self) -> Option<u8> {
        self.set_time(self.deadline());
        self.run_timers();
        self.interrupts.acknowledge(0)
    }
}

fn chipset() -> Chipset {
    Chipset::new(2, RAM_SIZE, &Clock::starting_at_zero())
}

#[test]
fn the_last_of_64_cpus_starts() {
    let (platform, log) = platform(MAX_CPUS);
    platform.store(0, APIC + 0x310, 63 << 24);
    for command in [0xC500, 0x8500, 0x69A, 0x69A] {
        platform.store(0, APIC + 0x300, command);
    }
    assert_eq!(log.take(), ["cpu 63"; 2]);
    assert!(platform.pending(63).init() && platform.pending(63).startup());
    assert_eq!(platform.take_startup(63), None);
    assert!(platform.take_init(63));
    assert_eq!(platform.take_startup(63), Some(0x9A));
    assert!((0..MAX_CPUS).all(|cpu| !platform.pending(cpu).any()));
}

#[test]
fn an_nmi_reaches_all_others() {
    let (platform, log) = platform(3);
    platform.store(1, APIC + 0x300, 0xC_0400);
    assert_eq!(log.take(), ["cpu 0", "cpu 2"]);
    assert!(platform.pending(2).nmi());
    assert_eq!([0, 1, 2, 2].map(|cpu| platform.take_nmi(cpu)), [true, false, true, false]);
}

#[test]
fn task_priority_steers_and_holds_interrupts() {
    let (platform, log) = platform(3);
    [9, 5, 7]
        .into_iter()
        .enumerate()
        .for_each(|(cpu, class)| platform.set_task_priority(cpu, class));
    platform.store(0, APIC + 0x300, 0x8_0150);
    assert_eq!((log.take().len(), platform.task_priority(1)), (0, 5));
    (0..3).for_each(|cpu| platform.set_task_priority(cpu, 0));
    assert_eq!(log.take(), ["cpu 1"]);
    assert!(platform.pending(1).interrupt());
    assert_eq!((platform.acknowledge(1), platform.pending(1).any()), (Some(0x50), false));
}

#[test]
fn tsc_deadlines_are_published() {
    let (platform, log) = platform(2);
    assert_eq!(platform.next_deadline(), NEVER);
    platform.store(1, APIC + 0x320, 0x4_00EC);
    assert!(platform.write_msr(1, 0x6E0, 1 << 60, &Unwatched));
    platform.run_timers();
    assert_eq!(platform.next_deadline(), platform.clock().deadline_for(1 << 60));
    assert!(platform.write_msr(1, 0x6E0, 1 << 61, &Unwatched));
    assert_eq!(log.take(), ["machine"]);
    assert!(platform.write_msr(1, 0x6E0, 1, &Unwatched));
    assert_eq!((platform.acknowledge(1), platform.next_deadline()), (Some(0xEC), NEVER));
    assert_eq!((platform.read_msr(1, 0x6E0), platform.read_msr(1, 0x10)), (Some(0), None));
}

#[test]
fn the_pics_reach_the_boot_cpu_through_lint0() {
    let (platform, _) = platform(2);
    platform.port_write(0x21, &[!0x10], &Unwatched);
    platform.store(0, APIC + 0x350, 0x1_0700);
    platform.press_key();
    assert!(!platform.pending(0).any());
    platform.store(0, APIC + 0x350, 0x700);
    platform.set_task_priority(0, 15);
    assert_eq!([1, 0, 0].map(|cpu| platform.acknowledge(cpu)), [None, Some(0x0C), None]);
    assert_eq!(platform.input(0x3F8), *b"k");
}

#[test]
fn the_pics_reach_any_cpu_through_the_io_apic() {
    let (platform, _) = platform(2);
    platform.port_write(0x21, &[!0x10], &Unwatched);
    platform.store(0, APIC + 0x350, 0x1_0700);
    for (register, value) in [(0x11, 1 << 24), (0x10, 0x700)] {
        platform.store(0, IO_APIC, register);
        platform.store(0, IO_APIC + 0x10, value);
    }
    platform.press_key();
    assert_eq!([0, 1, 1].map(|cpu| platform.acknowledge(cpu)), [None, Some(0x0C), None]);
}

#[test]
fn the_pit_is_watched_only_while_unmasked() {
    let mut chipset = chipset();
    chipset.set_time(60_000_000);
    assert_eq!(chipset.deadline(), NEVER);
    chipset.route(2, 0x30);
    assert_eq!((chipset.interrupts.acknowledge(0), chipset.deadline() / 1000), (None, 109_850));
    assert_eq!(chipset.run_to_deadline(), Some(0x30));
}

#[test]
fn the_rtc_interrupts_again_once_it_is_read() {
    let mut chipset = chipset();
    chipset.route(irq::RTC, 0x38);
    chipset.port_write(0x70, &[0x0B, 0x42]);
    for _ in 0..2 {
        assert_eq!((chipset.run_to_deadline(), chipset.deadline()), (Some(0x38), NEVER));
        chipset.port_write(0x70, &[0x0C]);
        chipset.port_read(0x71, &mut [0]);
        chipset.mmio_write(0, APIC + 0xB0, &[0; 4]);
    }
}

#[test]
fn the_sci_repeats_until_its_cause_is_cleared() {
    let mut chipset = chipset();
    chipset.route(irq::SCI, 0x8039);
    chipset.port_write(0x602, &[1, 0]);
    assert_eq!(chipset.run_to_deadline(), Some(0x39));
    chipset.mmio_write(0, APIC + 0xB0, &[0; 4]);
    assert_eq!(chipset.interrupts.acknowledge(0), Some(0x39));
    chipset.port_write(0x600, &[1, 0]);
    chipset.mmio_write(0, APIC + 0xB0, &[0; 4]);
    assert_eq!(chipset.interrupts.acknowledge(0), None);
}

#[test]
fn the_first_power_event_stands() {
    for (port, data, event) in [
        (0x604, &[0, 0x34][..], PowerEvent::Off),
        (0x64, &[0xFE], PowerEvent::Reset),
        (0xCF9, &[0x06], PowerEvent::Reset),
        (0xF4, &[0x34, 0x12], PowerEvent::DebugExit(0x1234)),
    ] {
        let (platform, log) = platform(1);
        platform.port_write(0x64, &[0xFF], &Unwatched);
        platform.port_write(0xCF8, &0x8000_0600_u32.to_le_bytes(), &Unwatched);
        assert_eq!(platform.power_event(), None);
        platform.port_write(port, data, &Unwatched);
        platform.port_write(0xF4, &[9], &Unwatched);
        assert_eq!((platform.power_event(), log.take()), (Some(event), vec!["machine".into()]));
    }
}

#[test]
fn the_pci_bus_has_only_a_host_bridge() {
    let (platform, _) = platform(1);
    for (address, class) in [(0x8000_0008_u32, [0, 6]), (0x8000_0808, [0xFF; 2]), (8, [0xFF; 2])] {
        platform.port_write(0xCF8, &address.to_le_bytes(), &Unwatched);
        assert_eq!((platform.input(0xCF8), platform.input(0xCFE)), (address.to_le_bytes(), class));
    }
}

#[test]
fn fw_cfg_describes_the_machine() {
    let (platform, _) = platform(3);
    for (key, item) in [(0, *b"QEMU"), (3, [0, 0x30, 0, 0]), (5, [3, 0, 0, 0]), (0x19, [0; 4])] {
        platform.port_write(0x510, &[key, 0], &Unwatched);
        assert_eq!([0; 4].map(|_| platform.input::<1>(0x511)[0]), item);
    }
}

#[test]
fn extra_and_unclaimed_ports() {
    let (platform, log) = platform(1);
    platform.port_write(0x704, &[1, 2], &Unwatched);
    assert_eq!(log.take(), ["4: [1, 2]"]);
    assert_eq!([0x707, 0x708, 0xFFFF].map(|at| platform.input(at)), [[7; 2], [0xFF; 2], [0xFF; 2]]);
}

#[test]
fn memory_reads_take_any_shape() {
    let (platform, _) = platform(3);
    let mut data = [9; 16];
    platform.mmio_read(2, GuestAddress(APIC + 0x23), &mut data);
    assert_eq!(data, [2, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0x14, 0, 5]);
    platform.mmio_read(2, GuestAddress(u64::MAX - 3), &mut data);
    assert_eq!(data, [0xFF; 16]);
}

proptest! {
    /// Whatever the guest does, nothing panics, no change goes unannounced, and running the
    /// timers clears every deadline that has passed.
    #[test]
    fn any_accesses_leave_the_chipset_sound(
        steps in prop::collection::vec((0..9, any::<u16>(), any::<u64>(), 0..64_u32), 600)
    ) {
        const PORTS: [u16; 12] =
            [0x20, 0x40, 0x42, 0x60, 0x70, 0x70, 0xA0, 0x4D0, 0x510, 0x600, 0x602, 0xCFC];
        let (clock, ram) = (Clock::starting_at_zero(), Ram::new(RAM_SIZE).unwrap());
        let (mut chipset, mut now, mut known) = (chipset(), 0, [Pending::default(); 2]);
        for (action, place, bits, shift) in steps {
            let (cpu, value) = (usize::from(place >> 15), bits >> shift);
            let data = &mut value.to_le_bytes()[..[1, 2, 4, 4][usize::from(place >> 13 & 3)]];
            let port = PORTS[usize::from(place >> 1) % PORTS.len()] + place % 2;
            let register = u64::from(place % 0x40);
            match action {
                0 => chipset.port_read(port, data),
                1 | 2 => chipset.port_write(port, data),
                3 => chipset.mmio_read(cpu, APIC + u64::from(place % 0x400), data),
                4 => chipset.mmio_write(cpu, APIC + register * 16, data),
                5 => chipset.route(place as u8 % 12, value as u32),
                6 => {
                    let x2apic = (0x800 + register as u32, value);
                    let base = (0x1B, APIC | value & 0xC00);
                    let msrs = [x2apic, x2apic, x2apic, (0x6E0, value), base];
                    let (index, value) = msrs[usize::from(place >> 6) % msrs.len()];
                    chipset.write_msr(cpu, index, value, &clock, DeviceMemory::unwatched(&ram));
                    chipset.read_msr(cpu, index);
                }
                7 => {
                    let expected = chipset.interrupts.pending(cpu).interrupt();
                    prop_assert_eq!(chipset.interrupts.acknowledge(cpu).is_some(), expected);
                }
                _ => {
                    now += value % (1 << 32);
                    chipset.set_time(now);
                    chipset.run_timers();
                    prop_assert!(chipset.deadline() > now);
                }
            }
            let touched = chipset.interrupts.take_touched();
            for (cpu, known) in known.iter_mut().enumerate() {
                let pending = chipset.interrupts.pending(cpu);
                prop_assert!(pending == *known || touched >> cpu & 1 != 0);
                *known = pending;
            }
        }
    }
}
