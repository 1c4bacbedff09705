//! Guest RAM and its place in the guest-physical address space.

mod access;
mod image;
mod zeroed;

use vm_memory::mmap::FromRangesError;
use vm_memory::{GuestMemoryBackend, GuestMemoryMmap, GuestMemoryRegion};

pub use image::Extent;
pub use vm_memory::GuestAddress;
pub use zeroed::{Zeroed, prefer_huge_pages};

/// Bytes in the smallest page.
pub const PAGE_SIZE: u64 = 4096;
/// RAM stops here, to leave room for devices below 4 GiB.
pub const LOW_RAM_LIMIT: u64 = 0xC000_0000;
/// The rest of RAM continues here.
pub const HIGH_RAM_START: u64 = 1 << 32;

/// The guest's RAM. Clones share one mapping.
#[derive(Clone, Debug)]
pub struct Ram {
    mapping: GuestMemoryMmap,
    size: u64,
    /// The host's addresses of the RAM below the hole and above it.
    bases: [usize; 2],
}

impl Ram {
    /// Maps `size` bytes, a multiple of the page size, of zeroed memory.
    pub fn new(size: u64) -> Result<Self, FromRangesError> {
        let low = size.min(LOW_RAM_LIMIT);
        let mut ranges = vec![(GuestAddress(0), low as usize)];
        if size > low {
            ranges.push((GuestAddress(HIGH_RAM_START), (size - low) as usize));
        }
        let mapping = GuestMemoryMmap::from_ranges(&ranges)?;
        mapping.iter().for_each(|region| prefer_huge_pages(region.as_ptr(), region.len() as usize));
        let bases = [0, 1].map(|index| {
            mapping.iter().nth(index).map_or(0, |region| region.as_ptr().expose_provenance())
        });
        Ok(Self { mapping, size, bases })
    }

    /// Total bytes of RAM.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// The mapping, for loaders and devices.
    pub fn mapping(&self) -> &GuestMemoryMmap {
        &self.mapping
    }

    /// Start and length of each stretch of RAM, in ascending order.
    pub fn ranges(&self) -> impl Iterator<Item = (GuestAddress, u64)> + '_ {
        self.mapping.iter().map(|region| (region.start_addr(), region.len()))
    }
}
