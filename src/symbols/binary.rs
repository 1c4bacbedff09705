//! An ELF file in memory, with its debugging information wherever that is kept.

use std::cell::OnceCell;
use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use object::{Object, ObjectSection};

use super::dwarf::{Dwarf, SourceLine};
use super::{Elf, Error, Symbol, demangle};

const DEBUG_FILES: &str = "/usr/lib/debug";

pub struct Binary {
    pub path: PathBuf,
    /// Never freed: what is parsed borrows from it, until the one report of this process is done.
    pub bytes: &'static [u8],
    pub elf: Elf,
    separate: OnceCell<Option<Box<Binary>>>,
    dwarf: OnceCell<Option<Dwarf>>,
}

/// Where distributions put the debugging information for a build ID.
pub fn debug_file_by_id(id: &[u8]) -> PathBuf {
    let digits: String = id.iter().map(|byte| format!("{byte:02x}")).collect();
    let (folder, name) = digits.split_at(digits.len().min(2));
    format!("{DEBUG_FILES}/.build-id/{folder}/{name}.debug").into()
}

impl Binary {
    pub fn open(path: &Path) -> Result<Self, Error> {
        // This tells a large file of another kind, or a pipe, without reading it.
        Elf::check(path)?;
        let bytes = fs::read(path).map_err(|source| Error::Read { path: path.into(), source })?;
        Self::new(path, bytes.leak())
    }

    pub fn new(path: &Path, bytes: &'static [u8]) -> Result<Self, Error> {
        let elf = Elf::read(bytes).ok_or_else(|| Error::NotElf(path.into()))?;
        let (separate, dwarf) = Default::default();
        Ok(Self { path: path.into(), bytes, elf, separate, dwarf })
    }

    /// The function at `address` and those that it is inlined in, innermost first.
    pub fn source(&self, address: u64) -> Vec<SourceLine> {
        let mut lines = self.dwarf().map(|dwarf| dwarf.lines(address)).unwrap_or_default();
        let mut outermost = lines.pop().unwrap_or_default();
        // A local C++ function's whole name is in the symbol table alone.
        let symbol = self.described().elf.function_at(address).map(|symbol| &symbol.name);
        if let Some(name) =
            symbol.filter(|name| outermost.function.is_none() || name.starts_with("_Z"))
        {
            outermost.function = Some(demangle::short(name));
        }
        lines.push(outermost);
        lines
    }

    pub fn has_lines(&self) -> bool {
        self.dwarf().is_some()
    }

    pub fn variable(&self, address: u64) -> Option<&Symbol> {
        self.described().elf.symbol_at(address)
    }

    /// The member of `variable` that is at `offset`, as in `[2].hits`.
    pub fn member(&self, variable: u64, offset: u64) -> Option<String> {
        self.dwarf()?.member(variable, offset)
    }

    /// Where the note that holds the build ID is linked.
    pub fn build_id_address(&self) -> Option<u64> {
        let file = object::File::parse(self.bytes).ok()?;
        let notes = [".notes", ".note.gnu.build-id"].map(|name| file.section_by_name(name));
        notes.into_iter().flatten().find_map(|section| {
            let offset = memchr::memmem::find(section.data().ok()?, &self.elf.build_id)?;
            section.address().checked_add(offset as u64)
        })
    }

    fn dwarf(&self) -> Option<&Dwarf> {
        self.dwarf.get_or_init(|| Dwarf::read(self.described().bytes)).as_ref()
    }

    /// The file that has the symbols and the lines.
    fn described(&self) -> &Self {
        self.separate.get_or_init(|| self.find_separate().map(Box::new)).as_deref().unwrap_or(self)
    }

    /// Looks where gdb does.
    fn find_separate(&self) -> Option<Self> {
        let file = object::File::parse(self.bytes).ok()?;
        if file.has_debug_symbols() {
            return None;
        }
        let id = &self.elf.build_id;
        let by_id = Self::open(&debug_file_by_id(id)).ok();
        by_id.filter(|found| !id.is_empty() && found.elf.build_id == *id).or_else(|| {
            let (name, checksum) = file.gnu_debuglink().ok()??;
            let home = self.path.parent()?;
            let mirror = Path::new(DEBUG_FILES).join(home.strip_prefix("/").unwrap_or(home));
            let folders = [home.into(), home.join(".debug"), mirror].into_iter();
            let paths = folders.map(|folder| folder.join(OsStr::from_bytes(name)));
            paths.flat_map(|path| Self::open(&path)).find(|found| {
                let mut crc = flate2::Crc::new();
                crc.update(found.bytes);
                crc.sum() == checksum
            })
        })
    }
}
