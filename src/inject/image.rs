//! An ELF file whose code may be somewhere in the guest.

use std::hash::BuildHasher;
use std::ops::Range;
use std::path::{Path, PathBuf};

use rustc_hash::{FxBuildHasher, FxHashMap};

use super::spec::Place;
use crate::interp::Cpu;
use crate::memory::PAGE_SIZE;
use crate::symbols::{Elf, Error, demangle};
use crate::x86::Linear;

const PAGE: usize = PAGE_SIZE as usize;
/// How many bytes tell this file's code from another's at the same address.
const SAMPLE: usize = 64;
/// Each costs a tripwire, so the oldest give way.
const MOST_LOADS: usize = 64;

pub type Page = [u8; PAGE];

pub struct Image {
    pub path: PathBuf,
    pub elf: Elf,
    /// A kernel is in every address space, and patches its own code.
    is_kernel: bool,
    /// The pages of code, by linked address.
    pages: FxHashMap<u64, Box<Page>>,
    by_hash: FxHashMap<u64, Vec<u64>>,
    /// What processes have added to the linked addresses.
    biases: Vec<u64>,
}

impl Image {
    pub fn open(path: &Path, is_kernel: bool) -> Result<Self, Error> {
        let elf = Elf::open(path)?;
        let is_kernel = is_kernel || elf.is_linux;
        let biases = if elf.is_pie && !is_kernel { Vec::new() } else { vec![0] };
        let (pages, by_hash) = Default::default();
        Ok(Self { path: path.into(), elf, is_kernel, pages, by_hash, biases })
    }

    /// Reads the code, as a loader would map it.
    pub fn read_code(&mut self) -> Result<(), Error> {
        if self.is_kernel {
            return Ok(());
        }
        let file = std::fs::read(&self.path)
            .map_err(|source| Error::Read { path: self.path.clone(), source })?;
        for segment in self.elf.segments.iter().filter(|segment| segment.is_code) {
            let lead = segment.address % PAGE_SIZE;
            let bytes = file.get(segment.offset.wrapping_sub(lead) as usize..).unwrap_or_default();
            let offsets = (0..segment.file_size.saturating_add(lead)).step_by(PAGE);
            for (offset, bytes) in offsets.zip(bytes.chunks(PAGE)) {
                let address = (segment.address - lead).wrapping_add(offset);
                let mut page = Box::new([0; PAGE]);
                page[..bytes.len()].copy_from_slice(bytes);
                self.by_hash.entry(FxBuildHasher.hash_one(*page)).or_default().push(address);
                self.pages.insert(address, page);
            }
        }
        Ok(())
    }

    pub fn has_code_at(&self, linked: u64) -> bool {
        let mut code = self.elf.segments.iter().filter(|segment| segment.is_code);
        code.any(|segment| linked.wrapping_sub(segment.address) < segment.size)
    }

    pub fn moves(&self) -> bool {
        self.elf.is_pie && !self.is_kernel
    }

    /// Learns of a load from a page that a process has at `address`.
    pub fn recognise(&mut self, address: u64, page: &Page) {
        let alike = self.by_hash.get(&FxBuildHasher.hash_one(page)).filter(|_| self.moves());
        for bias in alike.into_iter().flatten().map(|&linked| address.wrapping_sub(linked)) {
            if !self.biases.contains(&bias) {
                self.biases.push(bias);
            }
        }
        self.biases.drain(..self.biases.len().saturating_sub(MOST_LOADS));
    }

    /// Such as `push+0x1a`, if the instruction at `at`, in `page`, is this file's.
    pub fn name(&self, at: u64, page: &Page) -> Option<String> {
        let in_file = || {
            let alike = self.by_hash.get(&FxBuildHasher.hash_one(page))?;
            Some(alike.first()? + at % PAGE_SIZE)
        };
        let linked = if self.is_kernel { at } else { in_file()? };
        let symbol = self.elf.function_at(linked)?;
        let name = demangle::short(&symbol.name);
        Some(Place::Symbol { name, plus: linked - symbol.address }.to_string())
    }

    /// Everywhere that a linked address may be.
    pub fn loaded(&self, linked: u64) -> impl Iterator<Item = u64> {
        self.biases.iter().map(move |bias| linked.wrapping_add(*bias))
    }

    /// Whether `cpu` has this file's code at `at`, from within the linked `range`.
    pub fn is_at(&self, cpu: &Cpu, at: u64, range: &Range<u64>) -> bool {
        let linked = self.biases.iter().map(|bias| at.wrapping_sub(*bias));
        linked.filter(|linked| range.contains(linked)).any(|linked| {
            let (start, mut seen) = (at & !(SAMPLE as u64 - 1), [0; SAMPLE]);
            let page = self.pages.get(&(linked & !(PAGE_SIZE - 1)));
            self.is_kernel
                || cpu.peek(Linear(start), &mut seen) == SAMPLE
                    && page.is_some_and(|page| page[start as usize % PAGE..][..SAMPLE] == seen)
        })
    }
}
