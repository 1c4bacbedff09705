//! Finds the code that specs name.

use std::ops::Range;
use std::path::{Path, PathBuf};

use super::Error;
use super::image::{Image, Page};
use super::spec::Place;
use crate::interp::Cpu;
use crate::symbols::{Symbol, VMLINUX_PATHS};
use crate::x86::Linear;

/// Where symbols are looked for, in this order.
#[derive(Default)]
pub struct Sources {
    /// The program, and then its interpreter and libraries.
    pub programs: Vec<PathBuf>,
    pub kernel: PathBuf,
}

/// Code that a [`Place`] stands for.
pub struct ResolvedPlace {
    /// Its index in [`Places::images`]. A bare address has none, and is in every address space.
    image: Option<usize>,
    /// As linked. A name can have several.
    ranges: Vec<Range<u64>>,
}

/// How much of a function its name stands for.
#[derive(Clone, Copy, PartialEq)]
pub enum Extent {
    Entry,
    Whole,
}

/// The files that places are in.
#[derive(Default)]
pub struct Places {
    pub images: Vec<Image>,
}

impl Sources {
    /// Scripts and compressed kernels are left out, as they have no symbols.
    fn images(&self) -> impl Iterator<Item = Image> {
        let real = self.kernel.canonicalize().unwrap_or_default();
        let nearby = VMLINUX_PATHS.map(|path| real.with_file_name(path));
        let kernels = nearby.into_iter().flat_map(|path| path.canonicalize());
        let kernels = [real.clone()].into_iter().chain(kernels.filter(move |path| *path != real));
        (self.programs.iter().flat_map(|path| Image::open(path, false)))
            .chain(kernels.flat_map(|path| Image::open(&path, true)))
    }
}

fn ranges(image: &Image, place: &Place, extent: Extent) -> Vec<Range<u64>> {
    let range = |start: u64, size: u64| start..start.saturating_add(size.max(1));
    let mut found = match place {
        Place::Address(address) => vec![range(*address, 1)],
        Place::Symbol { name, plus } => {
            let whole = extent == Extent::Whole && *plus == 0;
            // Pieces that the compiler has split off are not ways into the function.
            let is_piece = |symbol: &Symbol| {
                symbol.name != *name && [".cold", ".part"].iter().any(|s| symbol.name.contains(s))
            };
            let symbols = image.elf.find(name).into_iter();
            symbols
                .filter(|symbol| !symbol.is_data && (whole || !is_piece(symbol)))
                .map(|symbol| range(symbol.address.wrapping_add(*plus), symbol.size * whole as u64))
                .collect()
        }
    };
    found.retain(|range| image.has_code_at(range.start));
    found
}

impl Places {
    /// `file` is the only one to look in, if the spec names one.
    pub fn find(
        &mut self,
        place: &Place,
        extent: Extent,
        file: Option<&Path>,
        sources: &Sources,
    ) -> Result<ResolvedPlace, Error> {
        let named = file.map(|path| Image::open(path, false)).transpose()?;
        let usual = match place {
            _ if file.is_some() => 0,
            // An address can only be meant as the program's, or as it stands.
            Place::Address(_) => sources.programs.len().min(1),
            Place::Symbol { .. } => usize::MAX,
        };
        let mut searched = Vec::new();
        for mut image in named.into_iter().chain(sources.images().take(usual)) {
            let ranges = ranges(&image, place, extent);
            if ranges.is_empty() {
                searched.push(image.path);
                continue;
            }
            let known = self.images.iter().position(|known| known.path == image.path);
            if known.is_none() {
                image.read_code()?;
                self.images.push(image);
            }
            return Ok(ResolvedPlace { image: known.or(Some(self.images.len() - 1)), ranges });
        }
        match *place {
            Place::Address(address) if file.is_none() => {
                let range = address..address.saturating_add(1);
                Ok(ResolvedPlace { image: None, ranges: vec![range] })
            }
            _ => Err(Error::NoSuchPlace { place: place.to_string(), searched }),
        }
    }

    /// The symbol of the instruction at `at`, in `page`.
    pub fn name(&self, at: u64, page: &Page, sources: &Sources) -> Option<String> {
        self.images.iter().find_map(|image| image.name(at, page)).or_else(|| {
            sources.images().find_map(|mut image| image.read_code().ok().and(image.name(at, page)))
        })
    }

    /// The linear addresses at which a place may begin.
    pub fn starts(&self, place: &ResolvedPlace) -> Vec<u64> {
        let linked = place.ranges.iter().map(|range| range.start);
        match place.image {
            Some(index) => linked.flat_map(|start| self.images[index].loaded(start)).collect(),
            None => linked.collect(),
        }
    }

    /// Whether `cpu` has the place's code at the linear address `at`. Until its page is mapped it
    /// has not, and the vCPU will come again.
    pub fn covers(&self, place: &ResolvedPlace, cpu: &Cpu, at: u64) -> bool {
        let is_here = |range: &Range<u64>| match place.image {
            Some(index) => self.images[index].is_at(cpu, at, range),
            None => range.contains(&at),
        };
        place.ranges.iter().any(is_here) && cpu.physical(Linear(at)).is_some()
    }
}
