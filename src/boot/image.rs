//! A kernel file as the pieces that go into RAM, and how an ELF file describes them.

use std::ops::Range;

use object::LittleEndian as LE;
use object::elf::{self, FileHeader32, FileHeader64};
use object::read::elf::{FileHeader, ProgramHeader};

use super::{Cause, map};
use crate::memory::Ram;

/// Where Linux's text is mapped: `__START_KERNEL_map`.
const LINUX_TEXT: u64 = 0xFFFF_FFFF_8000_0000;
/// `XEN_ELFNOTE_PHYS32_ENTRY`.
const PVH_ENTRY_NOTE: elf::NoteType = elf::NoteType(18);

#[derive(Clone, Debug)]
pub struct Segment {
    /// Physical addresses. Those beyond the bytes from the file hold zeros.
    memory: Range<u64>,
    file: Range<usize>,
}

impl Segment {
    /// Takes `length` bytes at `offset` of `file` to a stretch of `size` bytes at `address`.
    pub fn new(
        file: &[u8],
        offset: u64,
        length: u64,
        address: u64,
        size: u64,
    ) -> Result<Self, Cause> {
        Cause::unless_truncated(file, offset.saturating_add(length))?;
        let memory = address..address.saturating_add(size.max(length));
        map::check_free(&memory)?;
        Ok(Self { memory, file: offset as usize..(offset + length) as usize })
    }
}

/// A kernel whose segments lie within its file and where RAM can be.
pub struct Image {
    pub file: Vec<u8>,
    segments: Vec<Segment>,
    /// A physical address.
    pub entry: u64,
}

impl Image {
    pub fn new(file: Vec<u8>, segments: Vec<Segment>, entry: u64) -> Result<Self, Cause> {
        if !segments.iter().any(|segment| segment.memory.contains(&entry)) {
            return Err(Cause::damaged(format!(
                "nothing is loaded at its entry point, {entry:#x}"
            )));
        }
        Ok(Self { file, segments, entry })
    }

    /// The first address above the kernel.
    pub fn end(&self) -> u64 {
        self.segments.iter().map(|segment| segment.memory.end).max().unwrap_or(0)
    }

    pub fn copy_to(&self, ram: &Ram) {
        for segment in &self.segments {
            map::write(ram, segment.memory.start, &self.file[segment.file.clone()]);
        }
    }
}

/// A loadable segment as a program header gives it.
struct Load {
    offset: u64,
    length: u64,
    size: u64,
    physical: u64,
    linked: u64,
}

/// What the headers of an x86 ELF file say.
#[derive(Default)]
pub struct Elf {
    pub is_64_bit: bool,
    /// It has one of the marks of a user program.
    pub is_program: bool,
    pub pvh_entry: Option<u64>,
    has_linux_note: bool,
    entry: u64,
    loads: Vec<Load>,
}

impl Elf {
    /// `None` if the file is not ELF at all.
    pub fn parse(file: &[u8]) -> Result<Option<Self>, Cause> {
        if !file.starts_with(&elf::ELFMAG) {
            return Ok(None);
        }
        Cause::unless_truncated(file, size_of::<FileHeader64<LE>>() as u64)?;
        // The class and the byte order.
        match file[4..6] {
            [1, 1] => Self::parse_as::<FileHeader32<LE>>(file).map(Some),
            [_, 2] => Err(Cause::Architecture("a big-endian CPU")),
            _ => Self::parse_as::<FileHeader64<LE>>(file).map(Some),
        }
    }

    fn parse_as<H: FileHeader<Endian = LE>>(file: &[u8]) -> Result<Self, Cause> {
        let header = H::parse(file).map_err(Cause::damaged)?;
        match header.e_machine(LE) {
            elf::EM_X86_64 | elf::EM_386 => {}
            elf::EM_AARCH64 | elf::EM_ARM => return Err(Cause::Architecture("Arm")),
            elf::EM_RISCV => return Err(Cause::Architecture("RISC-V")),
            elf::EM_PPC64 | elf::EM_PPC => return Err(Cause::Architecture("PowerPC")),
            _ => return Err(Cause::Architecture("another architecture")),
        }
        if header.e_type(LE) == elf::ET_REL {
            return Err(Cause::NotAKernel("an object file or a kernel module"));
        }
        let mut found = Self {
            is_64_bit: header.is_type_64(),
            is_program: header.e_type(LE) == elf::ET_DYN,
            entry: header.e_entry(LE).into(),
            ..Self::default()
        };
        let table = u64::from(header.e_phnum(LE)) * u64::from(header.e_phentsize(LE));
        Cause::unless_truncated(file, table.saturating_add(header.e_phoff(LE).into()))?;
        for segment in header.program_headers(LE, file).map_err(Cause::damaged)? {
            found.add(segment, file)?;
        }
        Ok(found)
    }

    fn add(&mut self, segment: &impl ProgramHeader<Endian = LE>, file: &[u8]) -> Result<(), Cause> {
        let (offset, length) = segment.file_range(LE);
        if length != 0 {
            Cause::unless_truncated(file, offset.saturating_add(length))?;
        }
        let [size, physical, linked] =
            [segment.p_memsz(LE), segment.p_paddr(LE), segment.p_vaddr(LE)].map(Into::into);
        if segment.p_type(LE) == elf::PT_LOAD && (size, length) != (0, 0) {
            let offset = if length == 0 { 0 } else { offset };
            self.loads.push(Load { offset, length, size, physical, linked });
        }
        self.is_program |= segment.p_type(LE) == elf::PT_INTERP;
        // A kernel whose notes are malformed may not need them.
        for note in segment.notes(LE, file).into_iter().flatten().flatten().map_while(Result::ok) {
            match (note.name(), note.n_type(LE)) {
                (b"Xen", PVH_ENTRY_NOTE) => {
                    let address = note.desc().first_chunk();
                    self.pvh_entry = address.map(|&bytes| u32::from_le_bytes(bytes).into());
                }
                (b"GNU", elf::NT_GNU_ABI_TAG) => self.is_program = true,
                (b"Linux", _) => self.has_linux_note = true,
                _ => {}
            }
        }
        Ok(())
    }

    pub fn is_linux(&self, file: &[u8]) -> bool {
        const BANNER: &[u8] = b"Linux version ";
        let linked_like_linux = self.loads.iter().any(|load| load.linked >= LINUX_TEXT);
        // Only kernels since 4.19 are sure to have the note.
        self.has_linux_note
            || (linked_like_linux && file.windows(BANNER.len()).any(|text| text == BANNER))
    }

    /// The header's entry point. Kernels differ in whether they give it as a physical address.
    pub fn entry(&self) -> u64 {
        let offset =
            |start: u64, load: &Load| self.entry.checked_sub(start).filter(|&n| n < load.size);
        if self.loads.iter().any(|load| offset(load.physical, load).is_some()) {
            return self.entry;
        }
        let translate = |load: &Load| load.physical.checked_add(offset(load.linked, load)?);
        self.loads.iter().find_map(translate).unwrap_or(self.entry)
    }

    pub fn image(&self, file: Vec<u8>, entry: u64) -> Result<Image, Cause> {
        let segment =
            |load: &Load| Segment::new(&file, load.offset, load.length, load.physical, load.size);
        let segments = self.loads.iter().map(segment).collect::<Result<_, _>>()?;
        Image::new(file, segments, entry)
    }
}
