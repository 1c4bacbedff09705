//! Numbers for the guest's pages of code and its ELF images, each defined in the trace once.
//!
//! Nothing tells the monitor that a process has ended, and the next may get the same page tables
//! and addresses. So what is known here is checked against memory again once it is a little old.

use rustc_hash::{FxHashMap, FxHashSet};
use xxhash_rust::xxh3::xxh3_64;

use super::Trace;
use super::format::{Area, Definition, Encoder, Image, Page};
use super::space::{Mapped, Space, read_page};
use crate::interp::Cpu;
use crate::memory::{PAGE_SIZE, Ram};
use crate::x86::Linear;

/// For how many instructions a finding holds. It takes far more to replace a process or a library.
pub const FRESH: u64 = 10_000;
/// Instructions to wait, for each page-table entry that a survey took, before the next one.
const SURVEY_INTERVAL: u64 = 50;
/// Linux's default limit for a process's first stack. It keeps more than that free below it.
const STACK_LIMIT: u64 = 8 << 20;
/// The same wait for a scan for build IDs. It takes longer to load a module.
const SCAN_INTERVAL: u64 = 10;
/// The lowest addresses of Linux's image and of its modules, with or without KASLR.
const LINUX_IMAGE: u64 = 0xFFFF_FFFF_8000_0000;
const LINUX_MODULES: u64 = 0xFFFF_FFFF_A000_0000;

/// An ELF header that a survey found.
struct Header {
    mapped: Mapped,
    /// Its hash and its number, once it has been needed.
    defined: Option<(u64, u32)>,
    checked: u64,
}

#[derive(Default)]
struct Process {
    headers: Vec<Header>,
    stack_top: u64,
    surveyed: Option<u64>,
    cost: u64,
}

struct Known {
    page: Page,
    number: u32,
    checked: u64,
    /// How many files the trace had then.
    files: u64,
}

pub struct Code {
    pub encoder: Encoder,
    pub trace: Trace,
    ram: Ram,
    /// By CR3, and by CR3 and address.
    processes: FxHashMap<u64, Process>,
    pages: FxHashMap<(u64, u64), Known>,
    page_count: u32,
    image_count: u32,
    /// A hash of each that has been defined, and the time from which more may be sought.
    build_ids: FxHashSet<u64>,
    next_scan: Option<u64>,
}

impl Code {
    pub fn new(trace: Trace, ram: Ram, encoder: Encoder) -> Self {
        let (processes, pages, page_count, image_count, build_ids, next_scan) = Default::default();
        Self {
            encoder,
            trace,
            ram,
            processes,
            pages,
            page_count,
            image_count,
            build_ids,
            next_scan,
        }
    }

    /// What is needed again will be defined again.
    pub fn forget(&mut self) {
        self.processes.clear();
        self.pages.clear();
        self.build_ids.clear();
    }

    /// The number of the page that holds `address`.
    pub fn page(&mut self, cpu: &Cpu, address: u64, now: u64) -> u32 {
        let (cr3, address) = (cpu.system().cr3, address & !(PAGE_SIZE - 1));
        let known = self.pages.get(&(cr3, address));
        if let Some(known) = known.filter(|known| now.abs_diff(known.checked) < FRESH) {
            return known.number;
        }
        let old = known.map(|known| (known.page, known.number, known.files));
        let frame = cpu.physical(Linear(address));
        let bytes = frame.map_or([0; _], |frame| read_page(&self.ram, frame));
        let hash = xxh3_64(&bytes);
        let is_new = old.is_none_or(|(page, ..)| page.hash != hash);
        let image = cpu.system().long_mode().then(|| self.image(cr3, address, now, is_new));
        let page = Page { address, hash, image: image.flatten() };
        // User code without an image is put down to the latest file that has the same page.
        let files = self.trace.define_files(&mut self.encoder);
        let is_placed = page.image.is_some() || address >> 47 != 0;
        let same = old.filter(|&(old, _, then)| old == page && (is_placed || then == files));
        let number = same.map(|(_, number, _)| number);
        let number = number.unwrap_or_else(|| self.define_page(cr3, page, &bytes, now));
        self.pages.insert((cr3, address), Known { page, number, checked: now, files });
        number
    }

