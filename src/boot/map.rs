//! What goes where in RAM at boot, and the parts that all boot protocols share.

use std::ops::Range;

use vm_memory::Bytes;

use super::{AdvisedMemory, BootSpec, Cause, acpi, unpacked_size};
use crate::devices::layout::port;
use crate::memory::{GuestAddress, LOW_RAM_LIMIT, PAGE_SIZE, Ram};

/// Fields of the BIOS data area.
const COM1_PORT: u64 = 0x400;
const BASE_MEMORY_KIB: u64 = 0x413;

pub const GDT: u64 = 0x500;
/// A page for the structure that the boot protocol hands over.
pub const BOOT_INFO: u64 = 0x1_0000;
/// Six pages.
pub const PAGE_TABLES: u64 = 0x1_1000;
pub const STACK_TOP: u64 = 0x1_8000;
pub const COMMAND_LINE: u64 = 0x1_8000;
const BOOT_DATA_END: u64 = 0x2_0000;

/// The stretch that a PC keeps for video memory and firmware.
pub const LEGACY_HOLE: Range<u64> = 0x9_FC00..0x10_0000;
/// It starts with the RSDP, where kernels search for it.
pub const ACPI_TABLES: Range<u64> = 0xE_0000..0xF_0000;
/// Where a kernel jumps to reboot through the BIOS.
const RESET_VECTOR: u64 = 0xF_FFF0;
/// `mov al, 0xFE; out 0x64, al; hlt`
const RESET_CODE: [u8; 5] = [0xB0, 0xFE, 0xE6, port::KEYBOARD_COMMAND as u8, 0xF4];

const E820_RAM: u32 = 1;
const E820_RESERVED: u32 = 2;

/// An entry of the memory map. All three protocols number its kinds as E820 does.
pub struct Region {
    pub start: u64,
    pub size: u64,
    pub kind: u32,
}

pub fn regions(ram: &Ram) -> Vec<Region> {
    let region = |Range { start, end }, kind| Region { start, size: end - start, kind };
    let usable = |(GuestAddress(start), size): (GuestAddress, u64)| {
        region(start.max(LEGACY_HOLE.end)..start + size, E820_RAM)
    };
    let low = [region(0..LEGACY_HOLE.start, E820_RAM), region(LEGACY_HOLE, E820_RESERVED)];
    low.into_iter().chain(ram.ranges().map(usable)).filter(|region| region.size != 0).collect()
}

pub fn low_ram_end(ram: &Ram) -> u64 {
    ram.size().min(LOW_RAM_LIMIT)
}

/// Checks that part of a kernel could be loaded here, given enough RAM. The rest of the legacy
/// hole is allowed, since linkers put the ELF header just below a kernel that starts at 1 MiB.
pub fn check_free(memory: &Range<u64>) -> Result<(), Cause> {
    let overlaps = |taken: Range<u64>| memory.start < taken.end && taken.start < memory.end;
    if overlaps(0..BOOT_DATA_END) || overlaps(ACPI_TABLES) || memory.end > LOW_RAM_LIMIT {
        return Err(Cause::LoadAddress(memory.start));
    }
    Ok(())
}

/// Stores boot data in a place that [`prepare`] has found to be RAM.
pub fn write(ram: &Ram, address: u64, bytes: &[u8]) {
    if !bytes.is_empty() {
        ram.mapping()
            .write_slice(bytes, GuestAddress(address))
            .expect("the size of RAM was checked");
    }
}

/// What a kernel and its boot protocol ask for.
pub struct Needs<'a> {
    pub kernel_end: u64,
    pub command_line: &'a str,
    pub command_line_limit: usize,
    /// The initrd goes as high as it can below this. If `None`, it follows the kernel.
    pub initrd_ceiling: Option<u64>,
}

impl<'a> Needs<'a> {
    /// Multiboot and PVH kernels state no limits, and often map only the start of RAM.
    pub fn small_kernel(kernel_end: u64, command_line: &'a str) -> Self {
        Self { kernel_end, command_line, command_line_limit: usize::MAX, initrd_ceiling: None }
    }
}

/// Checks that everything fits, and writes the firmware's tables, the command line and the
/// initrd. Gives the place of the initrd.
pub fn prepare(ram: &Ram, spec: &BootSpec, needs: &Needs) -> Result<Option<Range<u64>>, Cause> {
    let length = needs.command_line.len();
    let limit = needs.command_line_limit.min((BOOT_DATA_END - COMMAND_LINE - 1) as usize);
    if length > limit {
        return Err(Cause::CommandLineTooLong { length, limit });
    }
    if needs.command_line.contains('\0') {
        return Err(Cause::CommandLineNul);
    }
    let initrd = spec.initrd.unwrap_or_default();
    let size = initrd.len() as u64;
    let start = place_initrd(ram, spec, needs)?;

    write(ram, COM1_PORT, &port::COM1.to_le_bytes());
    write(ram, BASE_MEMORY_KIB, &((LEGACY_HOLE.start / 1024) as u16).to_le_bytes());
    write(ram, RESET_VECTOR, &RESET_CODE);
    write(
        ram,
        ACPI_TABLES.start,
        &acpi::tables(ACPI_TABLES.start as u32, spec.cpus, spec.virtio_devices),
    );
    write(ram, COMMAND_LINE, needs.command_line.as_bytes());
    write(ram, start, initrd);
    Ok(spec.initrd.map(|_| start..start + size))
}

fn place_initrd(ram: &Ram, spec: &BootSpec, needs: &Needs) -> Result<u64, Cause> {
    let initrd = spec.initrd.unwrap_or_default();
    let size = initrd.len() as u64;
    let floor = needs.kernel_end.max(LEGACY_HOLE.end).next_multiple_of(PAGE_SIZE);
    let ceiling = needs.initrd_ceiling.unwrap_or(u64::MAX).min(LOW_RAM_LIMIT) & !(PAGE_SIZE - 1);
    let (limit, needed) = (ceiling.saturating_sub(floor), floor + size);
    if size > limit {
        return Err(Cause::InitrdTooLarge { size, limit });
    }
    if needed > low_ram_end(ram) {
        let advised = AdvisedMemory::new(floor, unpacked_size(initrd), spec.cpus);
        return Err(Cause::Memory { needed, size: ram.size(), initrd: size != 0, advised });
    }
    Ok(match needs.initrd_ceiling {
        Some(_) => (ceiling.min(low_ram_end(ram)) - size) & !(PAGE_SIZE - 1),
        None => floor,
    })
}
