//! The x86-64 architecture as both engines see it.

pub mod bits;
pub mod cpuid;
pub mod exception;
pub mod features;
pub mod hypercall;
pub mod limits;
pub mod memory_type;
pub mod missing;
pub mod msr;
pub mod paging;
pub mod segment;
pub mod state;
pub mod x87;
pub mod xsave;

/// A guest-virtual address, after segmentation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Linear(pub u64);

impl Linear {
    /// Whether bits 63:47 are all alike.
    pub fn is_canonical(self) -> bool {
        (self.0 << 16) as i64 >> 16 == self.0 as i64
    }

    #[must_use]
    pub fn plus(self, bytes: u64) -> Self {
        Self(self.0.wrapping_add(bytes))
    }

    pub fn page_offset(self) -> u64 {
        self.0 % crate::memory::PAGE_SIZE
    }
}