    fn define_page(&mut self, cr3: u64, page: Page, bytes: &[u8], now: u64) -> u32 {
        // The image stays, but modules come and go.
        let may_be_module = page.address >= LINUX_MODULES;
        match self.next_scan {
            None if page.address >= LINUX_IMAGE => self.define_build_ids(cr3, LINUX_IMAGE, now),
            Some(due) if may_be_module && now >= due => {
                self.define_build_ids(cr3, LINUX_MODULES, now)
            }
            _ => {}
        }
        if may_be_module {
            self.encoder.define(&Definition::Bytes(bytes.into()));
        }
        self.encoder.define(&Definition::Page(page));
        self.page_count += 1;
        self.page_count - 1
    }

    fn define_build_ids(&mut self, cr3: u64, start: u64, now: u64) {
        let mut space = Space::new(&self.ram, cr3);
        for (address, id) in space.build_ids(start) {
            if self.build_ids.insert(xxh3_64(&id) ^ address) {
                self.encoder.define(&Definition::BuildId { address, id });
            }
        }
        self.next_scan = Some(now + space.cost * SCAN_INTERVAL);
    }

    /// What the data at `address` is a part of, in a long-mode address space.
    pub fn area(&mut self, cr3: u64, address: u64, now: u64) -> Area {
        if let Some(image) = self.image(cr3, address, now, false) {
            return Area::Image(image);
        }
        let process = self.processes.get(&cr3).filter(|process| !process.headers.is_empty());
        let in_stack =
            process.is_some_and(|process| address.abs_diff(process.stack_top) < STACK_LIMIT);
        if in_stack { Area::Stack } else { Area::Other }
    }

    /// The number of the image that `address` is in. If there is none, the process is surveyed
    /// again: at once for `new_code`, and otherwise seldom enough to cost little.
    fn image(&mut self, cr3: u64, address: u64, now: u64, new_code: bool) -> Option<u32> {
        if address >> 47 != 0 {
            return None;
        }
        self.surveyed_image(cr3, address, now).or_else(|| {
            let process = self.processes.entry(cr3).or_default();
            let wait =
                if new_code { process.cost.max(FRESH) } else { process.cost * SURVEY_INTERVAL };
            if process.surveyed.is_some_and(|then| now.abs_diff(then) < wait) {
                return None;
            }
            let mut space = Space::new(&self.ram, cr3);
            let (files, stack_top) = space.survey();
            let header = |mapped: Mapped| {
                let old = process.headers.iter().find(|old| old.mapped.address == mapped.address);
                Header { mapped, defined: old.and_then(|old| old.defined), checked: u64::MAX }
            };
            let headers = files.into_iter().map(header).collect();
            *process = Process { headers, stack_top, surveyed: Some(now), cost: space.cost };
            self.surveyed_image(cr3, address, now)
        })
    }

    fn surveyed_image(&mut self, cr3: u64, address: u64, now: u64) -> Option<u32> {
        let process = self.processes.get_mut(&cr3)?;
        // A small file's first page can be mapped again for its data, so the lowest header counts.
        let header = (process.headers.iter_mut())
            .find(|header| address.wrapping_sub(header.mapped.address) < header.mapped.size)?;
        if now.abs_diff(header.checked) >= FRESH {
            let Mapped { address, frame, .. } = header.mapped;
            if Space::new(&self.ram, cr3).frame(address) != Some(frame) {
                process.surveyed = None;
                process.headers.clear();
                return None;
            }
            let head = xxh3_64(&read_page(&self.ram, frame));
            if header.defined.is_none_or(|(old, _)| old != head) {
                self.trace.define_files(&mut self.encoder);
                self.encoder.define(&Definition::Image(Image { address, head }));
                header.defined = Some((head, self.image_count));
                self.image_count += 1;
            }
            header.checked = now;
        }
        header.defined.map(|(_, number)| number)
    }
}
