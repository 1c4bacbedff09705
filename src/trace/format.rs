//! What a trace holds, and how it is written. docs/reference/formats.md describes the bytes.

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use crate::asf::Cause;

pub const MAGIC: &[u8] = b"ASFTRACE";
/// Rises with any change to the bytes. Later releases go on reading the earlier versions.
pub const VERSION: u8 = 1;
/// The most frames in a stack.
pub const DEPTH: usize = 8;
/// The most bytes in a path, a name, a build ID or a page.
pub const LONGEST_TEXT: usize = 4096;

pub mod tag {
    pub const END: u8 = 1;
    pub const BOOT: u8 = 2;
    pub const FILE: u8 = 3;
    pub const BUILD_ID: u8 = 4;
    pub const IMAGE: u8 = 5;
    pub const PAGE: u8 = 6;
    pub const FRAME: u8 = 7;
    pub const BYTES: u8 = 32;
    pub const COMMIT: u8 = 8;
    pub const CONTENTION: u8 = 9;
    pub const ABORT: u8 = 10;
    pub const FAR: u8 = 11;
    pub const DISALLOWED: u8 = 12;
    pub const CAPACITY: u8 = 13;
    pub const INJECTED_CONTENTION: u8 = 14;
    pub const SPURIOUS: u8 = 15;
}

/// Anything but a region. Images, pages and frames are each numbered from 0 in each boot.
#[derive(Clone, Debug, PartialEq)]
pub enum Definition {
    Boot {
        cpus: usize,
        model: String,
    },
    File(File),
    /// A build ID's note in Linux's part of the address space.
    BuildId {
        address: u64,
        id: Vec<u8>,
    },
    Image(Image),
    /// Those of the next page, where Linux may have a module.
    Bytes(Vec<u8>),
    Page(Page),
    Frame(Frame),
}

/// A host file that the guest has opened or booted, and so may run.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct File {
    pub path: PathBuf,
    pub is_kernel: bool,
    pub size: u64,
    /// The hashes of its first page and of all of it.
    pub head: u64,
    pub hash: u64,
}

/// An ELF header in an address space, with the hash of its page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Image {
    pub address: u64,
    pub head: u64,
}

/// A page of code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Page {
    pub address: u64,
    pub hash: u64,
    pub image: Option<u32>,
}

/// An instruction, or the last byte of a call. A stack goes by the number of its outermost frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame {
    pub page: u32,
    pub offset: u16,
    pub callee: Option<u32>,
}

/// An outermost region that has ended. Times are counts of the whole machine's instructions.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Region {
    pub cpu: u8,
    /// The stack at its SPECULATE.
    pub stack: u32,
    pub began: u64,
    pub ended: u64,
    pub instructions: u64,
    pub lines_read: u16,
    pub lines_written: u16,
    pub outcome: Outcome,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outcome {
    Committed,
    Lost(Conflict),
    /// With no winner, and with the stack at which the abort struck.
    Aborted(Cause, u32),
}

/// Masks have a bit for each byte of the line.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Conflict {
    /// The victim's linear address of the line.
    pub line: u64,
    pub area: Area,
    pub victim_bytes: u64,
    pub winner_bytes: u64,
    pub winner_wrote: bool,
    /// A vCPU and its stack, or `None` for a device.
    pub winner: Option<(u8, u32)>,
}

impl Conflict {
    /// Whether both used one byte, and not just one line.
    pub fn is_true_sharing(&self) -> bool {
        self.victim_bytes & self.winner_bytes != 0
    }

    /// Where in the line the victim's bytes and the winner's begin, or those that they share.
    pub fn offsets(&self) -> (u64, u64) {
        let shared = self.victim_bytes & self.winner_bytes;
        let first =
            |own: u64| (if shared == 0 { own } else { shared }.trailing_zeros() % 64).into();
        (first(self.victim_bytes), first(self.winner_bytes))
    }
}

/// What a line is a part of, as far as the page tables tell.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Area {
    Other,
    Stack,
    Image(u32),
}

/// Records on their way to the file.
#[derive(Default)]
pub struct Encoder {
    pub bytes: Vec<u8>,
    /// When the last region ended.
    pub time: u64,
}

