//! The Multiboot specification, version 0.6.96.

use super::image::{Elf, Image, Segment};
use super::map::{self, Needs, Region};
use super::{BootSpec, Cause, entry};
use crate::memory::Ram;
use crate::x86::state::{CpuState, gpr};

const HEADER_MAGIC: u32 = 0x1BAD_B002;
const LOADER_MAGIC: u64 = 0x2BAD_B002;
const SEARCH_LIMIT: usize = 8192;

/// Flags that a loader must refuse unless it knows them (3.1.2). The three lowest are known. One
/// of those asks for video, which like QEMU we leave out, so that such kernels still run.
const UNKNOWN_REQUIREMENTS: u32 = 0xFFF8;
/// The header says where to load the file: the "a.out kludge".
const HAS_ADDRESSES: u32 = 1 << 16;

/// The memory sizes, command line, modules, memory map and loader's name are valid (3.3).
const INFO_FLAGS: u64 = 1 << 0 | 1 << 2 | 1 << 3 | 1 << 6 | 1 << 9;
const MODULE_LIST: u64 = map::BOOT_INFO + 0x100;
const LOADER_NAME: u64 = map::BOOT_INFO + 0x180;
const MODULE_NAME: u64 = map::BOOT_INFO + 0x1C0;
const MEMORY_MAP: u64 = map::BOOT_INFO + 0x200;

pub struct Header {
    offset: usize,
    flags: u32,
}

fn words<const N: usize>(file: &[u8], offset: usize) -> Option<[u32; N]> {
    let (words, _) = file.get(offset..offset + 4 * N)?.as_chunks();
    Some(std::array::from_fn(|index| u32::from_le_bytes(words[index])))
}

/// Packs values as 32-bit words.
fn pack<const N: usize>(words: [u64; N]) -> Vec<u8> {
    words.map(|word| (word as u32).to_le_bytes()).concat()
}

impl Header {
    pub fn find(file: &[u8]) -> Result<Option<Self>, Cause> {
        let header = (0..SEARCH_LIMIT).step_by(4).find_map(|offset| {
            let [magic, flags, checksum] = words(file, offset)?;
            let valid =
                magic == HEADER_MAGIC && magic.wrapping_add(flags) == checksum.wrapping_neg();
            valid.then_some(Self { offset, flags })
        });
        match header.as_ref().map_or(0, |header| header.flags & UNKNOWN_REQUIREMENTS) {
            0 => Ok(header),
            unknown => Err(Cause::MultibootFlags(unknown)),
        }
    }

    pub fn image(&self, file: Vec<u8>, elf: Option<Elf>) -> Result<Image, Cause> {
        if self.flags & HAS_ADDRESSES != 0 {
            return self.image_from_addresses(file);
        }
        let elf =
            elf.ok_or(Cause::NotAKernel("neither ELF nor has load addresses in its header"))?;
        elf.image(file, elf.entry())
    }

    /// Section 3.1.3.
    fn image_from_addresses(&self, file: Vec<u8>) -> Result<Image, Cause> {
        let inconsistent = || Cause::damaged("the addresses in its Multiboot header disagree");
        let addresses = words(&file, self.offset + 12).ok_or_else(inconsistent)?;
        let [header, start, data_end, bss_end, entry] = addresses.map(u64::from);
        let from_start = |address: u64| address.checked_sub(start).ok_or_else(inconsistent);
        let offset =
            (self.offset as u64).checked_sub(from_start(header)?).ok_or_else(inconsistent)?;
        let length = if data_end == 0 { file.len() as u64 - offset } else { from_start(data_end)? };
        let size = if bss_end == 0 { length } else { from_start(bss_end)? };
        let segment = Segment::new(&file, offset, length, start, size)?;
        Image::new(file, vec![segment], entry)
    }
}

pub fn load(image: &Image, ram: &Ram, spec: &BootSpec) -> Result<CpuState, Cause> {
    // As with QEMU, the first word names the kernel, which takes it for `argv[0]`.
    let name = spec.kernel.path.file_name().unwrap_or_default().to_string_lossy();
    let command_line = format!("{} {}", name.replace(char::is_whitespace, "_"), spec.command_line);
    let module =
        map::prepare(ram, spec, &Needs::small_kernel(image.end(), command_line.trim_end()))?;
    image.copy_to(ram);

    if let Some(module) = &module {
        map::write(ram, MODULE_LIST, &pack([module.start, module.end, MODULE_NAME]));
        map::write(ram, MODULE_NAME, b"initrd");
    }
    map::write(ram, LOADER_NAME, b"asfvm");
    // Each entry starts with the size of its rest.
    let entry = |Region { start, size, kind }| {
        pack([20, start, start >> 32, size, size >> 32, kind.into()])
    };
    let memory_map: Vec<u8> = map::regions(ram).into_iter().flat_map(entry).collect();
    map::write(ram, MEMORY_MAP, &memory_map);
    for (offset, value) in [
        (0, INFO_FLAGS),
        (4, map::LEGACY_HOLE.start / 1024),
        (8, (map::low_ram_end(ram) - map::LEGACY_HOLE.end) / 1024),
        (16, map::COMMAND_LINE),
        (20, module.is_some().into()),
        (24, MODULE_LIST),
        (44, memory_map.len() as u64),
        (48, MEMORY_MAP),
        (64, LOADER_NAME),
    ] {
        map::write(ram, map::BOOT_INFO + offset, &pack([value]));
    }

    let mut state = entry::protected_mode(ram, image.entry);
    state.gpr[gpr::RAX] = LOADER_MAGIC;
    state.gpr[gpr::RBX] = map::BOOT_INFO;
    Ok(state)
}
