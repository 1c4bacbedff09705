//! Turns a trace's stacks and addresses into locations and variables.

pub mod binaries;
mod kernel_modules;
mod library_code;
pub mod location;

use std::collections::{BTreeSet, HashMap};

use self::binaries::{Binaries, Mapping};
use self::library_code::is_library_code;
use self::location::{Location, Variable};
use super::words::printable;
use crate::symbols::{SourceLine, demangle};
use crate::trace::format::{Area, DEPTH, Definition, Frame, Image};

/// The number of a [`Location`].
pub type Place = usize;

/// What a stack comes to.
#[derive(Clone, Copy)]
pub struct Resolved {
    /// The innermost line that is the user's, and the one that called it.
    pub place: Place,
    pub caller: Option<Place>,
    /// The innermost frame, whoever's it is. Two addresses are two instructions.
    pub instruction: Place,
}

/// A variable, less the offset in it.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Object {
    Heap,
    Stack,
    /// In a module, and at a symbol's linked address.
    Static(Option<usize>, Option<u64>),
}

/// A byte of data.
#[derive(Clone, Copy)]
pub struct Datum {
    pub object: Object,
    /// In the symbol if there is one, so that processes agree on it, and otherwise the address.
    pub offset: u64,
    address: u64,
}

pub struct Names {
    binaries: Binaries,
    images: Vec<(Image, Option<Option<Mapping>>)>,
    pages: Vec<(u64, Option<Mapping>)>,
    /// Those of the next page.
    bytes: Vec<u8>,
    frames: Vec<(Frame, Option<Resolved>)>,
    locations: Vec<Location>,
    /// By identity, and by whether that includes the address.
    places: HashMap<(Location, bool), Place>,
    notes: BTreeSet<String>,
}

impl Names {
    pub fn new(binaries: Binaries) -> Self {
        let (images, pages, bytes, frames, locations, places, notes) = Default::default();
        Self { binaries, images, pages, bytes, frames, locations, places, notes }
    }

    pub fn define(&mut self, definition: Definition) {
        match definition {
            Definition::Boot { .. } => {
                (self.images, self.pages, self.frames) = Default::default();
                self.binaries.reboot();
            }
            Definition::File(file) => self.binaries.add_file(file),
            Definition::BuildId { address, id } => self.binaries.add_build_id(address, id),
            Definition::Image(image) => self.images.push((image, None)),
            Definition::Bytes(bytes) => self.bytes = bytes,
            Definition::Page(page) => {
                let image = page.image.map(|image| self.images[image as usize].0);
                let mapping = self.binaries.of_page(page, image, &std::mem::take(&mut self.bytes));
                self.pages.push((page.address, mapping));
            }
            Definition::Frame(frame) => self.frames.push((frame, None)),
        }
    }

    pub fn location(&self, place: Place) -> &Location {
        &self.locations[place]
    }

    /// Why names are missing, and what would bring them.
    pub fn notes(&self) -> impl Iterator<Item = String> {
        let unused = self.binaries.unused_offers();
        let unused = unused.map(|path| format!("{path} has none of the code that was traced."));
        self.notes.iter().cloned().chain(unused)
    }

    /// Each frame's address and file, outermost first.
    fn frames(&self, stack: u32) -> impl Iterator<Item = (u64, Option<Mapping>)> {
        let frame = |number: u32| self.frames[number as usize].0;
        let frames =
            std::iter::successors(Some(frame(stack)), move |outer| outer.callee.map(frame));
        frames.take(DEPTH).map(|frame| {
            let (address, mapping) = self.pages[frame.page as usize];
            (address + u64::from(frame.offset), mapping)
        })
    }

    #[inline]
    pub fn stack(&mut self, stack: u32) -> Resolved {
        self.frames[stack as usize].1.unwrap_or_else(|| self.resolve(stack))
    }

    #[cold]
    fn resolve(&mut self, stack: u32) -> Resolved {
        let mut frames: Vec<_> = self.frames(stack).collect();
        frames.reverse();
        let lines = frames.into_iter().flat_map(|(address, mapping)| {
            self.lines(address, mapping).into_iter().map(move |location| (location, mapping))
        });
        let lines: Vec<_> = lines.collect();
        let mut users = lines.iter().filter(|(location, _)| !is_library_code(location));
        let (location, mapping) = users.next().unwrap_or(&lines[0]);
        self.explain(location, *mapping);
        let resolved = Resolved {
            place: self.place(location, false),
            caller: users
                .find(|(caller, _)| {
                    caller.function.is_none() || caller.function != location.function
                })
                .map(|(location, _)| self.place(location, false)),
            instruction: self.place(&lines[0].0, true),
        };
        *self.frames[stack as usize].1.insert(resolved)
    }

