//! The PC's other fixed devices, each on a few I/O ports.

pub mod fw_cfg;
pub mod pci;
pub mod power;
pub mod uart;
