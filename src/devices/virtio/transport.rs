//! The registers of virtio over MMIO (4.2.2).

use serde::{Deserialize, Serialize};

use super::VirtioDevice;
use super::queue::{self, Queue};
use crate::devices::DeviceMemory;

const MAGIC: u64 = 0x00;
const VERSION: u64 = 0x04;
const DEVICE_ID: u64 = 0x08;
const DEVICE_FEATURES: u64 = 0x10;
const DEVICE_FEATURES_SELECT: u64 = 0x14;
const DRIVER_FEATURES: u64 = 0x20;
const DRIVER_FEATURES_SELECT: u64 = 0x24;
const QUEUE_SELECT: u64 = 0x30;
const QUEUE_SIZE_MAX: u64 = 0x34;
const QUEUE_SIZE: u64 = 0x38;
const QUEUE_READY: u64 = 0x44;
const QUEUE_NOTIFY: u64 = 0x50;
const INTERRUPT_STATUS: u64 = 0x60;
const INTERRUPT_ACKNOWLEDGE: u64 = 0x64;
const STATUS: u64 = 0x70;
const QUEUE_DESCRIPTORS: u64 = 0x80;
const QUEUE_AVAILABLE: u64 = 0x90;
const QUEUE_USED: u64 = 0xA0;
/// The length and base of a shared memory region. All ones say that there is none.
const SHARED_MEMORY: u64 = 0xB0;
const SHARED_MEMORY_END: u64 = 0xC0;
const CONFIG: u64 = 0x100;

/// The one feature that a driver must accept.
const VERSION_1: u64 = 1 << 32;

const DRIVER_OK: u32 = 4;
const FEATURES_OK: u32 = 8;
const NEEDS_RESET: u32 = 64;

const USED_BUFFER: u32 = 1;
const CONFIG_CHANGE: u32 = 2;

/// The state of one device's transport.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Transport {
    status: u32,
    interrupt_status: u32,
    device_features_select: u32,
    driver_features_select: u32,
    driver_features: u64,
    queue_select: u32,
    queues: Vec<Queue>,
}

fn set_half(word: &mut u64, half: u64, value: u32) {
    if half < 2 {
        *word = *word & !(0xFFFF_FFFF << (32 * half)) | u64::from(value) << (32 * half);
    }
}

impl Transport {
    pub fn new(device: &dyn VirtioDevice) -> Self {
        Self { queues: vec![Queue::default(); device.queues()], ..Self::default() }
    }

    /// The level of the interrupt line.
    pub fn interrupting(&self) -> bool {
        self.interrupt_status != 0
    }

    pub fn read(&self, device: &dyn VirtioDevice, offset: u64, data: &mut [u8]) {
        data.fill(0);
        if let Some(offset) = offset.checked_sub(CONFIG) {
            let config = device.config().into_iter().skip(offset as usize);
            data.iter_mut().zip(config).for_each(|(byte, value)| *byte = value);
        } else if data.len() == 4 {
            data.copy_from_slice(&self.register(device, offset).to_le_bytes());
        }
    }

    fn register(&self, device: &dyn VirtioDevice, offset: u64) -> u32 {
        let queue = self.queues.get(self.queue_select as usize);
        match offset {
            MAGIC => u32::from_le_bytes(*b"virt"),
            VERSION => 2,
            DEVICE_ID => device.id(),
            DEVICE_FEATURES if self.device_features_select < 2 => {
                ((VERSION_1 | device.features()) >> (32 * self.device_features_select)) as u32
            }
            QUEUE_SIZE_MAX if queue.is_some() => queue::MAX_SIZE.into(),
            QUEUE_READY => queue.is_some_and(|queue| queue.ready).into(),
            INTERRUPT_STATUS => self.interrupt_status,
            STATUS => self.status,
            SHARED_MEMORY..SHARED_MEMORY_END => u32::MAX,
            _ => 0,
        }
    }

    pub fn write(
        &mut self,
        device: &mut dyn VirtioDevice,
        offset: u64,
        data: &[u8],
        memory: DeviceMemory,
    ) {
        let Ok(value) = data.try_into().map(u32::from_le_bytes) else { return };
        match offset {
            DEVICE_FEATURES_SELECT => self.device_features_select = value,
            DRIVER_FEATURES_SELECT => self.driver_features_select = value,
            DRIVER_FEATURES => {
                set_half(&mut self.driver_features, self.driver_features_select.into(), value);
            }
            QUEUE_SELECT => self.queue_select = value,
            QUEUE_NOTIFY => self.notify(device, value as usize, memory),
            INTERRUPT_ACKNOWLEDGE => self.interrupt_status &= !value,
            STATUS if value == 0 => {
                device.reset();
                *self = Self::new(device);
            }
            STATUS => {
                let offered = self.driver_features & !device.features() == VERSION_1;
                let new = value & !self.status & !(if offered { 0 } else { FEATURES_OK });
                self.status |= new;
                if new & FEATURES_OK != 0 {
                    device.accept(self.driver_features);
                }
            }
            _ => self.configure_queue(offset, value),
        }
    }

    fn configure_queue(&mut self, offset: u64, value: u32) {
        let Some(queue) = self.queues.get_mut(self.queue_select as usize) else { return };
        let half = offset / 4 % 2;
        match (offset, offset & !4) {
            (QUEUE_SIZE, _) => queue.size = value.try_into().unwrap_or(0),
            (QUEUE_READY, _) => queue.ready = value == 1,
            (_, QUEUE_DESCRIPTORS) => set_half(&mut queue.descriptors, half, value),
            (_, QUEUE_AVAILABLE) => set_half(&mut queue.available, half, value),
            (_, QUEUE_USED) => set_half(&mut queue.used, half, value),
            _ => {}
        }
    }

    pub fn notify(&mut self, device: &mut dyn VirtioDevice, index: usize, memory: DeviceMemory) {
        let live = self.status & (DRIVER_OK | FEATURES_OK | NEEDS_RESET) == DRIVER_OK | FEATURES_OK;
        let Some(queue) = self.queues.get_mut(index).filter(|_| live) else { return };
        let receives = device.receive_queue() == Some(index);
        match queue.serve(device, receives, memory) {
            Some(0) => {}
            Some(_) => self.interrupt_status |= USED_BUFFER,
            // Section 2.1.2.
            None => {
                log::debug!("queue {index} of virtio device type {} is broken", device.id());
                self.status |= NEEDS_RESET;
                self.interrupt_status |= CONFIG_CHANGE;
            }
        }
    }
}
