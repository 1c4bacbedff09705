//! Virtio devices on the MMIO transport. Section numbers are those of virtio 1.2.
//!
//! A request is served during the guest's notification, so none is ever in flight between two
//! instructions, and the transport's registers are all the state that the guest can see.

mod queue;
#[cfg(test)]
mod tests;
mod transport;

pub use self::transport::Transport;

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
}
