//! Which of the host's files a guest's page came from.
//!
//! A file gives names only if it is, byte for byte, what the guest opened, or if the user offers
//! it and it has the guest's code. Linux patches its code, so there the build ID decides.

use std::collections::{BTreeSet, HashMap};
use std::fs;

use xxhash_rust::xxh3::xxh3_64;

use super::kernel_modules::KernelModules;
use crate::linux::built_in;
use crate::memory::PAGE_SIZE;
use crate::report::words::printable;
use crate::symbols::{Binary, Elf, VMLINUX_PATHS, debug_file_by_id};
use crate::trace::format::{File, Image, Page};
use crate::trace::page_hash;

const KASLR_STEP: u64 = 2 << 20;

/// A file in an address space.
#[derive(Clone, Copy, PartialEq)]
pub struct Mapping {
    pub module: usize,
    /// Added to an address as linked, it gives the guest's.
    pub bias: u64,
}

/// One version of a file.
struct Module {
    file: File,
    /// The inner `None` if the file is no longer that version.
    binary: Option<Option<Binary>>,
    /// The linked address of each page of code, by hash. `None` if two are alike.
    pages: Option<HashMap<u64, Option<u64>>>,
}

pub struct Binaries {
    /// Those that the user has offered come first.
    modules: Vec<Module>,
    offered: usize,
    /// The others, in the order in which they were last opened.
    opened: Vec<usize>,
    numbers: HashMap<File, usize>,
    kernel: Option<usize>,
    build_ids: Vec<(u64, Vec<u8>)>,
    linux: Option<Option<Mapping>>,
    pub kernel_modules: KernelModules,
    /// Offered modules that have had the guest's code.
    matched: BTreeSet<usize>,
}

impl Module {
    fn of(binary: Binary) -> Self {
        Self {
            file: File::holding(binary.bytes, &binary.path),
            binary: Some(Some(binary)),
            pages: None,
        }
    }

    fn load(&mut self) -> Option<&Binary> {
        let File { path, size, hash, .. } = &self.file;
        let open = || {
            let bytes = match built_in::program(path) {
                Some(bytes) => bytes.to_vec(),
                None if Elf::check(path).ok()?.metadata().ok()?.len() != *size => return None,
                None => fs::read(path).ok()?,
            };
            (xxh3_64(&bytes) == *hash).then(|| Binary::new(path, bytes.leak()).ok())?
        };
        self.binary.get_or_insert_with(open).as_ref()
    }

    /// Where the page that has `hash` is linked.
    fn page(&mut self, hash: u64) -> Option<u64> {
        self.load()?;
        let binary = self.binary.as_ref()?.as_ref()?;
        let index = || {
            let mut pages = HashMap::new();
            for segment in binary.elf.segments.iter().filter(|segment| segment.is_code) {
                let end =
                    segment.offset.saturating_add(segment.file_size).min(binary.bytes.len() as u64);
                for offset in (segment.offset & !(PAGE_SIZE - 1)..end).step_by(PAGE_SIZE as usize) {
                    let address = segment.address.wrapping_add(offset).wrapping_sub(segment.offset);
                    let entry = pages.entry(page_hash(&binary.bytes[offset as usize..]));
                    entry.and_modify(|twin| *twin = None).or_insert(Some(address));
                }
            }
            pages
        };
        *self.pages.get_or_insert_with(index).get(&hash)?
    }
}

impl Binaries {
    pub fn new(offered: Vec<Binary>) -> Self {
        let modules: Vec<_> = offered.into_iter().map(Module::of).collect();
        let (opened, numbers, kernel, build_ids, linux, kernel_modules, matched) =
            Default::default();
        Self {
            offered: modules.len(),
            modules,
            opened,
            numbers,
            kernel,
            build_ids,
            linux,
            kernel_modules,
            matched,
        }
    }

    pub fn add_file(&mut self, file: File) {
        let number = *self.numbers.entry(file).or_insert_with_key(|file| {
            self.modules.push(Module { file: file.clone(), binary: None, pages: None });
            self.modules.len() - 1
        });
        if self.modules[number].file.is_kernel {
            self.kernel = Some(number);
        } else {
            self.opened.retain(|&earlier| earlier != number);
            self.opened.push(number);
        }
    }

    pub fn reboot(&mut self) {
        (self.build_ids, self.linux, self.kernel_modules) = Default::default();
    }

    pub fn add_build_id(&mut self, address: u64, id: Vec<u8>) {
        self.build_ids.push((address, id));
    }

    pub fn path(&self, module: usize) -> String {
        printable(&self.modules[module].file.path.to_string_lossy())
    }

    /// `None` if the file has changed or gone.
    pub fn binary(&self, module: usize) -> Option<&Binary> {
        self.modules[module].binary.as_ref()?.as_ref()
    }

    pub fn unused_offers(&self) -> impl Iterator<Item = String> {
        (0..self.offered)
            .filter(|module| !self.matched.contains(module))
            .map(|module| self.path(module))
    }

    /// The file whose header `image` is. If that has changed, addresses count from its start.
    pub fn of_image(&mut self, image: Image) -> Option<Mapping> {
        let has_head = |&module: &usize| self.modules[module].file.head == image.head;
        let opened = self.opened.iter().rev().copied().find(has_head);
        let is_same = |module: usize| {
            opened.is_none_or(|opened| {
                self.modules[opened].file.hash == self.modules[module].file.hash
            })
        };
        let module =
            (0..self.offered).filter(has_head).find(|&module| is_same(module)).or(opened)?;
        let first = self.modules[module].load().and_then(|binary| binary.elf.segments.first());
        let start = first.map_or(0, |segment| segment.address & !(PAGE_SIZE - 1));
        self.matched.insert(module);
        Some(Mapping { module, bias: image.address.wrapping_sub(start) })
    }

