//! Small kernels of each kind, for tests and fuzzing.

use linux_loader::bootparam::setup_header;
use vm_memory::ByteValued;

pub const MIB: u64 = 1 << 20;
pub const CODE: &[u8; 8] = b"the code";
pub const HIGH: u64 = 0xFFFF_FFFF_8000_0000;

pub fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

pub fn patched(mut file: Vec<u8>, offset: usize, bytes: &[u8]) -> Vec<u8> {
    file.resize(file.len().max(offset + bytes.len()), 0);
    file[offset..][..bytes.len()].copy_from_slice(bytes);
    file
}

pub fn note(name: &str, kind: u32, value: u32) -> Vec<u8> {
    let mut padded = name.as_bytes().to_vec();
    padded.resize((name.len() + 1).next_multiple_of(4), 0);
    [words(&[name.len() as u32 + 1, 4, kind]), padded, words(&[value])].concat()
}

pub fn multiboot_header(flags: u32) -> Vec<u8> {
    words(&[0x1BAD_B002, flags, (0x1BAD_B002 + flags).wrapping_neg()])
}

/// An executable with a note segment, and a segment of 1 MiB that starts with `CODE` and `rest`.
pub fn elf(bits: usize, physical: u64, linked: u64, notes: &[u8], rest: &[u8]) -> Vec<u8> {
    let address = |value: u64| value.to_le_bytes()[..bits / 8].to_vec();
    let segment = |kind, offset, length: usize, size| {
        let places = [offset, linked, physical, length as u64, size].map(address).concat();
        match bits {
            32 => [words(&[kind]), places, words(&[7, 4])].concat(),
            _ => [words(&[kind, 7]), places, address(4)].concat(),
        }
    };
    let segments =
        [segment(1, 0x200, CODE.len() + rest.len(), MIB), segment(4, 0x100, notes.len(), 0)];
    let header = [
        patched(vec![0; 16], 0, &[0x7F, b'E', b'L', b'F', bits as u8 / 32, 1, 1]),
        words(&[if bits == 32 { 3 << 16 | 2 } else { 62 << 16 | 2 }, 1]),
        [linked, 0x40, 0].map(address).concat(),
        words(&[0, (segments[0].len() as u32) << 16, 2]),
    ];
    let file = patched(patched(header.concat(), 0x40, &segments.concat()), 0x100, notes);
    patched(file, 0x200, &[CODE, rest].concat())
}

pub fn vmlinux() -> Vec<u8> {
    let notes = [note("Xen", 18, 0x100_0004), note("Linux", 0x100, 0)].concat();
    elf(64, 16 * MIB, HIGH + 16 * MIB, &notes, &[])
}

pub fn pvh() -> Vec<u8> {
    elf(64, MIB, HIGH, &note("Xen", 18, 0x10_0004), &[])
}

/// A Multiboot kernel that is not ELF. It loads from offset 0x40 to 2 MiB.
pub fn flat_multiboot(data_end: u32) -> Vec<u8> {
    let addresses = words(&[0x20_0008, 0x20_0000, data_end, 0x30_0000, 0x20_0000]);
    [&[0xCC; 0x40][..], CODE, &multiboot_header(1 << 16), &addresses].concat()
}

pub fn bzimage(payload: &[u8]) -> Vec<u8> {
    let code = patched(patched(Vec::new(), 0x200, CODE), 0x300, payload);
    let header = setup_header {
        setup_sects: 1,
        syssize: code.len().div_ceil(16) as u32,
        header: u32::from_le_bytes(*b"HdrS"),
        version: 0x20F,
        loadflags: 1,
        xloadflags: 1,
        initrd_addr_max: 0x7FFF_FFFF,
        cmdline_size: 255,
        payload_offset: 0x300,
        payload_length: payload.len() as u32,
        pref_address: 16 * MIB,
        init_size: 4 * MIB as u32,
        ..Default::default()
    };
    patched(patched(Vec::new(), 0x1F1, header.as_slice()), 0x400, &code)
}
