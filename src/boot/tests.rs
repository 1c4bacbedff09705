//! Loads small kernels of each kind, and looks at RAM as they would.

use std::fs;

use linux_loader::bootparam::boot_params;
use linux_loader::start_info::hvm_start_info;
use proptest::prelude::*;
use vm_memory::{ByteValued, Bytes};

use super::compression::Compression;
use super::compression::tests::{ALL, pack};
use super::samples::*;
use super::*;
use crate::memory::GuestAddress;
use crate::x86::bits::cr0;
use crate::x86::segment::{Segment, Sreg};
use crate::x86::state::gpr;

const INITRD: &[u8; 8] = b"070701 x";

struct Guest {
    ram: Ram,
    state: CpuState,
}

impl Guest {
    fn boot(file: &[u8], memory: u64, command_line: &str) -> Result<Self, Error> {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("my kernel");
        fs::write(&path, file).unwrap();
        let (kernel, ram) = (&Kernel::open(&path)?, Ram::new(memory).unwrap());
        let state = load(
            &ram,
            &BootSpec { kernel, initrd: Some(INITRD), command_line, cpus: 2, virtio_devices: 0 },
        )?;
        Ok(Self { ram, state })
    }

    fn read<T: ByteValued>(&self, address: impl Into<u64>) -> T {
        self.ram.mapping().read_obj(GuestAddress(address.into())).unwrap()
    }

    /// Checks the mode, and that the GDT agrees with the segment registers.
    fn assert_starts(&self, bits: u32, rip: u64) {
        let sys = &self.state.sys;
        assert_eq!(
            (sys.code_bits(), sys.cr0 & cr0::PG != 0, self.state.rip),
            (bits, bits == 64, rip)
        );
        for segment in Sreg::ALL.map(|register| sys[register]) {
            let descriptor = self.read(sys.gdtr.base + u64::from(segment.selector));
            assert_eq!(Segment::from_descriptor(segment.selector, descriptor), segment);
            assert!(segment.selector < sys.gdtr.limit);
        }
    }
}

fn refusal(file: &[u8], memory: u64, command_line: &str) -> String {
    Guest::boot(file, memory, command_line).err().expect("it must be refused").to_string()
}