    /// `bytes` are the page's, if the trace has them.
    pub fn of_page(&mut self, page: Page, image: Option<Image>, bytes: &[u8]) -> Option<Mapping> {
        let by_header = image.and_then(|image| self.of_image(image));
        let offered = self.search(0..self.offered, page);
        let found = match by_header {
            Some(mapping) if self.binary(mapping.module).is_none() => return by_header,
            Some(mapping) if self.bears_out(mapping, page) => {
                offered.filter(|other| self.is_twin(*other, mapping)).or(by_header)
            }
            // It is no file of the host's, though it may share a page with one.
            None if image.is_some() => offered,
            _ => offered.or_else(|| self.kernel_at(page.address)).or_else(|| {
                match page.address >> 47 {
                    // A process that was forked has no header mapped until it reads it.
                    0 => self.search(self.opened.clone().into_iter().rev(), page),
                    _ => self.in_kernel_module(page, bytes),
                }
            }),
        }?;
        self.matched.insert(found.module);
        Some(found)
    }

    /// Whether `page` is code of the file. A debugger or a relocation may have changed it.
    fn bears_out(&mut self, Mapping { module, bias }: Mapping, page: Page) -> bool {
        let linked = page.address.wrapping_sub(bias);
        let is_unchanged = self.modules[module].page(page.hash) == Some(linked);
        let Some(Binary { elf, .. }) = self.binary(module) else { return false };
        let last = elf.segment_at(linked | (PAGE_SIZE - 1)).or(elf.segment_at(linked));
        is_unchanged || !elf.build_id.is_empty() && last.is_some_and(|segment| segment.is_code)
    }

    /// Whether two files come of one link, as a program and its stripped copy do.
    fn is_twin(&self, one: Mapping, other: Mapping) -> bool {
        let id = |mapping: Mapping| self.binary(mapping.module).map(|binary| &binary.elf.build_id);
        one.bias == other.bias && id(one) == id(other)
    }

    /// The first of `modules` that has the page. One that has changed may have been it.
    fn search(&mut self, modules: impl Iterator<Item = usize>, page: Page) -> Option<Mapping> {
        for module in modules {
            let is_pie = self.modules[module].load()?.elf.is_pie;
            let linked = self.modules[module].page(page.hash);
            if let Some(linked) = linked.filter(|&linked| is_pie || linked == page.address) {
                return Some(Mapping { module, bias: page.address.wrapping_sub(linked) });
            }
        }
        None
    }

    fn in_kernel_module(&mut self, page: Page, bytes: &[u8]) -> Option<Mapping> {
        if let Some(Some(linux)) = self.linux {
            let built = self
                .kernel_modules
                .built_with(&self.modules[linux.module].file.path, &self.build_ids);
            self.modules.extend(built.into_iter().map(Module::of));
        }
        for (number, module) in self.modules.iter_mut().enumerate() {
            let may_be =
                number < self.offered || module.file.path.extension() == Some("ko".as_ref());
            let is_loaded = |binary: &&Binary| {
                binary.elf.is_module
                    && self.build_ids.iter().any(|(_, id)| *id == binary.elf.build_id)
            };
            if let Some(binary) = may_be.then(|| module.load()).flatten().filter(is_loaded) {
                self.kernel_modules.add(number, binary);
            }
        }
        self.kernel_modules.of_page(page.address, bytes)
    }

    /// The kernel, if `address` is in it.
    pub fn kernel_at(&mut self, address: u64) -> Option<Mapping> {
        if self.linux.is_none() && !self.build_ids.is_empty() {
            self.linux = Some(self.find_linux());
        }
        let linux = self.linux.flatten().filter(|_| address >> 47 != 0);
        let mapping = linux.or(self.kernel.map(|module| Mapping { module, bias: 0 }))?;
        let binary = self.modules[mapping.module].load()?;
        // Linux need not be where it was linked, and its per-CPU variables never are.
        let is_placed = linux.is_some() || !binary.elf.is_linux;
        binary.elf.segment_at(address.wrapping_sub(mapping.bias)).filter(|_| is_placed)?;
        Some(mapping)
    }

    /// Its build ID tells the right vmlinux, and the ID's address how far KASLR has moved it.
    fn find_linux(&mut self) -> Option<Mapping> {
        // Memory that Linux has freed stays mapped in its image, and may hold any file's ID.
        let bias = |binary: &Binary| {
            let linked = binary.build_id_address().filter(|address| address >> 47 != 0)?;
            let copies = self.build_ids.iter().filter(|(_, id)| *id == binary.elf.build_id);
            let mut biases = copies.map(|(address, _)| address.wrapping_sub(linked));
            biases.find(|bias| bias.is_multiple_of(KASLR_STEP))
        };
        let known = (0..self.modules.len())
            .find_map(|module| Some(Mapping { module, bias: bias(self.binary(module)?)? }));
        if known.is_some() {
            return known;
        }
        let kernel = self.kernel.map(|kernel| self.modules[kernel].file.path.clone());
        let real = kernel.iter().flat_map(|path| path.canonicalize());
        let homes = kernel.clone().into_iter().chain(real);
        let nearby = homes.flat_map(|home| VMLINUX_PATHS.map(|path| home.with_file_name(path)));
        let installed = self.build_ids.iter().map(|(_, id)| debug_file_by_id(id));
        let mut paths = kernel.clone().into_iter().chain(nearby).chain(installed);
        let (bias, binary) = paths.find_map(|path| {
            let binary = Binary::open(&path.canonicalize().ok()?).ok()?;
            Some((bias(&binary)?, binary))
        })?;
        self.modules.push(Module::of(binary));
        Some(Mapping { module: self.modules.len() - 1, bias })
    }
}
