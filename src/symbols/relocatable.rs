//! Linux's modules, which are linked only as they are loaded.

use std::collections::HashMap;

use object::elf::{SHF_ALLOC, SHF_EXECINSTR};
use object::{
    Object, ObjectKind, ObjectSection, ObjectSymbol, Relocation, RelocationKind, RelocationTarget,
    SectionFlags, SectionIndex,
};

use super::Segment;
use crate::memory::PAGE_SIZE;

/// Where a module's code, its code for starting up, and its data are taken to be. In DWARF, address
/// 0 would pass for discarded code.
const BASES: [u64; 3] = [1 << 32, 2 << 32, 3 << 32];
/// Linux rewrites a few bytes in a hundred as it loads code, beside its relocations.
const LEAST_LIKENESS: f64 = 0.85;
const FEWEST_BYTES: usize = 16;

/// Addresses for a relocatable file's sections. Its code lies as Linux lays it out.
#[derive(Default)]
pub struct Layout(HashMap<SectionIndex, Segment>);

impl Layout {
    /// Empty for a file that has been linked.
    pub fn of<'a>(file: &impl Object<'a>) -> Self {
        let (mut layout, mut ends) = (Self::default(), BASES);
        for section in file.sections().filter(|_| file.kind() == ObjectKind::Relocatable) {
            let SectionFlags::Elf { sh_flags, .. } = section.flags() else { continue };
            if !sh_flags.contains(SHF_ALLOC) {
                continue;
            }
            let is_code = sh_flags.contains(SHF_EXECINSTR);
            let starts_up = section.name().is_ok_and(|name| name.starts_with(".init"));
            let end = &mut ends[if is_code { starts_up.into() } else { 2 }];
            let address = end.checked_next_multiple_of(section.align()).unwrap_or(*end);
            let ((offset, file_size), size) =
                (section.file_range().unwrap_or_default(), section.size());
            *end = address.wrapping_add(size);
            layout.0.insert(section.index(), Segment { address, size, offset, file_size, is_code });
        }
        layout
    }

    pub fn segments(&self) -> impl Iterator<Item = Segment> {
        self.0.values().copied()
    }

    pub fn address<'a>(&self, symbol: &impl ObjectSymbol<'a>) -> u64 {
        let section = symbol.section_index().and_then(|index| self.0.get(&index));
        symbol.address().wrapping_add(section.map_or(0, |section| section.address))
    }

    /// The address that a relocation stands for, and its section if that is loaded.
    fn target(
        &self,
        file: &object::File,
        relocation: &Relocation,
    ) -> Option<(u64, Option<&Segment>)> {
        let RelocationTarget::Symbol(index) = relocation.target() else { return None };
        let symbol = file.symbol_by_index(index).ok()?;
        let address = self.address(&symbol).wrapping_add_signed(relocation.addend());
        Some((address, self.0.get(&symbol.section_index()?)))
    }

    /// Fills in the addresses and offsets in a section of DWARF.
    pub fn relocate(&self, file: &object::File, section: &object::Section, data: &mut [u8]) {
        for (offset, relocation) in section.relocations() {
            let size = usize::from(relocation.size() / 8).min(8);
            let field = data.get_mut(offset as usize..).and_then(|rest| rest.get_mut(..size));
            if let Some((field, (value, _))) = field.zip(self.target(file, &relocation)) {
                field.copy_from_slice(&value.to_le_bytes()[..size]);
            }
        }
    }
}

/// A module's code, before its relocation.
pub struct ModuleCode {
    /// By address. A byte is `None` if it is relocated or in no section.
    pages: HashMap<u64, Vec<Option<u8>>>,
    references: Vec<Reference>,
}

/// A 32-bit field in the code that points into the module's data.
struct Reference {
    field: u64,
    is_relative: bool,
    target: u64,
    section: Segment,
}

impl ModuleCode {
    pub fn read(bytes: &[u8]) -> Option<Self> {
        let file = object::File::parse(bytes).ok()?;
        let layout = Layout::of(&file);
        let mut code = Self { pages: HashMap::new(), references: Vec::new() };
        for section in file.sections() {
            let Some(own) = layout.0.get(&section.index()).filter(|own| own.is_code) else {
                continue;
            };
            let mut known: Vec<_> = section.data().ok()?.iter().copied().map(Some).collect();
            for (offset, relocation) in section.relocations() {
                let size = usize::from(relocation.size() / 8);
                known.get_mut(offset as usize..)?.get_mut(..size)?.fill(None);
                if let Some((target, Some(&section))) = layout.target(&file, &relocation)
                    && size == 4
                    && !section.is_code
                {
                    let field = own.address.wrapping_add(offset);
                    let is_relative = relocation.kind() == RelocationKind::Relative;
                    code.references.push(Reference { field, is_relative, target, section });
                }
            }
            for (offset, byte) in known.into_iter().enumerate() {
                let address = own.address.wrapping_add(offset as u64);
                let page = code.pages.entry(address & !(PAGE_SIZE - 1));
                page.or_insert_with(|| vec![None; PAGE_SIZE as usize])
                    [(address % PAGE_SIZE) as usize] = byte;
            }
        }
        Some(code)
    }

    /// The address of the page that `loaded` is, and by how many bytes that is borne out.
    pub fn find(&self, loaded: &[u8]) -> Option<(u64, usize)> {
        let matches = self.pages.iter().filter_map(|(&address, page)| {
            let pairs = || page.iter().zip(loaded).filter(|(own, _)| own.is_some());
            let alike = pairs().filter(|&(own, byte)| *own == Some(*byte)).count();
            let is_it =
                alike >= FEWEST_BYTES && alike as f64 >= LEAST_LIKENESS * pairs().count() as f64;
            is_it.then_some((address, alike))
        });
        matches.max_by_key(|&(address, alike)| (alike, address))
    }

    /// For each reference from a `loaded` page: a section of data, and what to add to its
    /// addresses. The page is at `address` in the module, and `bias` more in the guest.
    pub fn data_biases(
        &self,
        loaded: &[u8],
        address: u64,
        bias: u64,
    ) -> impl Iterator<Item = (Segment, u64)> {
        self.references.iter().filter_map(move |reference| {
            let field =
                loaded.get(reference.field.checked_sub(address)? as usize..)?.first_chunk()?;
            let base = if reference.is_relative { reference.field.wrapping_add(bias) } else { 0 };
            let found = base.wrapping_add_signed(i32::from_le_bytes(*field).into());
            Some((reference.section, found.wrapping_sub(reference.target)))
        })
    }
}
