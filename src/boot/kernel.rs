//! Reads a kernel file and finds out how it wants to be booted.

use std::fs;
use std::path::{Path, PathBuf};

use super::compression::{Compression, SIZE_LIMIT};
use super::image::{Elf, Image};
use super::linux::Linux;
use super::{AdvisedMemory, Cause, Error, foreign, multiboot};

/// Enough for a vmlinux with all its debugging information.
const FILE_LIMIT: u64 = 2 << 30;

pub(super) enum Protocol {
    Linux(Linux),
    Multiboot(Image),
    Pvh(Image),
}

/// A kernel, checked and unpacked.
pub struct Kernel {
    pub(super) path: PathBuf,
    pub(super) protocol: Protocol,
}

impl Kernel {
    pub fn open(path: &Path) -> Result<Self, Error> {
        match read(path).and_then(unpack).and_then(identify) {
            Ok(protocol) => Ok(Self { path: path.to_owned(), protocol }),
            Err(cause) => Err(Error::new(path, cause)),
        }
    }

    /// Whether this is Linux, whose command line and initrd have a known meaning.
    pub fn is_linux(&self) -> bool {
        matches!(self.protocol, Protocol::Linux(_))
    }

    /// Whether `file` is plainly no initrd for this kernel. A module of other kernels may be anything.
    pub fn rejects_as_initrd(&self, file: &[u8]) -> bool {
        self.is_linux()
            && !foreign::is_initrd(file)
            && (Linux::is_bzimage(file) || file.starts_with(&object::elf::ELFMAG))
    }

    /// Enough for `cpus` vCPUs and an initrd that unpacks to `files` bytes.
    pub fn advised_memory(&self, files: u64, cpus: usize) -> AdvisedMemory {
        let end = match &self.protocol {
            Protocol::Linux(linux) => linux.end,
            Protocol::Multiboot(image) | Protocol::Pvh(image) => image.end(),
        };
        AdvisedMemory::new(end, files, cpus)
    }

    /// The file, unpacked as far as the host can.
    pub fn bytes(&self) -> &[u8] {
        match &self.protocol {
            Protocol::Linux(linux) => &linux.file,
            Protocol::Multiboot(image) | Protocol::Pvh(image) => &image.file,
        }
    }
}

fn read(path: &Path) -> Result<Vec<u8>, Cause> {
    // Opening a pipe or a device could block, and reading one might never end.
    match fs::metadata(path)? {
        about if !about.is_file() => Err(Cause::NotAKernel("not a regular file")),
        about if about.len() > FILE_LIMIT => Err(Cause::TooLarge(FILE_LIMIT)),
        _ => Ok(fs::read(path)?),
    }
}

/// Undoes the compression of a whole file, such as `kernel.gz`.
fn unpack(file: Vec<u8>) -> Result<Vec<u8>, Cause> {
    match Compression::detect(&file) {
        None => Ok(file),
        Some(format) if foreign::is_initrd(&format.unpack_start(&file, 8)?) => Err(Cause::Initrd),
        Some(format) => format.unpack(&file, SIZE_LIMIT),
    }
}

pub(super) fn identify(file: Vec<u8>) -> Result<Protocol, Cause> {
    if foreign::is_initrd(&file) {
        // The start of a kernel inside the archive could pass for a header.
        return Err(Cause::Initrd);
    }
    if Linux::is_bzimage(&file) {
        return Linux::from_bzimage(file).map(Protocol::Linux);
    }
    match (multiboot::Header::find(&file)?, Elf::parse(&file)?) {
        (_, Some(elf)) if elf.is_linux(&file) => {
            Linux::from_vmlinux(&elf, file).map(Protocol::Linux)
        }
        (Some(header), elf) => header.image(file, elf).map(Protocol::Multiboot),
        (None, Some(elf)) => match elf.pvh_entry {
            Some(entry) => elf.image(file, entry).map(Protocol::Pvh),
            None if elf.is_program => Err(Cause::Program),
            None => Err(Cause::NoBootHeader),
        },
        (None, None) => Err(foreign::describe(&file)),
    }
}
