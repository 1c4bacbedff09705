//! Everything in the machine but its vCPUs and RAM.
//!
//! Each device is plain data that is told the time, in nanoseconds since the machine started.
//! [`Platform`] adds the clock and the locks. `docs/reference/machine.md` has the guest's view.

mod apic;
mod calendar;
pub mod channel;
mod chipset;
mod clock;
mod dma;
mod fw_cfg;
mod interrupts;
mod io_apic;
mod kvmclock;
pub mod layout;
mod message;
mod pauses;
mod pci;
mod pic;
mod pit;
mod platform;
mod power;
mod rtc;
#[cfg(test)]
mod tests;
mod timing;
mod uart;
mod virtio;

pub use clock::Clock;
pub use dma::{DeviceMemory, Dma, Unwatched};
pub use layout::MAX_CPUS;
pub use platform::{
    Peripherals, Platform, PlatformConfig, PlatformState, PortDevice, Wake, members,
};
pub use power::PowerEvent;
pub use uart::Listening;
pub use virtio::{Block, Entropy, Network, SECTOR, VirtioDevice};
