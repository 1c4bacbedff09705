//! An ELF file's segments and symbol tables.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use object::elf::{self, FileHeader32, FileHeader64};
use object::read::elf::{ElfFile, FileHeader, ProgramHeader};
use object::{LittleEndian as LE, Object, ObjectSymbol, ReadCache, ReadRef, SymbolKind};

use super::demangle;
use super::relocatable::Layout;

/// How many symbols may lie inside another.
const MOST_LABELS: usize = 32;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot read {}: {source}", path.display())]
    Read { path: PathBuf, source: io::Error },
    #[error("{} is not an ELF file", .0.display())]
    NotElf(PathBuf),
}

/// A function, a variable or a label.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Symbol {
    /// As the file spells it.
    pub name: String,
    /// As linked: a position-independent file's load address must be added.
    pub address: u64,
    /// 0 if the file does not say.
    pub size: u64,
    pub is_data: bool,
}

/// A part of the file that is loaded.
#[derive(Clone, Copy, Debug)]
pub struct Segment {
    pub address: u64,
    pub size: u64,
    pub offset: u64,
    pub file_size: u64,
    pub is_code: bool,
}

/// A program, a library or a kernel, for 32 or 64 bits.
pub struct Elf {
    /// Whether it can be loaded anywhere, as a PIE program or a shared library can.
    pub is_pie: bool,
    /// Whether it is a vmlinux, or an object file such as one of Linux's modules.
    pub is_linux: bool,
    pub is_module: bool,
    pub entry: u64,
    pub segments: Vec<Segment>,
    /// The addresses of the table for the dynamic linker, if there is one.
    pub dynamic: Range<u64>,
    /// Empty if the linker gave it none.
    pub build_id: Vec<u8>,
    /// In order of address.
    symbols: Vec<Symbol>,
}

impl Elf {
    pub fn open(path: &Path) -> Result<Self, Error> {
        Self::read(&ReadCache::new(Self::check(path)?)).ok_or_else(|| Error::NotElf(path.into()))
    }

    /// Opens a file that begins as ELF files do.
    pub fn check(path: &Path) -> Result<File, Error> {
        let unreadable = |source| Error::Read { path: path.into(), source };
        // Opening a FIFO would wait for a writer.
        let is_file = path.metadata().map_err(unreadable)?.is_file();
        let file = is_file.then(|| File::open(path)).transpose().map_err(unreadable)?;
        let mut magic = [0; 4];
        file.filter(|file| file.read_exact_at(&mut magic, 0).is_ok() && magic == elf::ELFMAG)
            .ok_or_else(|| Error::NotElf(path.into()))
    }

