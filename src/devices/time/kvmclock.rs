//! KVM's paravirtual clock, from which Linux learns the TSC's rate and the time of day
//! (`Documentation/virt/kvm/x86/msr.rst`).

use serde::{Deserialize, Serialize};

use super::clock::Clock;
use crate::devices::dma::DeviceMemory;
use crate::memory::{GuestAddress, Ram};

pub const MSR_WALL_CLOCK: u32 = 0x4B56_4D00;
pub const MSR_SYSTEM_TIME: u32 = 0x4B56_4D01;

const ENABLE: u64 = 1;
const TSC_STABLE: u8 = 1;
/// Even, which means that no update is under way.
const VERSION: u32 = 2;

/// The two MSRs. Each holds the address of a record in RAM.
#[derive(Clone, Serialize, Deserialize)]
pub struct KvmClock {
    wall_clock: u64,
    system_time: Vec<u64>,
}

impl KvmClock {
    pub fn new(cpus: usize) -> Self {
        Self { wall_clock: 0, system_time: vec![0; cpus] }
    }

    pub fn is_in_use(&self) -> bool {
        self.system_time.iter().any(|value| value & ENABLE != 0)
    }

    /// Ties the records to a resumed clock's TSC, before any vCPU runs. One that was amid reading
    /// its record finds a new version, and starts again.
    pub fn resume(&self, clock: &Clock, ram: &Ram) {
        for value in self.system_time.iter().filter(|&value| value & ENABLE != 0) {
            let (at, mut old, mut new) =
                (GuestAddress(value & !ENABLE), [0; 32], system_time_record(clock));
            if ram.read(at, &mut old) && old[4..] != new[4..] {
                let version = (ram.read_word(at, 4) as u32 & !1).wrapping_add(2);
                new[..4].copy_from_slice(&version.to_le_bytes());
                ram.write(at, &new);
            }
        }
    }

    pub fn read(&self, cpu: usize, index: u32) -> u64 {
        if index == MSR_WALL_CLOCK { self.wall_clock } else { self.system_time[cpu] }
    }

    pub fn write(
        &mut self,
        cpu: usize,
        index: u32,
        value: u64,
        clock: &Clock,
        memory: DeviceMemory,
    ) {
        if index == MSR_WALL_CLOCK {
            self.wall_clock = value;
            if value != 0 {
                store(memory, value, &wall_clock_record(clock));
            }
        } else {
            self.system_time[cpu] = value;
            if value & ENABLE != 0 {
                store(memory, value & !ENABLE, &system_time_record(clock));
            }
        }
    }
}

fn store(memory: DeviceMemory, address: u64, record: &[u8]) {
    // KVM too accepts the MSR and drops the record.
    if memory.write(GuestAddress(address), record).is_none() {
        log::debug!("the kvmclock record at {address:#x} is outside RAM");
    }
}

/// `struct pvclock_wall_clock`.
fn wall_clock_record(clock: &Clock) -> Vec<u8> {
    let time = clock.start_time;
    [VERSION, time.as_secs() as u32, time.subsec_nanos()].map(u32::to_le_bytes).concat()
}

/// `struct pvclock_vcpu_time_info`.
fn system_time_record(clock: &Clock) -> [u8; 32] {
    let mut record = [0; 32];
    record[..4].copy_from_slice(&VERSION.to_le_bytes());
    // The system time that goes with this timestamp, in the next eight bytes, is zero.
    record[8..16].copy_from_slice(&clock.start_tsc.to_le_bytes());
    record[24..28].copy_from_slice(&clock.scale.multiplier.to_le_bytes());
    record[28] = clock.scale.shift;
    record[29] = TSC_STABLE;
    record
}

#[cfg(test)]
mod tests {
    use vm_memory::Bytes;

    use super::*;

    #[test]
    fn the_guest_computes_the_machines_time() {
        let (clock, ram) = (Clock::host_tsc(), Ram::new(0x2000).unwrap());
        let word = |at| ram.mapping().read_obj::<u64>(GuestAddress(at)).unwrap();
        let mut device = KvmClock::new(2);
        device.write(1, MSR_SYSTEM_TIME, 0x1000, &clock, DeviceMemory::unwatched(&ram));
        assert_eq!(word(0x1000), 0);
        device.write(1, MSR_SYSTEM_TIME, 0x1001, &clock, DeviceMemory::unwatched(&ram));
        assert_eq!([0, 1].map(|cpu| device.read(cpu, MSR_SYSTEM_TIME)), [0, 0x1001]);
        assert_eq!((word(0x1000), word(0x1018) >> 40), (2, 1));

        let (before, tsc, after) = (clock.nanos(), clock.tsc(), clock.nanos());
        let cycles = u128::from(tsc - word(0x1008)) << (word(0x1018) >> 32 & 0xFF);
        let nanos = word(0x1010) + ((cycles * u128::from(word(0x1018) as u32)) >> 32) as u64;
        assert!((before..=after).contains(&nanos));

        device.write(0, MSR_WALL_CLOCK, 0x100, &clock, DeviceMemory::unwatched(&ram));
        assert_eq!(word(0x100), clock.start_time.as_secs() << 32 | 2);
        assert_eq!(word(0x108), u64::from(clock.start_time.subsec_nanos()));
    }

    #[test]
    fn a_record_outside_ram_is_dropped() {
        let mut device = KvmClock::new(1);
        let ram = Ram::new(0x1000).unwrap();
        device.write(
            0,
            MSR_SYSTEM_TIME,
            u64::MAX,
            &Clock::host_tsc(),
            DeviceMemory::unwatched(&ram),
        );
        assert_eq!(device.read(0, MSR_SYSTEM_TIME), u64::MAX);
    }
}