#[test]
fn linux_gets_its_zero_page() {
    let guest = Guest::boot(&vmlinux(), 5 << 30, "quiet").unwrap();
    guest.assert_starts(64, 16 * MIB);
    assert_eq!(guest.state.sys[Sreg::Cs].selector, 0x10);
    assert_eq!(guest.read::<[u8; 8]>(guest.state.rip), *CODE);

    let page: boot_params = guest.read(guest.state.gpr[gpr::RSI]);
    assert_eq!(guest.read::<[u8; 6]>(page.hdr.cmd_line_ptr), *b"quiet\0");
    assert_eq!((page.hdr.ramdisk_image, page.hdr.ramdisk_size), (0xBFFF_F000, 8));
    assert_eq!(guest.read::<[u8; 8]>(page.hdr.ramdisk_image), *INITRD);
    assert_eq!(guest.read::<[u8; 8]>(page.acpi_rsdp_addr), *b"RSD PTR ");
    let map = page.e820_table.map(|entry| (entry.addr, entry.addr + entry.size, entry.r#type));
    assert_eq!(
        map[..page.e820_entries.into()],
        [(0, 0x9_FC00, 1), (0x9_FC00, MIB, 2), (MIB, 3 << 30, 1), (4 << 30, 6 << 30, 1)]
    );
}

#[test]
fn linux_starts_with_4_gib_mapped() {
    let guest = Guest::boot(&vmlinux(), 32 * MIB, "").unwrap();
    for address in [0, 16 * MIB, 0xFFE0_0000] {
        let entry = [39, 30, 21].into_iter().fold(guest.state.sys.cr3, |entry, shift| {
            guest.read((entry & !0xFFF) + (address >> shift & 511) * 8)
        });
        assert_eq!(entry, address | 0x83);
    }
}

#[test]
fn an_old_vmlinux_is_known_by_its_banner() {
    let file = elf(64, 16 * MIB, HIGH, &[], b"Linux version 4.9");
    Guest::boot(&file, 32 * MIB, "").unwrap().assert_starts(64, 16 * MIB);
}

#[test]
fn the_host_unpacks_payloads_and_whole_files() {
    for packed in ALL.map(|compression| pack(compression, &vmlinux())) {
        for file in [bzimage(&packed), packed] {
            let guest = Guest::boot(&file, 32 * MIB, "").unwrap();
            guest.assert_starts(64, 16 * MIB);
            assert_eq!(guest.read::<[u8; 8]>(guest.state.rip), *CODE);
        }
    }
}

#[test]
fn other_payloads_unpack_themselves() {
    let guest = Guest::boot(&bzimage(b"\x89LZO"), 3 << 30, "").unwrap();
    guest.assert_starts(64, 16 * MIB + 0x200);
    assert_eq!(guest.read::<[u8; 8]>(guest.state.rip), *CODE);
    let header = guest.read::<boot_params>(guest.state.gpr[gpr::RSI]).hdr;
    assert_eq!((header.ramdisk_image, header.init_size), (0x7FFF_F000, 4 << 20));
    assert_eq!(guest.read::<[u8; 9]>(header.cmd_line_ptr), *b"nokaslr \0");
}

#[test]
fn multiboot_kernels_get_their_information() {
    for file in [
        elf(32, 2 * MIB, 0xC000_0000, &[], &multiboot_header(3)),
        elf(64, 2 * MIB, 2 * MIB, &[], &multiboot_header(7)),
        flat_multiboot(0),
        flat_multiboot(0x20_0010),
    ] {
        let guest = Guest::boot(&file, 4 << 30, "a b").unwrap();
        guest.assert_starts(32, 2 * MIB);
        assert_eq!((guest.state.gpr[gpr::RAX], guest.read(guest.state.rip)), (0x2BAD_B002, *CODE));

        let info: [u32; 17] = guest.read(guest.state.gpr[gpr::RBX]);
        assert_eq!((info[0], info[1], info[2], info[5]), (0x24D, 639, 3071 * 1024, 1));
        assert_eq!(guest.read::<[u8; 14]>(info[4]), *b"my_kernel a b\0");
        assert_eq!(guest.read::<[u32; 2]>(info[6]), [0x30_0000, 0x30_0008]);
        assert_eq!(guest.read::<[u8; 8]>(3 * MIB), *INITRD);
        assert_eq!(guest.read::<[u32; 6]>(info[12] + info[11] - 24), [20, 0, 1, 1 << 30, 0, 1]);
        assert_eq!(guest.read::<[u8; 6]>(info[16]), *b"asfvm\0");
    }
}

#[test]
fn a_pvh_kernel_gets_its_start_info() {
    let guest = Guest::boot(&pvh(), 8 * MIB, "a b").unwrap();
    guest.assert_starts(32, MIB + 4);
    let info: hvm_start_info = guest.read(guest.state.gpr[gpr::RBX]);
    assert_eq!((info.magic, info.nr_modules, info.memmap_entries), (0x336E_C578, 1, 3));
    assert_eq!(guest.read::<[u8; 4]>(info.cmdline_paddr), *b"a b\0");
    assert_eq!(guest.read::<[u64; 2]>(info.modlist_paddr), [2 * MIB, 8]);
    assert_eq!(guest.read::<[u64; 3]>(info.memmap_paddr + 48), [MIB, 7 * MIB, 1]);
    assert_eq!([MIB, info.rsdp_paddr].map(|at| guest.read::<[u8; 8]>(at)), [*CODE, *b"RSD PTR "]);
}

#[test]
fn wrong_files_are_named_for_what_they_are() {
    let gzipped = pack(Compression::Gzip, &vmlinux());
    for (file, expected) in [
        (vec![], "it is empty; give --kernel"),
        (b"hello".to_vec(), "not a kernel of any known format"),
        (patched(INITRD.to_vec(), 0x80, &flat_multiboot(0)), "give it to --initrd"),
        (pack(Compression::Zstd, INITRD), "give it to --initrd"),
        (b"#!/bin/sh".to_vec(), "it is a user program"),
        (patched(elf(64, 0, 0, &[], &[]), 16, &[3]), "it is a user program"),
        (elf(64, 4 * MIB, 4 * MIB, &note("GNU", 1, 0), &[]), "it is a user program"),
        (elf(64, MIB, MIB, &[], &[]), "neither a Multiboot 1 header"),
        (b"!<arch>\n".to_vec(), "it is an archive"),
        (b"QFI\xFB".to_vec(), "a disk image"),
        (patched(vmlinux(), 16, &[1]), "an object file"),
        (patched(vmlinux(), 18, &[183]), "built for Arm"),
        (pack(Compression::Gzip, &patched(b"MZ".to_vec(), 0x38, b"ARM\x64")), "built for Arm"),
        (elf(32, MIB, MIB, &note("Linux", 0, 0), &[]), "built for 32-bit x86"),
        (patched(bzimage(&gzipped), 0x236, &[0]), "built for 32-bit x86"),
        (vmlinux()[..0x204].to_vec(), "truncated, with 516 of at least 520 bytes"),
        (bzimage(&gzipped)[..0x600].to_vec(), "truncated, with 1536 of"),
        (patched(bzimage(&gzipped), 0x720, b"oops"), "it is damaged (unpacking it: "),
        (flat_multiboot(0x21_0000), "truncated"),
        (flat_multiboot(0x10_0000), "addresses in its Multiboot header disagree"),
        (multiboot_header(0x13), "unknown flags 0x10"),
        (elf(32, 0x7C00, 0x7C00, &[], &multiboot_header(0)), "it loads at 0x7c00"),
        (elf(64, HIGH, HIGH, &[], &multiboot_header(0)), "it loads at 0xffffffff80000000"),
        (elf(64, MIB, MIB, &note("Xen", 18, 64), &[]), "nothing is loaded at its entry point"),
    ] {
        let message = refusal(&file, 32 * MIB, "");
        assert!(message.contains("my kernel: ") && message.contains(expected), "{message}");
    }
}

#[test]
fn wrong_paths_are_refused_without_reading() {
    let folder = tempfile::tempdir().unwrap();
    let path = |name| folder.path().join(name);
    fs::File::create(path("huge")).unwrap().set_len(3 << 30).unwrap();
    let _socket = std::os::unix::net::UnixListener::bind(path("socket")).unwrap();
    for (name, expected) in [
        ("absent", "there is no such file"),
        ("huge", "limit of 2048 MiB"),
        ("socket", "not a regular file"),
    ] {
        let message = Kernel::open(&path(name)).err().unwrap().to_string();
        assert!(message.contains(expected), "{message}");
    }
    let denied = std::io::Error::from_raw_os_error(libc::EACCES);
    assert!(Cause::from(denied).to_string().contains("may not read"));
}

#[test]
fn limits_are_exact_and_stated() {
    let file = bzimage(b"?");
    assert!(Guest::boot(&file, 20 * MIB + 4096, &"x".repeat(255)).is_ok());
    for (file, memory, command_line, expected) in [
        (&file, 20 * MIB, "", "with its initrd takes 21 MiB of memory, and the guest has 20 MiB"),
        (&pvh(), 4096, "", "takes 3 MiB"),
        (&file, 32 * MIB, &"x".repeat(256), "has 256 bytes, and it takes at most 255"),
        (&pvh(), 32 * MIB, &"x".repeat(40_000), "at most 32767"),
        (&file, 32 * MIB, "a\0b", "NUL"),
        (&patched(file.clone(), 0x22F, &[0]), 32 * MIB, "", "at most 0 MiB fit"),
    ] {
        let message = refusal(file, memory, command_line);
        assert!(message.contains(expected), "{message}");
    }
}

proptest! {
    /// A corrupt kernel is refused, or starts inside RAM. It never causes a panic.
    #[test]
    fn corrupt_kernels_are_survived(
        kind in 0..5_usize,
        changes in prop::collection::vec((0..0x270_usize, 1..=8_usize, any::<u8>()), 1..6),
        length in 0..0x2000_usize,
    ) {
        let multiboot = || elf(32, MIB, MIB, &[], &multiboot_header(0));
        let mut file = [vmlinux, pvh, multiboot, || flat_multiboot(0), || bzimage(b"?")][kind]();
        for (offset, count, byte) in changes {
            file = patched(file, offset, &vec![byte; count]);
        }
        file.truncate(length);
        if let Ok(guest) = Guest::boot(&file, 64 * MIB, "") {
            prop_assert!(guest.state.rip < 64 * MIB);
        }
    }
}
