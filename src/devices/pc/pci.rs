//! PCI configuration mechanism 1, with a host bridge alone on the bus. Linux reports an error
//! unless it finds one.

use serde::{Deserialize, Serialize};

const ENABLE: u32 = 1 << 31;
const BUS_DEVICE_FUNCTION: u32 = 0x00FF_FF00;
const REGISTER: u32 = 0xFC;

/// The ids of QEMU's generic host bridge, for which guests have no quirks, and its class.
const HOST_BRIDGE: [u32; 3] = [0x0008_1B36, 0, 0x0600_0000];

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct PciBus {
    pub address: u32,
}

impl PciBus {
    /// One byte of the addressed register. None of them can be written.
    pub fn read(&self, offset: u16) -> u8 {
        if self.address & (ENABLE | BUS_DEVICE_FUNCTION) != ENABLE {
            return 0xFF;
        }
        let register = HOST_BRIDGE.get((self.address & REGISTER) as usize / 4).unwrap_or(&0);
        register.to_le_bytes()[usize::from(offset)]
    }
}
