//! QEMU's firmware configuration ports, where small kernels look up the machine's size.

use serde::{Deserialize, Serialize};

const SIGNATURE: u16 = 0x00;
const FEATURES: u16 = 0x01;
const RAM_SIZE: u16 = 0x03;
const CPUS: u16 = 0x05;
const MAX_CPUS: u16 = 0x0F;

/// The port interface, without DMA.
const TRADITIONAL_INTERFACE: u64 = 1;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FwCfg {
    cpus: u64,
    ram_size: u64,
    /// What is left of the selected item, lowest byte first. Zeros follow every item.
    unread: u64,
}

impl FwCfg {
    pub fn new(cpus: usize, ram_size: u64) -> Self {
        Self { cpus: cpus as u64, ram_size, unread: 0 }
    }

    pub fn select(&mut self, key: u16) {
        self.unread = match key {
            SIGNATURE => u32::from_le_bytes(*b"QEMU").into(),
            FEATURES => TRADITIONAL_INTERFACE,
            RAM_SIZE => self.ram_size,
            CPUS | MAX_CPUS => self.cpus,
            // For the file directory, this is a count of no files.
            _ => 0,
        };
    }

    pub fn read(&mut self) -> u8 {
        let byte = self.unread as u8;
        self.unread >>= 8;
        byte
    }
}
