//! Segment registers and the descriptors that they cache.

use serde::{Deserialize, Serialize};

/// A segment register, in the order of its encoding.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Sreg {
    Es,
    Cs,
    Ss,
    Ds,
    Fs,
    Gs,
}

impl Sreg {
    pub const ALL: [Self; 6] = [Self::Es, Self::Cs, Self::Ss, Self::Ds, Self::Fs, Self::Gs];
}

/// Bits of [`Segment::attributes`]: bits 55:40 of a descriptor, without the limit.
pub mod attr {
    pub const TYPE: u16 = 0xF;
    pub const ACCESSED: u16 = 1 << 0;
    /// Data is writable; code is readable.
    pub const READ_WRITE: u16 = 1 << 1;
    /// Data expands down; code conforms.
    pub const DOWN_CONFORMING: u16 = 1 << 2;
    pub const CODE: u16 = 1 << 3;
    /// Code or data, as opposed to a system descriptor.
    pub const USER: u16 = 1 << 4;
    pub const DPL_SHIFT: u16 = 5;
    pub const PRESENT: u16 = 1 << 7;
    pub const AVAILABLE: u16 = 1 << 12;
    pub const LONG: u16 = 1 << 13;
    pub const BIG: u16 = 1 << 14;
    pub const GRANULAR: u16 = 1 << 15;

    pub const REAL_DATA: u16 = PRESENT | USER | READ_WRITE | ACCESSED;
    pub const FLAT_DATA: u16 = REAL_DATA | BIG | GRANULAR;
    pub const FLAT_CODE_32: u16 = FLAT_DATA | CODE;
    pub const FLAT_CODE_64: u16 = REAL_DATA | CODE | LONG | GRANULAR;
}

/// Types of system descriptors. The wide ones are 32-bit, or 64-bit in long mode.
pub mod system_type {
    pub const TSS_16: u16 = 1;
    pub const LDT: u16 = 2;
    pub const CALL_GATE_16: u16 = 4;
    pub const TASK_GATE: u16 = 5;
    pub const INTERRUPT_GATE_16: u16 = 6;
    pub const TRAP_GATE_16: u16 = 7;
    pub const TSS: u16 = 9;
    pub const CALL_GATE: u16 = 12;
    pub const INTERRUPT_GATE: u16 = 14;
    pub const TRAP_GATE: u16 = 15;
    /// Added to the type of a TSS that is in use.
    pub const BUSY: u16 = 2;
    /// Set in the type of a gate or TSS that is wider than 16 bits.
    pub const WIDE: u16 = 8;
}

/// The bit of a selector that picks the LDT.
pub const IN_LDT: u16 = 1 << 2;

pub fn rpl(selector: u16) -> u8 {
    (selector & 3) as u8
}

pub fn is_null(selector: u16) -> bool {
    selector & !3 == 0
}

/// A selector with its hidden descriptor. A null segment is one that is not present.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Segment {
    pub base: u64,
    /// The last valid offset, in bytes.
    pub limit: u32,
    pub selector: u16,
    pub attributes: u16,
}

impl Segment {
    pub const KERNEL_CODE_64_DESCRIPTOR: u64 = 0x00AF_9B00_0000_FFFF;

    /// A segment that covers 4 GiB from zero, at the privilege level of its selector.
    pub fn flat(selector: u16, attributes: u16) -> Self {
        let attributes = attributes | (selector & 3) << attr::DPL_SHIFT;
        Self { base: 0, limit: u32::MAX, selector, attributes }
    }

    /// Unpacks the eight bytes of a descriptor.
    pub fn from_descriptor(selector: u16, descriptor: u64) -> Self {
        let attributes = (descriptor >> 40) as u16 & 0xF0FF;
        let units = (descriptor & 0xFFFF | descriptor >> 32 & 0xF_0000) as u32;
        Self {
            base: descriptor >> 16 & 0xFF_FFFF | descriptor >> 32 & 0xFF00_0000,
            limit: if attributes & attr::GRANULAR == 0 { units } else { units << 12 | 0xFFF },
            selector,
            attributes,
        }
    }

    /// Packs the eight bytes of a descriptor.
    pub fn descriptor(&self) -> u64 {
        let units = u64::from(if self.has(attr::GRANULAR) { self.limit >> 12 } else { self.limit });
        units & 0xFFFF
            | (self.base & 0xFF_FFFF) << 16
            | u64::from(self.attributes) << 40
            | (units & 0xF_0000) << 32
            | (self.base & 0xFF00_0000) << 32
    }

    /// Whether all of `attributes` are set.
    pub fn has(&self, attributes: u16) -> bool {
        self.attributes & attributes == attributes
    }

    pub fn dpl(&self) -> u8 {
        (self.attributes >> attr::DPL_SHIFT & 3) as u8
    }

    pub fn is_code(&self) -> bool {
        self.has(attr::USER | attr::CODE)
    }

    pub fn is_conforming(&self) -> bool {
        self.is_code() && self.has(attr::DOWN_CONFORMING)
    }

    pub fn is_readable(&self) -> bool {
        self.has(attr::USER) && (!self.has(attr::CODE) || self.has(attr::READ_WRITE))
    }

    pub fn is_writable(&self) -> bool {
        self.has(attr::USER | attr::READ_WRITE) && !self.has(attr::CODE)
    }

    /// The type of a system descriptor; `None` for code and data.
    pub fn system_type(&self) -> Option<u16> {
        (!self.has(attr::USER)).then_some(self.attributes & attr::TYPE)
    }
}

/// GDTR or IDTR.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DescriptorTable {
    pub base: u64,
    pub limit: u16,
}

/// A call, interrupt, trap or task gate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Gate {
    pub offset: u64,
    pub selector: u16,
    /// A [`system_type`]; more than any of them if the descriptor is code or data.
    pub kind: u16,
    pub dpl: u8,
    pub present: bool,
    /// The words that a call gate copies, or the interrupt-stack index.
    pub parameter: u8,
}

impl Gate {
    /// Unpacks a descriptor. `upper` is its second half in long mode, and otherwise zero.
    pub fn new(lower: u64, upper: u64) -> Self {
        let kind = (lower >> 40) as u16 & (attr::USER | attr::TYPE);
        let middle = if kind & system_type::WIDE == 0 { 0 } else { lower >> 48 << 16 };
        Self {
            offset: upper << 32 | middle | lower & 0xFFFF,
            selector: (lower >> 16) as u16,
            kind,
            dpl: (lower >> 45 & 3) as u8,
            present: lower >> 47 & 1 != 0,
            parameter: (lower >> 32) as u8,
        }
    }

    /// Both halves of a 64-bit interrupt gate that ring 3 cannot call.
    pub fn kernel_interrupt(selector: u16, offset: u64) -> [u64; 2] {
        let attributes = u64::from(attr::PRESENT | system_type::INTERRUPT_GATE);
        let middle = attributes << 40 | u64::from(selector) << 16;
        [(offset >> 16) << 48 | middle | offset & 0xFFFF, offset >> 32]
    }

    /// Whether it is an interrupt or trap gate that is valid in or outside long mode.
    pub fn is_for_events(&self, long_mode: bool) -> bool {
        match self.kind {
            system_type::INTERRUPT_GATE | system_type::TRAP_GATE => true,
            system_type::INTERRUPT_GATE_16 | system_type::TRAP_GATE_16 => !long_mode,
            _ => false,
        }
    }
}
