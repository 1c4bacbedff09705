//! Everything in the machine but its vCPUs and RAM.
//!
//! Each device is plain data that is told the time, in nanoseconds since the machine started.
//! [`Platform`] adds the clock and the locks. `docs/reference/machine.md` has the guest's view.

pub mod channel;
mod chipset;
mod dma;
mod interrupts;
pub mod layout;
mod pc;
mod platform;
#[cfg(test)]
mod tests;
mod time;
mod virtio;

pub use dma::{DeviceMemory, Dma, Unwatched};
pub use layout::MAX_CPUS;
pub use pc::power::PowerEvent;
pub use pc::uart::Listening;
pub use platform::{
    Peripherals, Platform, PlatformConfig, PlatformState, PortDevice, Wake, members,
};
pub use time::clock::Clock;
pub use virtio::{Block, Entropy, Network, SECTOR, VirtioDevice};