    /// At least one, innermost first.
    fn lines(&self, address: u64, mapping: Option<Mapping>) -> Vec<Location> {
        let Some(Mapping { module, bias }) = mapping else {
            return vec![Location { address, ..Location::default() }];
        };
        let address = address.wrapping_sub(bias);
        let binary = self.binaries.binary(module);
        let lines = binary.map(|binary| binary.source(address));
        let locate = |SourceLine { function, file, line }| Location {
            function: function.as_deref().map(printable),
            file: file.as_deref().map(printable),
            line,
            module: Some(self.binaries.path(module)),
            address: binary.map_or(address, |binary| binary.elf.as_listed(address)),
        };
        lines.unwrap_or_else(|| vec![SourceLine::default()]).into_iter().map(locate).collect()
    }

    fn place(&mut self, location: &Location, exact: bool) -> Place {
        let identity = if exact { location.clone() } else { location.identity() };
        *self.places.entry((identity, exact)).or_insert_with(|| {
            self.locations.push(location.clone());
            self.locations.len() - 1
        })
    }

    fn explain(&mut self, location: &Location, mapping: Option<Mapping>) {
        let path = location.module.as_deref().unwrap_or_default();
        let note = match mapping.map(|mapping| self.binaries.binary(mapping.module)) {
            None if location.address >> 47 != 0 => "Some of the kernel's code has no names. Give \
                --symbols the vmlinux or the module of the same build."
                .into(),
            None => "Some code has no names: the guest built it or brought it along, or its file \
                has changed. Give --symbols a copy of the program."
                .into(),
            Some(None) => format!(
                "{path} has changed or gone since the trace, so its code has no names. Trace \
                 again, or give --symbols the old file."
            ),
            Some(Some(binary)) if !binary.has_lines() && !is_library_code(location) => {
                format!("{path} has no line numbers. Build it with -g, and do not strip it.")
            }
            Some(Some(_)) => return,
        };
        self.notes.insert(note);
    }

    /// The byte at `address`, for the region that began at `stack`.
    pub fn datum(&mut self, stack: u32, area: Area, address: u64) -> Datum {
        let holding = |code: Mapping| match &self.binaries.binary(code.module)?.elf {
            elf if elf.is_linux => None,
            elf if elf.is_module => self.binaries.kernel_modules.data(code.module, address),
            elf => elf.segment_at(address.wrapping_sub(code.bias)).map(|_| code),
        };
        let running = self.frames(stack).filter_map(|(_, mapping)| mapping).find_map(holding);
        let mapping = running.or_else(|| match area {
            Area::Image(image) => {
                let (image, mapping) = &mut self.images[image as usize];
                *mapping.get_or_insert_with(|| self.binaries.of_image(*image))
            }
            Area::Stack | Area::Other => self.binaries.kernel_at(address),
        });
        let (object, offset) = match (mapping, area) {
            (Some(Mapping { module, bias }), _) => {
                let linked = address.wrapping_sub(bias);
                let symbol =
                    self.binaries.binary(module).and_then(|binary| binary.variable(linked));
                let start = symbol.map(|symbol| symbol.address);
                (Object::Static(Some(module), start), linked - start.unwrap_or(0))
            }
            (None, Area::Image(_)) => (Object::Static(None, None), address),
            (None, Area::Stack) => (Object::Stack, address),
            (None, Area::Other) => (Object::Heap, address),
        };
        Datum { object, offset, address }
    }

    pub fn variable(&self, Datum { object, offset, address }: Datum) -> Variable {
        let (area, module, start) = match object {
            Object::Heap => ("heap", None, None),
            Object::Stack => ("stack", None, None),
            Object::Static(module, start) => ("static", module, start),
        };
        let named = module.and_then(|module| self.binaries.binary(module)).zip(start);
        let symbol = named.and_then(|(binary, start)| binary.variable(start + offset));
        let member = named.and_then(|(binary, start)| binary.member(start, offset));
        Variable {
            area,
            symbol: symbol.map(|symbol| printable(&demangle::short(&symbol.name))),
            offset: symbol.map(|_| offset),
            member: member.as_deref().filter(|member| !member.is_empty()).map(printable),
            module: module.map(|module| self.binaries.path(module)),
            address,
        }
    }
}
