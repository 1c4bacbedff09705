//! Why a kernel cannot be booted, and what to do about it.

use std::io;
use std::path::{Path, PathBuf};

use super::AdvisedMemory;

const MIB: u64 = 1 << 20;
const GIVE_A_KERNEL: &str =
    "give --kernel an x86-64 bzImage or vmlinux, or a Multiboot or PVH kernel";

/// A kernel file and what is wrong with booting it. The message is complete in itself.
#[derive(Debug, thiserror::Error)]
#[error("cannot boot {}: {cause}", path.display())]
pub struct Error {
    path: PathBuf,
    cause: Cause,
}

impl Error {
    pub(super) fn new(path: &Path, cause: Cause) -> Self {
        Self { path: path.to_owned(), cause }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum Cause {
    #[error("there is no such file; check the path given to --kernel")]
    Missing,
    #[error("you may not read it; use a copy that you can read, or change its permissions")]
    Forbidden,
    #[error("reading it failed: {0}")]
    Unreadable(io::Error),
    #[error("it is {0}; {GIVE_A_KERNEL}")]
    NotAKernel(&'static str),
    #[error("it is built for {0}; {GIVE_A_KERNEL}")]
    Architecture(&'static str),
    #[error("it is an initrd, not a kernel; give it to --initrd, and the kernel to --kernel")]
    Initrd,
    #[error("it is a user program, not a kernel; run it with `asfvm run`")]
    Program,
    #[error(
        "it is an ELF file with neither a Multiboot 1 header in its first 8 KiB nor a PVH note; \
         link one of them in, or if it is a user program, run it with `asfvm run`"
    )]
    NoBootHeader,
    #[error("it is truncated, with {size} of at least {needed} bytes; copy or build it again")]
    Truncated { size: u64, needed: u64 },
    #[error("it is damaged ({0}); copy or build it again")]
    Damaged(String),
    #[error("it is, or unpacks to, more than the limit of {} MiB; {GIVE_A_KERNEL}", .0 / MIB)]
    TooLarge(u64),
    #[error("its Multiboot header requires the unknown flags {0:#x}; clear them")]
    MultibootFlags(u32),
    #[error("it loads at {0:#x}, where there is no free RAM; link it between 1 MiB and 3 GiB")]
    LoadAddress(u64),
    #[error(
        "loading it{} takes {} MiB of memory, and the guest has {} MiB; it needs room to run \
         too, so pass --memory {advised}",
        if *.initrd { " with its initrd" } else { "" }, needed.div_ceil(MIB), size / MIB
    )]
    Memory { needed: u64, size: u64, initrd: bool, advised: AdvisedMemory },
    #[error(
        "the initrd has {} MiB, and at most {} MiB fit beside this kernel; shrink it",
        size.div_ceil(MIB), limit / MIB
    )]
    InitrdTooLarge { size: u64, limit: u64 },
    #[error("the command line has {length} bytes, and it takes at most {limit}; shorten --append")]
    CommandLineTooLong { length: usize, limit: usize },
    #[error("the command line contains a NUL byte; remove it")]
    CommandLineNul,
}

impl Cause {
    pub fn damaged(detail: impl ToString) -> Self {
        Self::Damaged(detail.to_string())
    }

    /// Fails unless `file` has `needed` bytes.
    pub fn unless_truncated(file: &[u8], needed: u64) -> Result<(), Self> {
        let size = file.len() as u64;
        if size < needed { Err(Self::Truncated { size, needed }) } else { Ok(()) }
    }
}

impl From<io::Error> for Cause {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::NotFound | io::ErrorKind::NotADirectory => Self::Missing,
            io::ErrorKind::PermissionDenied => Self::Forbidden,
            _ => Self::Unreadable(error),
        }
    }
}
