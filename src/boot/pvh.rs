//! Xen's PVH boot protocol (`xen/include/public/arch-x86/hvm/start_info.h`).

use linux_loader::start_info::{hvm_memmap_table_entry, hvm_modlist_entry, hvm_start_info};
use vm_memory::ByteValued;

use super::image::Image;
use super::map::{self, Needs, Region};
use super::{BootSpec, Cause, entry};
use crate::memory::Ram;
use crate::x86::state::{CpuState, gpr};

const MAGIC: u32 = 0x336E_C578;
const MODULE_LIST: u64 = map::BOOT_INFO + 0x100;
const MEMORY_MAP: u64 = map::BOOT_INFO + 0x200;

pub fn load(image: &Image, ram: &Ram, spec: &BootSpec) -> Result<CpuState, Cause> {
    let module = map::prepare(ram, spec, &Needs::small_kernel(image.end(), spec.command_line))?;
    image.copy_to(ram);

    let regions = map::regions(ram);
    let mut info = hvm_start_info {
        magic: MAGIC,
        version: 1,
        cmdline_paddr: map::COMMAND_LINE,
        rsdp_paddr: map::ACPI_TABLES.start,
        memmap_paddr: MEMORY_MAP,
        memmap_entries: regions.len() as u32,
        ..Default::default()
    };
    if let Some(module) = module {
        (info.nr_modules, info.modlist_paddr) = (1, MODULE_LIST);
        let (paddr, size) = (module.start, module.end - module.start);
        let entry = hvm_modlist_entry { paddr, size, ..Default::default() };
        map::write(ram, MODULE_LIST, entry.as_slice());
    }
    let places = (MEMORY_MAP..).step_by(size_of::<hvm_memmap_table_entry>());
    for (place, Region { start, size, kind }) in places.zip(regions) {
        let entry = hvm_memmap_table_entry { addr: start, size, type_: kind, reserved: 0 };
        map::write(ram, place, entry.as_slice());
    }
    map::write(ram, map::BOOT_INFO, info.as_slice());

    let mut state = entry::protected_mode(ram, image.entry);
    state.gpr[gpr::RBX] = map::BOOT_INFO;
    Ok(state)
}
