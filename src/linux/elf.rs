//! What an ELF file needs in order to be loaded.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use object::elf::{self, FileHeader32, FileHeader64};
use object::read::elf::{Dyn, FileHeader, ProgramHeader};
use object::{LittleEndian as LE, ReadCache, StringTable};

/// An x86 program or library.
#[derive(Default)]
pub struct Elf {
    pub is_64_bit: bool,
    pub interpreter: Option<PathBuf>,
    pub needed: Vec<OsString>,
    pub soname: Option<OsString>,
    pub rpath: Option<OsString>,
    pub runpath: Option<OsString>,
}

impl Elf {
    /// Returns `None` for anything but a sound x86 program or library.
    pub fn read(path: &Path) -> Option<Self> {
        // Opening a FIFO would wait for a writer.
        let file = ReadCache::new(path.is_file().then(|| File::open(path).ok())??);
        Self::parse::<FileHeader64<LE>>(&file, elf::EM_X86_64)
            .or_else(|| Self::parse::<FileHeader32<LE>>(&file, elf::EM_386))
    }

    /// Uses segments only, like the loader: a program need have no section headers.
    fn parse<H: FileHeader<Endian = LE>>(
        file: &ReadCache<File>,
        machine: elf::Machine,
    ) -> Option<Self> {
        let header = H::parse(file).ok()?;
        if header.e_machine(LE) != machine
            || ![elf::ET_EXEC, elf::ET_DYN].contains(&header.e_type(LE))
        {
            return None;
        }
        let mut found = Self { is_64_bit: header.is_type_64(), ..Self::default() };
        let segments = header.program_headers(LE, file).ok()?;
        let mut entries: &[H::Dyn] = &[];
        for segment in segments {
            let (offset, size) = segment.file_range(LE);
            if size > 0 && offset.checked_add(size)? > object::ReadRef::len(file).ok()? {
                return None;
            }
            if let Some(path) = segment.interpreter(LE, file).ok()? {
                found.interpreter = Some(OsStr::from_bytes(path).into());
            }
            entries = segment.dynamic(LE, file).ok()?.unwrap_or(entries);
        }

        let entries = || entries.iter().take_while(|entry| entry.tag(LE) != elf::DT_NULL);
        let value = |tag| entries().find(|entry| entry.tag(LE) == tag).map(|entry| entry.val(LE));
        let Some((address, size)) = value(elf::DT_STRTAB).zip(value(elf::DT_STRSZ)) else {
            return Some(found);
        };
        let start = segments.iter().filter(|segment| segment.p_type(LE) == elf::PT_LOAD).find_map(
            |segment| {
                let (offset, length) = segment.file_range(LE);
                let within = address.checked_sub(segment.p_vaddr(LE).into())?;
                (within < length).then(|| offset + within)
            },
        )?;
        let strings = StringTable::lazy(file, start, start.checked_add(size)?);
        for entry in entries() {
            let string = || Some(OsStr::from_bytes(entry.string(LE, strings).ok()?).to_owned());
            match entry.tag(LE) {
                elf::DT_NEEDED => found.needed.push(string()?),
                elf::DT_SONAME => found.soname = string(),
                elf::DT_RPATH => found.rpath = string(),
                elf::DT_RUNPATH => found.runpath = string(),
                _ => {}
            }
        }
        Some(found)
    }
}
