//! Reads a trace as a stream, trusting none of it.

use std::ffi::OsString;
use std::io::{self, Read};
use std::os::unix::ffi::OsStringExt;

use xxhash_rust::xxh3::Xxh3Default;

use super::format::{
    Area, Conflict, Definition, File, Frame, Image, LONGEST_TEXT, MAGIC, Outcome, Page, Region,
    VERSION, tag,
};
use crate::asf::Cause;
use crate::memory::PAGE_SIZE;
use crate::vm::MAX_CPUS;

/// No run gets this far, and JavaScript's numbers are exact up to here.
const END_OF_TIME: u64 = 1 << 53;

#[derive(Debug, thiserror::Error)]
pub enum ReadError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("it is not a trace; make one with `asfvm run --trace FILE PROGRAM`")]
    Foreign,
    #[error("its format is version {0}, and this asfvm reads version {VERSION}; use a later one")]
    Version(u8),
    #[error("it is damaged at or before byte {0}; make the trace again")]
    Damaged(u64),
}

#[derive(Debug, PartialEq)]
pub enum Record {
    Definition(Definition),
    Region(Region),
}

/// Each record that it yields refers only to what it has yielded before.
pub struct Reader<R> {
    source: R,
    buffer: Vec<u8>,
    /// The part of `buffer` that is still to be read.
    next: usize,
    filled: usize,
    /// The length and the hash of all that came before `buffer`.
    passed: u64,
    checksum: Xxh3Default,
    time: u64,
    cpus: u64,
    images: u64,
    pages: u64,
    frames: u64,
    complete: bool,
}

type Result<T> = std::result::Result<T, ReadError>;

fn is_end(error: &ReadError) -> bool {
    matches!(error, ReadError::Io(error) if error.kind() == io::ErrorKind::UnexpectedEof)
}

impl<R: Read> Reader<R> {
    pub fn new(source: R) -> Result<Self> {
        let mut reader = Self {
            source,
            buffer: vec![0; 1 << 16],
            next: 0,
            filled: 0,
            passed: 0,
            checksum: Xxh3Default::new(),
            time: 0,
            cpus: 0,
            images: 0,
            pages: 0,
            frames: 0,
            complete: false,
        };
        match reader.header() {
            Err(error) if !is_end(&error) => Err(error),
            _ => Ok(reader),
        }
    }

    /// After the last record: whether the trace was closed, and not cut short.
    pub fn is_complete(&self) -> bool {
        self.complete
    }

    pub fn record(&mut self) -> Result<Option<Record>> {
        self.whole_record().or_else(|error| if is_end(&error) { Ok(None) } else { Err(error) })
    }

    fn header(&mut self) -> Result<()> {
        for &expected in MAGIC {
            if self.byte()? != expected {
                return Err(ReadError::Foreign);
            }
        }
        match self.byte()? {
            VERSION => Ok(()),
            other => Err(ReadError::Version(other)),
        }
    }

    #[cold]
    fn refill(&mut self) -> Result<()> {
        self.checksum.update(&self.buffer[..self.filled]);
        self.passed += self.filled as u64;
        (self.next, self.filled) = (0, 0);
        self.filled = self.source.read(&mut self.buffer)?;
        if self.filled == 0 {
            Err(ReadError::Io(io::ErrorKind::UnexpectedEof.into()))
        } else {
            Ok(())
        }
    }

    #[inline]
    fn byte(&mut self) -> Result<u8> {
        if self.next == self.filled {
            self.refill()?;
        }
        self.next += 1;
        Ok(self.buffer[self.next - 1])
    }

    fn damaged(&self) -> ReadError {
        ReadError::Damaged(self.passed + self.next as u64)
    }

