//! Direct boot: what firmware and a boot loader would leave in RAM and in the boot vCPU.

mod acpi;
mod advice;
mod compression;
mod entry;
mod error;
mod foreign;
mod image;
mod kernel;
mod linux;
mod map;
mod multiboot;
mod pvh;
#[cfg(any(test, fuzzing))]
pub mod samples;
#[cfg(test)]
mod tests;

pub use advice::{AdvisedMemory, decompressed_size, unpacked_size};
pub use compression::Compression;
use error::Cause;
pub use error::Error;
pub use kernel::Kernel;
use kernel::Protocol;

use crate::memory::Ram;
use crate::x86::state::CpuState;

/// What to boot.
pub struct BootSpec<'a> {
    pub kernel: &'a Kernel,
    /// Linux's initrd, or the one module of a Multiboot or PVH kernel.
    pub initrd: Option<&'a [u8]>,
    pub command_line: &'a str,
    pub cpus: usize,
    pub virtio_devices: usize,
}

/// Fills `ram`, which must be all zeros, and gives the state in which the boot vCPU starts.
pub fn load(ram: &Ram, spec: &BootSpec) -> Result<CpuState, Error> {
    let state = match &spec.kernel.protocol {
        Protocol::Linux(linux) => linux.load(ram, spec),
        Protocol::Multiboot(image) => multiboot::load(image, ram, spec),
        Protocol::Pvh(image) => pvh::load(image, ram, spec),
    };
    state.map_err(|cause: Cause| Error::new(&spec.kernel.path, cause))
}