    pub(super) fn read<'a>(data: impl ReadRef<'a>) -> Option<Self> {
        Self::parse::<FileHeader64<LE>>(data).or_else(|| Self::parse::<FileHeader32<LE>>(data))
    }

    fn parse<'a, H: FileHeader<Endian = LE>>(data: impl ReadRef<'a>) -> Option<Self> {
        let file = ElfFile::<H, _>::parse(data).ok()?;
        let (layout, kind) = (Layout::of(&file), file.elf_header().e_type(LE));
        let loaded = file.elf_program_headers().iter().filter(|s| s.p_type(LE) == elf::PT_LOAD);
        let segments = loaded.map(|segment| Segment {
            address: segment.p_vaddr(LE).into(),
            size: segment.p_memsz(LE).into(),
            offset: segment.p_offset(LE).into(),
            file_size: segment.p_filesz(LE).into(),
            is_code: segment.p_flags(LE).contains(elf::PF_X),
        });
        let dynamic = file.elf_program_headers().iter().find(|s| s.p_type(LE) == elf::PT_DYNAMIC);
        let dynamic = dynamic.map_or(0..0, |table| {
            let start: u64 = table.p_vaddr(LE).into();
            start..start.saturating_add(table.p_memsz(LE).into())
        });
        let mut symbols: Vec<_> = (file.symbols().chain(file.dynamic_symbols()))
            .filter(|symbol| symbol.section_index().is_some())
            .filter(|symbol| !matches!(symbol.kind(), SymbolKind::Section | SymbolKind::Tls))
            .filter_map(|symbol| {
                Some(Symbol {
                    name: String::from_utf8_lossy(symbol.name_bytes().ok()?).into(),
                    address: layout.address(&symbol),
                    size: symbol.size(),
                    is_data: symbol.kind() == SymbolKind::Data,
                })
            })
            .collect();
        symbols.sort_by(|a, b| (a.address, a.size, &a.name).cmp(&(b.address, b.size, &b.name)));
        symbols.dedup();
        Some(Self {
            is_pie: kind == elf::ET_DYN,
            is_linux: kind != elf::ET_REL && file.section_by_name(".data..percpu").is_some(),
            is_module: kind == elf::ET_REL,
            entry: file.entry(),
            segments: segments.chain(layout.segments()).collect(),
            dynamic,
            build_id: file.build_id().ok().flatten().unwrap_or_default().into(),
            symbols,
        })
    }

    /// The segment that holds `address`.
    pub fn segment_at(&self, address: u64) -> Option<&Segment> {
        self.segments.iter().find(|segment| address.wrapping_sub(segment.address) < segment.size)
    }

    /// As `objdump` has `address`: in a module, it counts from its section's start.
    pub fn as_listed(&self, address: u64) -> u64 {
        let section = self.segment_at(address).filter(|_| self.is_module);
        address.wrapping_sub(section.map_or(0, |section| section.address))
    }

    /// The symbol that holds `address`.
    pub fn symbol_at(&self, address: u64) -> Option<&Symbol> {
        let mut nearest = self.symbols_up_to(address).iter().rev().take(MOST_LABELS);
        nearest.find(|symbol| address - symbol.address < symbol.size)
    }

    /// The same for code, where a label that has no size reaches to the next symbol.
    pub fn function_at(&self, address: u64) -> Option<&Symbol> {
        let start = self.segment_at(address)?.address;
        let is_label = |symbol: &&Symbol| symbol.size == 0 && symbol.address >= start;
        self.symbol_at(address).or_else(|| self.symbols_up_to(address).last().filter(is_label))
    }

    fn symbols_up_to(&self, address: u64) -> &[Symbol] {
        &self.symbols[..self.symbols.partition_point(|symbol| symbol.address <= address)]
    }

    /// Every symbol called `name`, mangled or not. A C++ name may leave out its parameters. The
    /// compiler's copies of a function, such as `name.constprop.0` and `name.cold`, count too.
    pub fn find(&self, name: &str) -> Vec<&Symbol> {
        let is_called = |symbol: &&Symbol| {
            let original = symbol.name.split('.').next().unwrap_or_default();
            [&symbol.name, original].into_iter().any(|own| {
                own == name
                    || own.starts_with('_')
                        && (demangle::short(own) == name || demangle::full(own) == name)
            })
        };
        self.symbols.iter().filter(is_called).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn this_program_finds_its_own_functions() {
        let elf = Elf::open(Path::new("/proc/self/exe")).unwrap();
        let linked = |name| elf.find(name)[0].address;
        let distance = (demangle::full as fn(&str) -> String as usize as u64)
            .wrapping_sub(demangle::short as fn(&str) -> String as usize as u64);
        let (full, short) = ("asfvm::symbols::demangle::full", "asfvm::symbols::demangle::short");
        assert_eq!(linked(full).wrapping_sub(linked(short)), distance);
        assert_eq!(linked("_start"), elf.entry);
        assert!(elf.is_pie);
        assert!(elf.find("no such function").is_empty());
        assert!(matches!(Elf::open(Path::new("/dev/null")), Err(Error::NotElf(_))));
    }
}
