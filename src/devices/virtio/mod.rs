//! Virtio devices on the MMIO transport. Section numbers are those of virtio 1.2.
//!
//! A request is served during the guest's notification, so none is ever in flight between two
//! instructions, and the transport's registers are all the state that the guest can see.

mod block;
mod entropy;
mod network;
mod queue;
#[cfg(test)]
mod tests;
mod transport;

pub use self::block::{Block, SECTOR};
pub use self::entropy::Entropy;
pub use self::network::Network;
pub use self::transport::Transport;

/// Called on any thread when a device has something to [`VirtioDevice::receive`].
pub type Notifier = Box<dyn Fn() + Send>;

/// What is behind a transport.
pub trait VirtioDevice: Send {
    /// The device type (5).
    fn id(&self) -> u32;
    /// How many queues it has.
    fn queues(&self) -> usize;
    /// Its configuration space, which never changes.
    fn config(&self) -> Vec<u8>;
    /// Forgets all that the driver has asked for.
    fn reset(&mut self);
    /// Answers a request. The guest has room for `room` bytes, and gets no more.
    fn serve(&mut self, request: &[u8], room: usize) -> Vec<u8>;

    /// The features of its type that it offers.
    fn features(&self) -> u64 {
        0
    }
    /// Tells it which of those the driver uses.
    fn accept(&mut self, _features: u64) {}

    /// The queue that holds no requests, but buffers for what arrives from outside.
    fn receive_queue(&self) -> Option<usize> {
        None
    }
    fn connect(&mut self, _notifier: Notifier) {}
    /// The next message that has arrived.
    fn receive(&mut self) -> Option<Vec<u8>> {
        None
    }
}
