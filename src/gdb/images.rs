//! The files behind a program's pages.
//!
//! Linux maps a page when it is first touched, so gdb asks for much that no page table has yet.
//! The guest's files are the host's, and say what those pages will hold.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::File;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use object::{Object, ObjectSection, ObjectSegment, ReadCache};

use super::process::{Process, Words};
use crate::memory::PAGE_SIZE;

const DT_DEBUG: u64 = 21;
/// The guest's list of libraries may be a ring.
const MOST_LIBRARIES: usize = 1024;

struct Segment {
    addresses: Range<u64>,
    offset: u64,
    /// The rest is zeros.
    bytes_in_file: u64,
}

struct Image {
    file: File,
    segments: Vec<Segment>,
    entry: u64,
    dynamic: Range<u64>,
    interpreter: Option<PathBuf>,
}

impl Image {
    fn open(path: &Path) -> Option<Self> {
        // Opening a FIFO would wait for a writer.
        let cache = ReadCache::new(path.is_file().then(|| File::open(path).ok())??);
        let elf = object::File::parse(&cache).ok()?;
        let span = |start: u64, size| start..start.saturating_add(size);
        let segments = elf.segments().map(|segment| {
            let (offset, bytes_in_file) = segment.file_range();
            Segment { addresses: span(segment.address(), segment.size()), offset, bytes_in_file }
        });
        let (segments, entry) = (segments.collect(), elf.entry());
        let dynamic = elf.section_by_name(".dynamic");
        let dynamic = dynamic.map_or(0..0, |section| span(section.address(), section.size()));
        let interpreter = elf.section_by_name(".interp").and_then(|section| section.data().ok());
        let interpreter = interpreter.and_then(|name| name.strip_suffix(b"\0")).map(path_of);
        Some(Self { file: cache.into_inner(), segments, entry, dynamic, interpreter })
    }

    /// Fills `data`, which lies within a page, from an address as the linker gave it.
    fn read(&self, address: u64, data: &mut [u8]) -> Option<()> {
        let page = address - address % PAGE_SIZE;
        let segment = self.segments.iter().find(|Segment { addresses, .. }| {
            addresses.start < page.saturating_add(PAGE_SIZE) && page < addresses.end
        })?;
        let within = address.wrapping_sub(segment.addresses.start);
        let in_file =
            (segment.bytes_in_file.wrapping_sub(within) as i64).clamp(0, data.len() as i64);
        data.fill(0);
        let offset = segment.offset.wrapping_add(within);
        self.file.read_exact_at(&mut data[..in_file as usize], offset).ok()
    }
}

fn path_of(name: &[u8]) -> PathBuf {
    OsStr::from_bytes(name).into()
}

/// The ELF files that have been looked at.
#[derive(Default)]
pub struct Images(HashMap<PathBuf, Option<Image>>);

impl Images {
    fn get(&mut self, path: &Path) -> Option<&Image> {
        self.0.entry(path.into()).or_insert_with(|| Image::open(path)).as_ref()
    }

    /// Fills `data`, which lies within a page, from the file that `process` has at `address`.
    pub fn read(
        &mut self,
        process: &Process,
        memory: &Words,
        address: u64,
        data: &mut [u8],
    ) -> bool {
        self.loaded(process, memory).unwrap_or_default().iter().any(|(path, bias)| {
            self.get(path).and_then(|image| image.read(address.wrapping_sub(*bias), data)).is_some()
        })
    }

    /// The program, its loader and its libraries, each with what was added to its addresses.
    fn loaded(&mut self, process: &Process, memory: &Words) -> Option<Vec<(PathBuf, u64)>> {
        let program = self.get(&process.path)?;
        let bias = process.auxiliary(libc::AT_ENTRY)?.wrapping_sub(program.entry);
        let mut loaded = vec![(process.path.clone(), bias)];
        loaded.extend(program.interpreter.clone().zip(process.auxiliary(libc::AT_BASE)));

        // DT_DEBUG leads to the loader's `r_debug`, and that to its list of `link_map`s.
        let tags = program.dynamic.clone().step_by(2 * memory.size).map(|at| at.wrapping_add(bias));
        let mut entries = tags.map_while(|at| memory.word(at, 0).zip(memory.word(at, 1)));
        let first =
            entries.find(|&(tag, _)| tag == DT_DEBUG).and_then(|(_, at)| memory.word(at, 1));
        let links = std::iter::successors(first, |&link| memory.word(link, 3));
        loaded.extend(links.take(MOST_LIBRARIES).filter_map(|link| {
            Some((path_of(&memory.string(memory.word(link, 1)?)?), memory.word(link, 0)?))
        }));
        Some(loaded)
    }
}
