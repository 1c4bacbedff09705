//! The stored trace of version 1. The fuzzer starts from it too.

/// The bytes that `version-1.hex` spells out.
pub fn fixture() -> Vec<u8> {
    let lines = include_str!("version-1.hex").lines().flat_map(|line| line.split('#').next());
    let words = lines.flat_map(str::split_whitespace);
    words.map(|byte| u8::from_str_radix(byte, 16).unwrap()).collect()
}
