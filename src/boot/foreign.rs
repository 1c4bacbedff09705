//! Recognises the files that get mistaken for a kernel, in order to say what they are.

use super::Cause;

pub fn has_magic(file: &[u8], offset: usize, magic: &[u8]) -> bool {
    file.get(offset..).is_some_and(|rest| rest.starts_with(magic))
}

pub fn is_initrd(file: &[u8]) -> bool {
    // Every ASCII variant of cpio.
    file.starts_with(b"07070")
}

/// What a file that follows no boot protocol is instead.
pub fn describe(file: &[u8]) -> Cause {
    let has = |offset, magic: &[u8]| has_magic(file, offset, magic);
    match file {
        [] => Cause::NotAKernel("empty"),
        [b'#', b'!', ..] => Cause::Program,
        _ if is_initrd(file) => Cause::Initrd,
        _ if has(0, b"!<arch>") => Cause::NotAKernel("an archive"),
        _ if has(0x38, b"ARM\x64") || has(0x24, b"\x18\x28\x6F\x01") => Cause::Architecture("Arm"),
        _ if has(0x38, b"RSC\x05") => Cause::Architecture("RISC-V"),
        _ if has(0, b"MZ") && has(4, b"zimg") => Cause::Architecture("another architecture"),
        _ if has(0, b"MZ") => Cause::NotAKernel("an EFI or Windows program"),
        _ if has(257, b"ustar") => Cause::NotAKernel("a tar archive"),
        _ if has(0x8001, b"CD001") => Cause::NotAKernel("a CD image"),
        _ if has(0, b"QFI\xFB") || has(510, b"\x55\xAA") || has(0x438, b"\x53\xEF") => {
            Cause::NotAKernel("a disk image")
        }
        _ => Cause::NotAKernel("not a kernel of any known format"),
    }
}
