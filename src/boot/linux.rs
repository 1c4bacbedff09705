//! Linux's 64-bit boot protocol (`Documentation/arch/x86/boot.rst`).

use std::io::Cursor;

use linux_loader::bootparam::{
    LOADED_HIGH, XLF_CAN_BE_LOADED_ABOVE_4G, XLF_KERNEL_64, boot_e820_entry, boot_params,
    setup_header,
};
use linux_loader::loader::{self, KernelLoader};
use vm_memory::ByteValued;

use super::compression::{Compression, SIZE_LIMIT};
use super::foreign::has_magic;
use super::image::Elf;
use super::map::{self, Needs, Region};
use super::{BootSpec, Cause, entry};
use crate::memory::{GuestAddress, Ram};
use crate::x86::state::{CpuState, gpr};

const HEADER_OFFSET: usize = 0x1F1;
const MAGIC_OFFSET: usize = 0x202;
const MAGIC: [u8; 4] = *b"HdrS";
/// The first version that says whether there is a 64-bit entry point.
const OLDEST_VERSION: u16 = 0x020C;
const SECTOR: usize = 512;
/// From the start of a bzImage's protected-mode code.
const ENTRY_64: u64 = 0x200;
const UNREGISTERED_LOADER: u8 = 0xFF;
const NO_KASLR: &str = "nokaslr ";
const NOT_64_BIT: Cause = Cause::Architecture("32-bit x86, or is a Linux older than 3.8");

pub struct Linux {
    header: setup_header,
    pub(super) file: Vec<u8>,
    /// Where a bzImage that unpacks itself is loaded. `None` if `file` is a vmlinux.
    bzimage_address: Option<u64>,
    entry: u64,
    pub(super) end: u64,
}

impl Linux {
    pub fn is_bzimage(file: &[u8]) -> bool {
        has_magic(file, MAGIC_OFFSET, &MAGIC)
    }

    pub fn from_vmlinux(elf: &Elf, file: Vec<u8>) -> Result<Self, Cause> {
        if !elf.is_64_bit {
            return Err(Cause::Architecture("32-bit x86"));
        }
        let image = elf.image(file, elf.entry())?;
        // A vmlinux has no header, so this is what its bzImage would say.
        let header = setup_header {
            boot_flag: 0xAA55,
            header: u32::from_le_bytes(MAGIC),
            version: OLDEST_VERSION,
            loadflags: LOADED_HIGH,
            xloadflags: XLF_KERNEL_64 | XLF_CAN_BE_LOADED_ABOVE_4G,
            kernel_alignment: 2 << 20,
            cmdline_size: 2047,
            ..setup_header::default()
        };
        let (entry, end) = (image.entry, image.end());
        Ok(Self { header, file: image.file, bzimage_address: None, entry, end })
    }

    pub fn from_bzimage(file: Vec<u8>) -> Result<Self, Cause> {
        let mut header = setup_header::default();
        let header_end = HEADER_OFFSET + size_of::<setup_header>();
        Cause::unless_truncated(&file, header_end as u64)?;
        header.as_mut_slice().copy_from_slice(&file[HEADER_OFFSET..header_end]);
        if header.version < OLDEST_VERSION || header.xloadflags & XLF_KERNEL_64 == 0 {
            return Err(NOT_64_BIT);
        }
        let setup_sectors = if header.setup_sects == 0 { 4 } else { header.setup_sects.into() };
        let code_start = (setup_sectors + 1) * SECTOR;
        // The size is in paragraphs, of which the last may be partial.
        let code_size = (u64::from(header.syssize) * 16).saturating_sub(15);
        Cause::unless_truncated(&file, code_start as u64 + code_size)?;
        let code = &file[code_start..];

        if let Some(vmlinux) = unpack_payload(&header, code)?
            && let Some(elf) = Elf::parse(&vmlinux)?
        {
            return Ok(Self { header, ..Self::from_vmlinux(&elf, vmlinux)? });
        }
        let address = header.pref_address;
        let end = address.saturating_add(u64::from(header.init_size).max(code.len() as u64));
        map::check_free(&(address..end))?;
        let entry = address.saturating_add(ENTRY_64);
        Ok(Self { header, file, bzimage_address: Some(address), entry, end })
    }

    pub fn load(&self, ram: &Ram, spec: &BootSpec) -> Result<CpuState, Cause> {
        let mut header = self.header;
        let anywhere = header.xloadflags & XLF_CAN_BE_LOADED_ABOVE_4G != 0;
        let highest = if anywhere { u32::MAX } else { header.initrd_addr_max };
        // Only a kernel's own unpacker can move it, and debuggers expect it where it was linked.
        let has_room = spec.command_line.len() + NO_KASLR.len() <= header.cmdline_size as usize;
        let fixed = if self.bzimage_address.is_some() && has_room { NO_KASLR } else { "" };
        let needs = Needs {
            kernel_end: self.end,
            command_line: &[fixed, spec.command_line].concat(),
            command_line_limit: header.cmdline_size as usize,
            initrd_ceiling: Some(u64::from(highest) + 1),
        };
        let initrd = map::prepare(ram, spec, &needs)?.filter(|at| !at.is_empty()).unwrap_or(0..0);

        let file = &mut Cursor::new(&self.file);
        let loaded = match self.bzimage_address.map(GuestAddress) {
            None => loader::Elf::load(ram.mapping(), None, file, None),
            address => loader::BzImage::load(ram.mapping(), address, file, None),
        };
        header.code32_start = loaded.map_err(Cause::damaged)?.kernel_load.0 as u32;
        header.type_of_loader = UNREGISTERED_LOADER;
        header.cmd_line_ptr = map::COMMAND_LINE as u32;
        header.ramdisk_image = initrd.start as u32;
        header.ramdisk_size = (initrd.end - initrd.start) as u32;
        map::write(ram, map::BOOT_INFO, zero_page(header, &map::regions(ram)).as_slice());

        let mut state = entry::long_mode(ram, self.entry);
        state.gpr[gpr::RSI] = map::BOOT_INFO;
        Ok(state)
    }
}

/// The payload of a bzImage, unless only the kernel's own code can unpack it.
fn unpack_payload(header: &setup_header, code: &[u8]) -> Result<Option<Vec<u8>>, Cause> {
    let (offset, length) = (header.payload_offset as usize, header.payload_length as usize);
    let payload = code.get(offset..offset + length);
    let payload = payload.ok_or_else(|| Cause::damaged("its payload lies outside it"))?;
    Compression::detect(payload).map(|format| format.unpack(payload, SIZE_LIMIT)).transpose()
}

fn zero_page(header: setup_header, regions: &[Region]) -> boot_params {
    let mut page = boot_params {
        hdr: header,
        acpi_rsdp_addr: map::ACPI_TABLES.start,
        e820_entries: regions.len() as u8,
        ..boot_params::default()
    };
    for (index, &Region { start, size, kind }) in regions.iter().enumerate() {
        page.e820_table[index] = boot_e820_entry { addr: start, size, r#type: kind };
    }
    page
}
