//! How much memory to advise a user whose guest has too little.

use std::fmt;

const MIB: u64 = 1 << 20;
/// For the kernel's own tables and a small program. Debian's kernels get by on half of it.
const ROOM_TO_RUN: u64 = 64 * MIB;
/// Linux takes about half of this for each vCPU.
const PER_CPU: u64 = 2 * MIB;
/// An initrd and its unpacked copy are in RAM together, and that copy may fill only half of it.
const PER_BYTE_OF_FILES: u64 = 3;
/// Somewhat more than distributions' initrds are compressed by.
const COMPRESSION: u64 = 5;
const STEP: u64 = 64 * MIB;

/// A size in which a guest can run, and not just be loaded. It displays as `--memory` takes it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct AdvisedMemory(pub u64);

impl AdvisedMemory {
    /// `files` is the size of the initrd when it is unpacked.
    pub(super) fn new(kernel_end: u64, files: u64, cpus: usize) -> Self {
        let size = kernel_end + files * PER_BYTE_OF_FILES + cpus as u64 * PER_CPU + ROOM_TO_RUN;
        Self(size.next_multiple_of(STEP))
    }
}

impl fmt::Display for AdvisedMemory {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}M", self.0 / MIB)
    }
}

/// A generous guess at what an initrd of `size` bytes unpacks to, if it is compressed.
pub fn decompressed_size(size: u64) -> u64 {
    size.min(u32::MAX.into()) * COMPRESSION
}

/// The same for any initrd. One that is not compressed ends with cpio's trailer and padding.
pub fn unpacked_size(initrd: &[u8]) -> u64 {
    let end = initrd.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
    let size = initrd.len() as u64;
    if initrd[..end].ends_with(b"TRAILER!!!") { size } else { decompressed_size(size) }
}