    #[inline]
    fn number(&mut self) -> Result<u64> {
        let mut number = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.byte()?;
            number |= u64::from(byte & 0x7F) << shift;
            if byte < 0x80 {
                return Ok(number);
            }
        }
        Err(self.damaged())
    }

    #[inline]
    fn below<T: TryFrom<u64>>(&mut self, limit: u64) -> Result<T> {
        let number = self.number()?;
        T::try_from(number).ok().filter(|_| number < limit).ok_or_else(|| self.damaged())
    }

    fn flag(&mut self) -> Result<bool> {
        Ok(self.below::<u8>(2)? == 1)
    }

    fn optional(&mut self, count: u64) -> Result<Option<u32>> {
        Ok(self.below::<u32>(count + 1)?.checked_sub(1))
    }

    fn text(&mut self) -> Result<Vec<u8>> {
        (0..self.below::<usize>(LONGEST_TEXT as u64 + 1)?).map(|_| self.byte()).collect()
    }

    fn whole_record(&mut self) -> Result<Option<Record>> {
        let definition = match self.byte()? {
            tag @ tag::COMMIT..=tag::SPURIOUS => {
                return Ok(Some(Record::Region(self.region(tag)?)));
            }
            tag::END => return self.end().map(|()| None),
            tag::BOOT => {
                self.cpus = self.below(MAX_CPUS as u64 + 1)?;
                (self.images, self.pages, self.frames) = (0, 0, 0);
                let model = String::from_utf8_lossy(&self.text()?).into();
                Definition::Boot { cpus: self.cpus as usize, model }
            }
            tag::FILE => Definition::File(File {
                is_kernel: self.flag()?,
                size: self.number()?,
                head: self.number()?,
                hash: self.number()?,
                path: OsString::from_vec(self.text()?).into(),
            }),
            tag::BUILD_ID => Definition::BuildId { address: self.number()?, id: self.text()? },
            tag::IMAGE => {
                self.images += 1;
                Definition::Image(Image { address: self.number()?, head: self.number()? })
            }
            tag::BYTES => Definition::Bytes(self.text()?),
            tag::PAGE => {
                self.pages += 1;
                let (address, hash) = (self.number()? & !(PAGE_SIZE - 1), self.number()?);
                Definition::Page(Page { address, hash, image: self.optional(self.images)? })
            }
            tag::FRAME => {
                let (page, offset) = (self.below(self.pages)?, self.below(PAGE_SIZE)?);
                let callee = self.optional(self.frames)?;
                self.frames += 1;
                Definition::Frame(Frame { page, offset, callee })
            }
            _ => return Err(self.damaged()),
        };
        Ok(Some(Record::Definition(definition)))
    }

    fn end(&mut self) -> Result<()> {
        let mut expected = self.checksum.clone();
        expected.update(&self.buffer[..self.next]);
        for expected in expected.digest().to_le_bytes() {
            if self.byte()? != expected {
                return Err(self.damaged());
            }
        }
        self.complete = true;
        self.byte().and_then(|_| Err(self.damaged()))
    }

    #[inline]
    fn region(&mut self, tag: u8) -> Result<Region> {
        let (cpu, stack) = (self.below(self.cpus)?, self.below(self.frames)?);
        self.time = self.time.wrapping_add(self.number()?);
        if self.time >= END_OF_TIME {
            return Err(self.damaged());
        }
        Ok(Region {
            cpu,
            stack,
            began: self.time - self.below::<u64>(self.time + 1)?,
            ended: self.time,
            instructions: self.below(END_OF_TIME)?,
            lines_read: self.below(u64::MAX)?,
            lines_written: self.below(u64::MAX)?,
            outcome: match tag {
                tag::COMMIT => Outcome::Committed,
                tag::CONTENTION => Outcome::Lost(self.conflict()?),
                _ => {
                    let at = self.below(self.frames)?;
                    let cause = match tag {
                        tag::ABORT => Cause::Abort(self.below(u64::MAX)?),
                        tag::FAR => Cause::Far,
                        tag::DISALLOWED => Cause::Disallowed,
                        tag::CAPACITY => Cause::Capacity,
                        tag::SPURIOUS => Cause::Spurious,
                        _ => Cause::Contention,
                    };
                    Outcome::Aborted(cause, at)
                }
            },
        })
    }

    fn conflict(&mut self) -> Result<Conflict> {
        Ok(Conflict {
            line: self.number()?,
            area: match self.below::<u32>(self.images + 2)? {
                0 => Area::Other,
                1 => Area::Stack,
                image => Area::Image(image - 2),
            },
            victim_bytes: self.number()?,
            winner_bytes: self.number()?,
            winner_wrote: self.flag()?,
            winner: match self.optional(self.cpus)? {
                Some(cpu) => Some((cpu as u8, self.below(self.frames)?)),
                None => None,
            },
        })
    }
}
