//! A split virtqueue (2.7).

use serde::{Deserialize, Serialize};
use virtio_queue::desc::split::Descriptor;
use virtio_queue::{QueueOwnedT, QueueState, QueueT};

use super::VirtioDevice;
use crate::asf::Intent;
use crate::devices::DeviceMemory;
use crate::memory::GuestAddress;

/// Room for several large requests without indirect descriptors, which are not offered.
pub const MAX_SIZE: u16 = 1024;
/// The most bytes in a request, and in its answer.
const MAX_MESSAGE: usize = 4 << 20;

/// What the driver has set, unchecked, and how far the device has got.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Queue {
    pub size: u16,
    pub ready: bool,
    pub descriptors: u64,
    pub available: u64,
    pub used: u64,
    /// Requests are used in order, so this indexes both rings.
    next: u16,
}

impl Queue {
    /// Serves the waiting requests, or if `receives` fills buffers while the device has messages.
    /// Says how many. `None` if the queue is broken.
    pub fn serve(
        &mut self,
        device: &mut dyn VirtioDevice,
        receives: bool,
        memory: DeviceMemory,
    ) -> Option<usize> {
        let mut queue = virtio_queue::Queue::try_from(QueueState {
            max_size: MAX_SIZE,
            next_avail: self.next,
            next_used: self.next,
            event_idx_enabled: false,
            size: self.size,
            ready: self.ready,
            desc_table: self.descriptors,
            avail_ring: self.available,
            used_ring: self.used,
        })
        .ok()?;
        let (size, mapping) = (usize::from(self.size), memory.ram.mapping());
        memory.announce(GuestAddress(self.descriptors), 16 * size, Intent::Read)?;
        memory.announce(GuestAddress(self.available), 4 + 2 * size, Intent::Read)?;
        memory.announce(GuestAddress(self.used), 4 + 8 * size, Intent::Write)?;

        // Requests that come meanwhile have a notification of their own, so this always ends.
        let chains: Vec<_> = queue.iter(mapping).ok()?.collect();
        let first = self.next;
        for chain in chains {
            let head = chain.head_index();
            let (writable, readable): (Vec<_>, Vec<_>) =
                chain.take(size).partition(Descriptor::is_write_only);
            let room = total_length(&writable).min(MAX_MESSAGE);
            let mut answer = if receives {
                let Some(message) = device.receive() else { break };
                // The driver takes an empty message for an error, and a part of one for a whole.
                if message.len() <= room { message } else { Vec::new() }
            } else {
                device.serve(&gather(&readable, memory)?, room)
            };
            answer.truncate(room);
            scatter(&answer, &writable, memory)?;
            queue.add_used(mapping, head, answer.len() as u32).ok()?;
            self.next = self.next.wrapping_add(1);
        }
        Some(self.next.wrapping_sub(first).into())
    }
}

fn total_length(buffers: &[Descriptor]) -> usize {
    buffers.iter().map(|buffer| buffer.len() as usize).sum()
}

fn gather(buffers: &[Descriptor], memory: DeviceMemory) -> Option<Vec<u8>> {
    let mut bytes = vec![0; Some(total_length(buffers)).filter(|&total| total <= MAX_MESSAGE)?];
    let mut rest = &mut bytes[..];
    for buffer in buffers {
        memory.read(buffer.addr(), rest.split_off_mut(..buffer.len() as usize)?)?;
    }
    Some(bytes)
}

fn scatter(mut bytes: &[u8], buffers: &[Descriptor], memory: DeviceMemory) -> Option<()> {
    for buffer in buffers {
        memory.write(buffer.addr(), bytes.split_off(..bytes.len().min(buffer.len() as usize))?)?;
    }
    Some(())
}
