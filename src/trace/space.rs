//! What a long-mode address space holds, as far as its page tables tell.

use std::ops::RangeInclusive;

use object::LittleEndian as LE;
use object::elf::{self, FileHeader32, FileHeader64};
use object::read::elf::{FileHeader, ProgramHeader};

use crate::memory::{GuestAddress, PAGE_SIZE, Ram};
use crate::x86::paging::{FRAME, LARGE, PRESENT, USER, WRITABLE};

pub type PageBytes = [u8; PAGE_SIZE as usize];

const LOWER_HALF: RangeInclusive<u64> = 0..=(1 << 47) - 1;
const SIGN: u64 = 0xFFFF << 48;
/// Where Linux's modules end.
const LINUX_END: u64 = 0xFFFF_FEFF_FFFF;
/// The sizes and the type of a note with a SHA-1 build ID, and its owner.
const BUILD_ID_NOTE: &[u8] = b"\x04\0\0\0\x14\0\0\0\x03\0\0\0GNU\0";
const BUILD_ID_SIZE: usize = 20;
/// The guest can make its tables a maze. This many entries map 8 GiB.
const MOST_ENTRIES: u64 = 1 << 21;
const MOST_FINDS: usize = 1024;

/// An ELF file whose header is mapped.
#[derive(Clone, Copy)]
pub struct Mapped {
    pub address: u64,
    pub size: u64,
    pub frame: GuestAddress,
}

pub struct Space<'a> {
    ram: &'a Ram,
    cr3: u64,
    /// Entries looked at so far.
    pub cost: u64,
}

impl<'a> Space<'a> {
    pub fn new(ram: &'a Ram, cr3: u64) -> Self {
        Self { ram, cr3, cost: 0 }
    }

    /// Calls `visit` with the address, the frame and the entry of each page, in ascending order.
    fn pages(&mut self, range: RangeInclusive<u64>, mut visit: impl FnMut(u64, GuestAddress, u64)) {
        self.table(self.cr3, 39, range, &mut visit);
    }

    fn table(
        &mut self,
        parent: u64,
        shift: u32,
        range: RangeInclusive<u64>,
        visit: &mut impl FnMut(u64, GuestAddress, u64),
    ) {
        for index in range.start() >> shift..=range.end() >> shift {
            self.cost += 1;
            if self.cost > MOST_ENTRIES {
                return;
            }
            let entry = if shift == 12 && parent & LARGE != 0 {
                (parent & !0x1F_F000) + index % 512 * PAGE_SIZE
            } else {
                self.ram.read_word(GuestAddress((parent & FRAME) + index % 512 * 8), 8)
            };
            let (first, last) = (index << shift, ((index + 1) << shift) - 1);
            match shift {
                _ if entry & PRESENT == 0 => {}
                12 => visit(first, GuestAddress(entry & FRAME), entry),
                _ => {
                    let part = first.max(*range.start())..=last.min(*range.end());
                    self.table(entry, shift - 9, part, visit)
                }
            }
        }
    }

    /// The frame of a page in the lower half.
    pub fn frame(&mut self, address: u64) -> Option<GuestAddress> {
        let mut found = None;
        self.pages(address..=address, |_, frame, _| found = Some(frame));
        found
    }

    /// The process's ELF files, and its highest writable page, which is in its first stack.
    pub fn survey(&mut self) -> (Vec<Mapped>, u64) {
        let (ram, mut files, mut top) = (self.ram, Vec::new(), 0);
        self.pages(LOWER_HALF, |address, frame, entry| {
            if entry & WRITABLE != 0 {
                top = address;
            } else if entry & USER != 0
                && files.len() < MOST_FINDS
                && ram.read_word(frame, 4) as u32 == u32::from_le_bytes(elf::ELFMAG)
            {
                let page = read_page(ram, frame);
                let size = extent::<FileHeader64<LE>>(&page, address)
                    .or_else(|| extent::<FileHeader32<LE>>(&page, address));
                files.extend(size.map(|size| Mapped { address, size, frame }));
            }
        });
        (files, top)
    }

    /// The build IDs of Linux, its modules and the files that it has built in, from `start` up.
    pub fn build_ids(&mut self, start: u64) -> Vec<(u64, Vec<u8>)> {
        let (ram, mut found, mut window) = (self.ram, Vec::new(), Vec::new());
        let finder = memchr::memmem::Finder::new(BUILD_ID_NOTE);
        self.pages(start & !SIGN..=LINUX_END, |address, frame, _| {
            // A note may begin in the page before.
            window.drain(..window.len().saturating_sub(BUILD_ID_NOTE.len() + BUILD_ID_SIZE - 1));
            let start = (SIGN | address) - window.len() as u64;
            window.extend(read_page(ram, frame));
            for at in finder.find_iter(&window).map(|note| note + BUILD_ID_NOTE.len()) {
                let id = window.get(at..at + BUILD_ID_SIZE).filter(|_| found.len() < MOST_FINDS);
                found.extend(id.map(|id| (start + at as u64, id.to_vec())));
            }
        });
        found
    }
}

pub fn read_page(ram: &Ram, frame: GuestAddress) -> PageBytes {
    let mut page = [0; _];
    ram.read(frame, &mut page);
    page
}

/// The bytes from a file's header to the end of its last segment, if it can be loaded at `address`.
fn extent<H: FileHeader<Endian = LE>>(page: &[u8], address: u64) -> Option<u64> {
    let header = H::parse(page).ok()?;
    let segments = header.program_headers(LE, page).ok()?.iter();
    let mut loads = segments.filter(|segment| segment.p_type(LE) == elf::PT_LOAD);
    let start = loads.clone().next()?.p_vaddr(LE).into() & !(PAGE_SIZE - 1);
    let last = loads.next_back()?;
    let end = last.p_vaddr(LE).into().checked_add(last.p_memsz(LE).into())?;
    end.checked_sub(start).filter(|_| header.e_type(LE) == elf::ET_DYN || start == address)
}
