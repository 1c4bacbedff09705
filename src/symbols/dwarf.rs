//! Source lines and inlined functions, from DWARF.

use std::cell::OnceCell;
use std::io::Read;
use std::sync::Arc;

use addr2line::Context;
use addr2line::gimli::{self, EndianSlice, LittleEndian};
use object::{CompressionFormat, Object, ObjectKind, ObjectSection};

use super::demangle;
use super::fields::Variables;
use super::relocatable::Layout;

pub type Slice = EndianSlice<'static, LittleEndian>;

/// Bounds what a compressed section may claim to hold.
const LARGEST_SECTION: u64 = 4 << 30;

#[derive(Clone, Debug, Default)]
pub struct SourceLine {
    pub function: Option<String>,
    pub file: Option<String>,
    pub line: Option<u32>,
}

pub struct Dwarf {
    sections: Arc<gimli::Dwarf<Slice>>,
    context: Context<Slice>,
    variables: OnceCell<Variables>,
}

fn section(file: &object::File<'static>, name: &str) -> Option<&'static [u8]> {
    let section = file.section_by_name(name)?;
    let (packed, is_linked) =
        (section.compressed_data().ok()?, file.kind() != ObjectKind::Relocatable);
    let unpacker: Box<dyn Read> = match packed.format {
        CompressionFormat::None if is_linked => return Some(packed.data),
        CompressionFormat::None => Box::new(packed.data),
        CompressionFormat::Zlib => Box::new(flate2::read::ZlibDecoder::new(packed.data)),
        CompressionFormat::Zstandard => Box::new(zstd::Decoder::new(packed.data).ok()?),
        _ => return None,
    };
    let mut data = Vec::new();
    unpacker.take(packed.uncompressed_size.min(LARGEST_SECTION)).read_to_end(&mut data).ok()?;
    if !is_linked {
        Layout::of(file).relocate(file, &section, &mut data);
    }
    Some(data.leak())
}

impl Dwarf {
    pub fn read(bytes: &'static [u8]) -> Option<Self> {
        let file = object::File::parse(bytes).ok().filter(Object::has_debug_symbols)?;
        let load = |id: gimli::SectionId| {
            Ok::<_, ()>(Slice::new(section(&file, id.name()).unwrap_or_default(), LittleEndian))
        };
        let sections = Arc::new(gimli::Dwarf::load(load).ok()?);
        let context = Context::from_arc_dwarf(sections.clone()).ok()?;
        Some(Self { sections, context, variables: OnceCell::new() })
    }

    /// Innermost first.
    pub fn lines(&self, address: u64) -> Vec<SourceLine> {
        let Ok(mut frames) = self.context.find_frames(address).skip_all_loads() else {
            return Vec::new();
        };
        let frames = std::iter::from_fn(|| frames.next().ok()?);
        let lines = frames.map(|addr2line::Frame { function, location, .. }| SourceLine {
            function: function.map(|function| demangle::short(&function.name.to_string_lossy())),
            file: location.as_ref().and_then(|location| location.file).map(String::from),
            line: location.and_then(|location| location.line),
        });
        lines.collect()
    }

    pub fn member(&self, variable: u64, offset: u64) -> Option<String> {
        let variables = self.variables.get_or_init(|| Variables::index(&self.sections));
        variables.member(&self.sections, variable, offset)
    }
}