fn optional(number: Option<u32>) -> u64 {
    number.map_or(0, |number| u64::from(number) + 1)
}

impl Encoder {
    /// Unsigned LEB128.
    #[inline(always)]
    fn numbers<const N: usize>(&mut self, numbers: [u64; N]) {
        if numbers.iter().fold(0, |all, number| all | number) < 0x80 {
            // One store, where separate bytes would stall the copy that reads them.
            let packed = numbers.iter().rev().fold(0, |packed, number| packed << 8 | number);
            return self.bytes.extend_from_slice(&packed.to_le_bytes()[..N]);
        }
        for mut number in numbers {
            while number >= 0x80 {
                self.bytes.push(number as u8 | 0x80);
                number >>= 7;
            }
            self.bytes.push(number as u8);
        }
    }

    fn text(&mut self, text: &[u8]) {
        let text = &text[..text.len().min(LONGEST_TEXT)];
        self.numbers([text.len() as u64]);
        self.bytes.extend(text);
    }

    pub fn define(&mut self, definition: &Definition) {
        match *definition {
            Definition::Boot { cpus, ref model } => {
                self.numbers([tag::BOOT.into(), cpus as u64]);
                self.text(model.as_bytes());
            }
            Definition::File(File { ref path, is_kernel, size, head, hash }) => {
                self.numbers([tag::FILE.into(), is_kernel.into(), size, head, hash]);
                self.text(path.as_os_str().as_bytes());
            }
            Definition::BuildId { address, ref id } => {
                self.numbers([tag::BUILD_ID.into(), address]);
                self.text(id);
            }
            Definition::Image(Image { address, head }) => {
                self.numbers([tag::IMAGE.into(), address, head])
            }
            Definition::Bytes(ref bytes) => {
                self.numbers([tag::BYTES.into()]);
                self.text(bytes);
            }
            Definition::Page(Page { address, hash, image }) => {
                self.numbers([tag::PAGE.into(), address, hash, optional(image)])
            }
            Definition::Frame(Frame { page, offset, callee }) => {
                self.numbers([tag::FRAME.into(), page.into(), offset.into(), optional(callee)])
            }
        }
    }

    #[inline]
    pub fn region(&mut self, region: &Region) {
        let tag = match region.outcome {
            Outcome::Committed => tag::COMMIT,
            Outcome::Lost(_) => tag::CONTENTION,
            Outcome::Aborted(Cause::Abort(_), _) => tag::ABORT,
            Outcome::Aborted(Cause::Far, _) => tag::FAR,
            Outcome::Aborted(Cause::Disallowed, _) => tag::DISALLOWED,
            Outcome::Aborted(Cause::Capacity, _) => tag::CAPACITY,
            Outcome::Aborted(Cause::Contention, _) => tag::INJECTED_CONTENTION,
            Outcome::Aborted(Cause::Spurious, _) => tag::SPURIOUS,
        };
        let last = std::mem::replace(&mut self.time, region.ended);
        self.numbers([
            tag.into(),
            region.cpu.into(),
            region.stack.into(),
            region.ended.wrapping_sub(last),
            region.ended.saturating_sub(region.began),
            region.instructions,
            region.lines_read.into(),
            region.lines_written.into(),
        ]);
        match region.outcome {
            Outcome::Committed => {}
            Outcome::Lost(conflict) => self.conflict(&conflict),
            Outcome::Aborted(Cause::Abort(code), at) => self.numbers([at.into(), code.into()]),
            Outcome::Aborted(_, at) => self.numbers([at.into()]),
        }
    }

    fn conflict(&mut self, conflict: &Conflict) {
        let Conflict { line, area, victim_bytes, winner_bytes, winner_wrote, winner } = *conflict;
        let area = match area {
            Area::Other => 0,
            Area::Stack => 1,
            Area::Image(image) => 2 + u64::from(image),
        };
        self.numbers([line, area, victim_bytes, winner_bytes, winner_wrote.into()]);
        match winner {
            Some((cpu, stack)) => self.numbers([u64::from(cpu) + 1, stack.into()]),
            None => self.numbers([0]),
        }
    }
}
