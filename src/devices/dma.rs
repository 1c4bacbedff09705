//! How devices reach guest RAM: never without telling the engine.

use crate::asf::Intent;
use crate::memory::{GuestAddress, Ram};

/// Told of a device's accesses, by whichever engine runs the vCPU that set the device going.
pub trait Dma {
    /// Precedes an access to `len` bytes, all of them RAM.
    fn before_access(&self, at: GuestAddress, len: usize, intent: Intent);
}

/// For a vCPU that runs natively: no region is open, and decoded code is distrusted anyway.
pub struct Unwatched;

impl Dma for Unwatched {
    fn before_access(&self, _: GuestAddress, _: usize, _: Intent) {}
}

/// Guest RAM as a device sees it. An access that is not all RAM gives `None` and does nothing.
#[derive(Clone, Copy)]
pub struct DeviceMemory<'a> {
    pub(super) ram: &'a Ram,
    pub(super) dma: &'a dyn Dma,
}

impl DeviceMemory<'_> {
    /// Announces an access that the caller is about to make by other means.
    pub(super) fn announce(self, at: GuestAddress, len: usize, intent: Intent) -> Option<()> {
        self.ram.host_address(at, len).map(|_| self.dma.before_access(at, len, intent))
    }

    pub(super) fn read(self, at: GuestAddress, data: &mut [u8]) -> Option<()> {
        self.announce(at, data.len(), Intent::Read)?;
        self.ram.read(at, data).then_some(())
    }

    pub(super) fn write(self, at: GuestAddress, data: &[u8]) -> Option<()> {
        self.announce(at, data.len(), Intent::Write)?;
        self.ram.write(at, data).then_some(())
    }

    #[cfg(test)]
    pub(super) fn unwatched(ram: &Ram) -> DeviceMemory<'_> {
        DeviceMemory { ram, dma: &Unwatched }
    }
}
