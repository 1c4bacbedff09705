//! Numbers for the guest's pages of code and its ELF images, each defined in the trace once.
//!
//! Nothing tells the monitor that a process has ended, and the next may get the same page tables
//! and addresses. So what is known here is checked against memory again once it is a little old.

use rustc_hash::FxHashMap;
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
const LINUX_IMAGE: u64 = 0xFFFF_FFFF_8000_0000;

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
    has_build_ids: bool,
}

impl Code {
    pub fn new(trace: Trace, ram: Ram, encoder: Encoder) -> Self {
        let (processes, pages, page_count, image_count, has_build_ids) = Default::default();
        Self { encoder, trace, ram, processes, pages, page_count, image_count, has_build_ids }
    }

    /// What is needed again will be defined again.
    pub fn forget(&mut self) {
        self.processes.clear();
        self.pages.clear();
    }

    /// The number of the page that holds `address`.
    pub fn page(&mut self, cpu: &Cpu, address: u64, now: u64) -> u32 {
        let (cr3, address) = (cpu.system().cr3, address & !(PAGE_SIZE - 1));
        let known = self.pages.get(&(cr3, address));
        if let Some(known) = known.filter(|known| now.abs_diff(known.checked) < FRESH) {
            return known.number;
        }
        let old = known.map(|known| (known.page, known.number));
        let frame = cpu.physical(Linear(address));
        let hash = frame.map_or(0, |frame| xxh3_64(&read_page(&self.ram, frame)));
        let is_new = old.is_none_or(|(page, _)| page.hash != hash);
        let image = cpu.system().long_mode().then(|| self.image(cr3, address, now, is_new));
        let page = Page { address, hash, image: image.flatten() };
        let number = old.filter(|(old, _)| *old == page).map(|(_, number)| number);
        let number = number.unwrap_or_else(|| self.define_page(cr3, page));
        self.pages.insert((cr3, address), Known { page, number, checked: now });
        number
    }

    fn define_page(&mut self, cr3: u64, page: Page) -> u32 {
        self.trace.define_files(&mut self.encoder);
        if page.address >= LINUX_IMAGE && !std::mem::replace(&mut self.has_build_ids, true) {
            for (address, id) in Space::new(&self.ram, cr3).build_ids() {
                self.encoder.define(&Definition::BuildId { address, id });
            }
        }
        self.encoder.define(&Definition::Page(page));
        self.page_count += 1;
        self.page_count - 1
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
