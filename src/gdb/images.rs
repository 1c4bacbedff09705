//! The files behind a program's pages.
//!
//! Linux maps a page when it is first touched, so gdb asks for much that no page table has yet.
//! The guest's files are the host's, and say what those pages will hold.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::process::{Process, Words};
use crate::linux;
use crate::memory::PAGE_SIZE;
use crate::symbols::Elf;

const DT_DEBUG: u64 = 21;
/// The guest's list of libraries may be a ring.
const MOST_LIBRARIES: usize = 1024;

struct Image {
    file: File,
    elf: Elf,
    interpreter: Option<PathBuf>,
}

impl Image {
    fn open(path: &Path) -> Option<Self> {
        let interpreter = linux::elf::Elf::read(path).and_then(|needs| needs.interpreter);
        Some(Self { file: Elf::check(path).ok()?, elf: Elf::open(path).ok()?, interpreter })
    }

    /// Fills `data`, which lies within a page, from an address as the linker gave it.
    fn read(&self, address: u64, data: &mut [u8]) -> Option<()> {
        let page = address - address % PAGE_SIZE;
        let segment = self.elf.segments.iter().find(|segment| {
            segment.address < page.saturating_add(PAGE_SIZE)
                && page < segment.address.saturating_add(segment.size)
        })?;
        let within = address.wrapping_sub(segment.address);
        // The rest is zeros.
        let in_file = (segment.file_size.wrapping_sub(within) as i64).clamp(0, data.len() as i64);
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
        let bias = process.auxiliary(libc::AT_ENTRY)?.wrapping_sub(program.elf.entry);
        let mut loaded = vec![(process.path.clone(), bias)];
        loaded.extend(program.interpreter.clone().zip(process.auxiliary(libc::AT_BASE)));

        // DT_DEBUG leads to the loader's `r_debug`, and that to its list of `link_map`s.
        let tags =
            program.elf.dynamic.clone().step_by(2 * memory.size).map(|at| at.wrapping_add(bias));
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
