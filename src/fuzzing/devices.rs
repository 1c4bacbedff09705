//! The devices, as a hostile driver would use them.

use std::fs::File;
use std::io;
use std::sync::Arc;

use arbitrary::Unstructured;
use parking_lot::Mutex;

use super::{Outcome, number};
use crate::devices::channel::{self, Channel, Stream};
use crate::devices::layout::{IO_APIC_ADDRESS, LOCAL_APIC_ADDRESS, port, virtio};
use crate::devices::{
    Block, Clock, Entropy, Network, Peripherals, Platform, PlatformConfig, SECTOR, Unwatched,
    VirtioDevice,
};
use crate::interp::testbed::harness::Sleepless;
use crate::memory::{GuestAddress, Ram};
use crate::x86::cpuid::CpuModel;
use crate::x86::state::CpuState;

const CPUS: usize = 2;
const RAM_SIZE: u64 = 0x2_0000;
const SECTORS: u64 = 16;

#[rustfmt::skip]
const PORTS: [u16; 16] = {
    use port::*;
    [
        PIC_PRIMARY, PIT, SYSTEM_CONTROL, KEYBOARD_COMMAND, RTC, PIC_SECONDARY, DEBUG_EXIT, COM1,
        PIC_TRIGGER_MODE, FW_CFG_SELECTOR, PM1_EVENT, PM_TIMER, PCI_ADDRESS, channel::PORTS.start,
        0x80, 0xFFF8,
    ]
};
/// Where the APIC's, the MTRRs', the TSC's, kvmclock's, x2APIC's and AMD's registers begin.
const MSRS: [u32; 7] = [0, 0x200, 0x6E0, 0x800, 0x4B56_4D00, 0xC000_0080, 0xC001_0000];

fn platform(ram: &Ram, peripherals: Peripherals) -> Platform {
    Platform::new(PlatformConfig {
        cpus: CPUS,
        ram: ram.clone(),
        clock: Clock::counted(),
        console: Box::new(io::sink()),
        wake: Arc::new(Sleepless),
        peripherals,
    })
}

pub fn registers(input: &mut Unstructured) -> Outcome {
    let (ram, channel) = (Ram::new(RAM_SIZE).unwrap(), Arc::new(Channel::default()));
    channel.append(Stream::Stdin, b"input");
    let ports = vec![(channel::PORTS, channel as _)];
    let platform = platform(&ram, Peripherals { ports, virtio: Vec::new() });
    let (model, mut sys) = (CpuModel::for_host(CPUS, Some(4)), CpuState::default().sys);
    while !input.is_empty() {
        let (cpu, value) = (input.choose_index(CPUS)?, number(input)?);
        let mut bytes = value.to_le_bytes();
        match input.choose_index(12)? {
            kind @ 0..4 => {
                let port = input.choose(&PORTS)? + input.int_in_range(0..=7)?;
                let data = &mut bytes[..*input.choose(&[1, 2, 4])?];
                match kind {
                    0 => platform.port_read(port, data),
                    _ => platform.port_write(port, data, &Unwatched),
                }
            }
            kind @ 4..7 => {
                let page = u64::from(*input.choose(&[LOCAL_APIC_ADDRESS, IO_APIC_ADDRESS])?);
                let (register, skew) = (input.arbitrary::<u8>()?, input.choose(&[0, 0, 1, 4, 15])?);
                let at = GuestAddress(page + 16 * u64::from(register) + skew);
                let data = &mut bytes[..*input.choose(&[4, 4, 1, 2, 3, 8])?];
                match kind {
                    4 => platform.mmio_read(cpu, at, data),
                    _ => platform.mmio_write(cpu, at, data, &Unwatched),
                }
            }
            7 | 8 => {
                let index = input.choose(&MSRS)? + u32::from(input.arbitrary::<u8>()?);
                platform.wrmsr(cpu, &mut sys, &model, index, value, &Unwatched);
                platform.rdmsr(cpu, &sys, &model, index);
            }
            9 => {
                // Up to three days go by.
                platform.clock().skip(value % (1 << 48));
                platform.run_timers();
                assert!(platform.next_deadline() > platform.clock().nanos(), "a timer is stuck");
            }
            10 => {
                platform.set_task_priority(cpu, bytes[0] & 15);
                platform.acknowledge(cpu);
                platform.take_nmi(cpu);
                platform.take_init(cpu);
                platform.take_startup(cpu);
            }
            _ => _ = platform.console_input(&bytes),
        }
    }
    Ok(())
}

pub fn queues(input: &mut Unstructured) -> Outcome {
    const RINGS: [(u64, u64); 3] = [(0x80, 0), (0x90, 0x100), (0xA0, 0x200)];
    let (ram, image) = (Ram::new(RAM_SIZE).unwrap(), tempfile::tempfile().unwrap());
    image.set_len(SECTORS * SECTOR).unwrap();
    let device: Arc<Mutex<dyn VirtioDevice>> = match input.choose_index(4)? {
        0 => Arc::new(Mutex::new(Entropy::new(Some(0)))),
        // The one frame in the file arrives, and what is sent follows it.
        1 => Arc::new(Mutex::new(Network::new(frame(), [2; 6]).unwrap())),
        kind => {
            let on_error = Box::new(|error| panic!("the host was asked too much: {error}"));
            let image = image.try_clone().unwrap();
            Arc::new(Mutex::new(Block::new(image, SECTORS, kind == 2, "disk".into(), on_error)))
        }
    };
    let platform = platform(&ram, Peripherals { ports: Vec::new(), virtio: vec![device] });
    let register = |offset| GuestAddress(u64::from(virtio::FIRST_ADDRESS) + offset);
    let set = |offset, value: u64| {
        platform.mmio_write(0, register(offset), &value.to_le_bytes()[..4], &Unwatched);
    };
    // The driver begins well: two queues of 16 entries, on the same rings.
    [(0x70, 3), (0x24, 1), (0x20, 1), (0x70, 11)].into_iter().for_each(|(at, to)| set(at, to));
    for queue in 0..2 {
        let steps = [(0x30, queue), (0x38, 16)].into_iter().chain(RINGS).chain([(0x44, 1)]);
        steps.for_each(|(at, to)| set(at, to));
    }
    set(0x70, 15);

    let mut offered = 0_u16;
    while !input.is_empty() {
        let (small, value) = (u64::from(input.arbitrary::<u8>()?), number(input)?);
        match input.choose_index(6)? {
            0 => set(4 * (small % 0x48), value),
            1 => platform.mmio_read(0, register(value % 0x200), &mut [0; 8][..=small as usize % 8]),
            2 => _ = ram.write(GuestAddress(8 * small), &value.to_le_bytes()),
            3 | 4 => {
                let (length, flags, next) =
                    (number(input)?, small >> 4, input.int_in_range(0..=16)?);
                let descriptor = [value, length & 0xFFFF_FFFF | flags << 32 | next << 48];
                ram.write(GuestAddress(small % 16 * 16), bytemuck::bytes_of(&descriptor));
            }
            _ => {
                ram.write(
                    GuestAddress(0x104 + u64::from(offered) % 16 * 2),
                    &[small as u8 % 17, 0],
                );
                offered = offered.wrapping_add(1);
                ram.write(GuestAddress(0x102), &offered.to_le_bytes());
                set(0x50, value % 2);
                platform.deliver_arrivals(&Unwatched);
            }
        }
    }
    assert_eq!(image.metadata().unwrap().len(), SECTORS * SECTOR, "the disk has changed its size");
    Ok(())
}

fn frame() -> File {
    let file = tempfile::tempfile().unwrap();
    file.set_len(100).unwrap();
    file
}
