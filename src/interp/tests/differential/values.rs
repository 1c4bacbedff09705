//! Random values that favour the edges.

use fastrand::Rng;
use iced_x86::MemorySize;

use super::layout::mask;
use crate::x86::state::FpuState;

pub trait Dice {
    fn one_in(&mut self, n: u32) -> bool;
    fn pick<T: Copy>(&mut self, items: &[T]) -> T;
}

impl Dice for Rng {
    fn one_in(&mut self, n: u32) -> bool {
        self.u32(..n) == 0
    }

    fn pick<T: Copy>(&mut self, items: &[T]) -> T {
        items[self.usize(..items.len())]
    }
}

pub fn integer(rng: &mut Rng, bytes: usize) -> u64 {
    let bits = 8 * bytes as u32;
    let value = match rng.u8(..12) {
        0 => 0,
        1 => rng.i64(-2..=2) as u64,
        2 => rng.u64(..=u64::from(bits) + 2),
        3 => (1u64 << (bits - 1)).wrapping_add_signed(rng.i64(-1..=1)),
        4 => (1u64 << rng.u32(..bits)).wrapping_add_signed(rng.i64(-1..=1)),
        5 => (rng.i64(..) >> rng.u32(..64)) as u64,
        // An edge of a narrower type, extended or under other bits.
        6..=8 if bytes > 1 => {
            let narrow = 1 << rng.u32(..bytes.ilog2());
            let above = [0, u64::MAX, rng.u64(..)];
            rng.pick(&above) & !mask(narrow) | integer(rng, narrow)
        }
        _ => rng.u64(..),
    };
    value & mask(bytes)
}

/// A binary float with fields of these widths.
fn float(rng: &mut Rng, exponent_bits: u32, fraction_bits: u32) -> u128 {
    let (top, all) = ((1u64 << exponent_bits) - 1, (1u64 << fraction_bits) - 1);
    let bias = top / 2;
    let exponent = match rng.u8(..12) {
        0 | 1 => 0,
        2 | 3 => top,
        4 => rng.pick(&[1, 2, top - 1, top - 2, bias / 2, bias + bias / 2]),
        // Where conversions to integers and to narrower floats overflow or underflow.
        5 => {
            let edges = [14, 15, 16, 23, 30, 31, 52, 62, 63, 64, 127, 1023, -14, -24, -126, -1022];
            bias.saturating_add_signed(rng.pick(&edges) - rng.i64(0..2)).min(top)
        }
        6 => rng.u64(..=top),
        _ => bias - 3 + rng.u64(..12),
    };
    let fraction = match rng.u8(..8) {
        0..=2 => 0,
        3 => rng.pick(&[1, all, all / 2, all / 2 + 1]),
        4 | 5 => rng.u64(..) << rng.u32(..fraction_bits) & all,
        _ => rng.u64(..=all),
    };
    (u128::from(rng.bool()) << exponent_bits | u128::from(exponent)) << fraction_bits
        | u128::from(fraction)
}

/// An 80-bit float. A few have the wrong integer bit, as pseudo-denormals and unnormals do.
fn extended(rng: &mut Rng) -> u128 {
    let packed = float(rng, 15, 63);
    let integer_bit = (packed >> 63 & 0x7FFF != 0) != rng.one_in(24);
    packed >> 63 << 64 | u128::from(integer_bit) << 63 | packed & (u128::from(u64::MAX) >> 1)
}

/// The type of the elements of a register or of memory.
#[derive(Clone, Copy)]
pub enum Element {
    Integer(usize),
    Float(usize),
    Decimal,
}

impl Element {
    pub fn any(rng: &mut Rng) -> Self {
        let size = 1 << rng.u8(..4);
        if size >= 4 && !rng.one_in(3) { Self::Float(size) } else { Self::Integer(size) }
    }

    /// Usually the type that an operand of this size has.
    pub fn suiting(rng: &mut Rng, operand: MemorySize) -> Self {
        use MemorySize::{Bcd, Float16, Float32, Float64, Float80};
        match (operand.element_type(), operand.element_size()) {
            (Bcd, _) => Self::Decimal,
            _ if rng.one_in(8) => Self::any(rng),
            (Float16 | Float32 | Float64 | Float80, size) => Self::Float(size),
            (_, size @ (1 | 2 | 4 | 8)) => Self::Integer(size),
            _ => Self::any(rng),
        }
    }

    fn size(self) -> usize {
        match self {
            Self::Integer(size) | Self::Float(size) => size,
            Self::Decimal => 10,
        }
    }

    fn value(self, rng: &mut Rng) -> u128 {
        match self {
            Self::Integer(size) => integer(rng, size).into(),
            Self::Float(2) => float(rng, 5, 10),
            Self::Float(4) => float(rng, 8, 23),
            Self::Float(8) => float(rng, 11, 52),
            Self::Float(_) => extended(rng),
            Self::Decimal => {
                let digits = (0..rng.u8(..=18)).fold(0, |digits, _| digits << 4 | rng.u128(..10));
                digits | u128::from(rng.bool()) << 79
            }
        }
    }
}

/// A source of elements in which equal ones are common.
pub struct Elements {
    element: Element,
    favourites: [u128; 3],
}

impl Elements {
    pub fn new(rng: &mut Rng, element: Element) -> Self {
        Self { element, favourites: [(); 3].map(|()| element.value(rng)) }
    }

    pub fn next(&self, rng: &mut Rng) -> u128 {
        if rng.one_in(3) { rng.pick(&self.favourites) } else { self.element.value(rng) }
    }

    pub fn fill(&self, rng: &mut Rng, bytes: &mut [u8]) {
        for chunk in bytes.chunks_mut(self.element.size()) {
            chunk.copy_from_slice(&self.next(rng).to_le_bytes()[..chunk.len()]);
        }
    }
}

/// Six exception masks, usually all set.
fn masks(rng: &mut Rng) -> u16 {
    if rng.one_in(4) { rng.u16(..64) } else { 0x3F }
}

pub fn mxcsr(rng: &mut Rng) -> u32 {
    const FLAGS: u32 = 0x3F;
    const DAZ_ROUNDING_FTZ: u32 = 0xE040;
    let flags = if rng.one_in(4) { FLAGS } else { 0 };
    let modes = if rng.bool() { DAZ_ROUNDING_FTZ } else { 0 };
    rng.u32(..) & (flags | modes) | u32::from(masks(rng)) << 7
}

/// Random x87 registers, which sometimes have an exception pending.
pub fn randomise_x87(rng: &mut Rng, fpu: &mut FpuState) {
    const SUMMARY_AND_BUSY: u16 = 0x8080;
    let values = Elements::new(rng, Element::Float(10));
    fpu.x87 = [(); 8].map(|()| values.next(rng));
    fpu.control = 0x40 | masks(rng) | rng.pick(&[0, 2, 3, 3]) << 8 | rng.u16(..4) << 10;
    let raised = match rng.u8(..16) {
        0 => 0x7F,
        1..4 => fpu.control & 0x7F,
        _ => 0,
    };
    fpu.status = rng.u16(..) & (0x7F00 | raised);
    if fpu.status & !fpu.control & 0x3F != 0 {
        fpu.status |= SUMMARY_AND_BUSY;
    }
    let from_top = [0, 0xFF, 1, rng.u8(..), 0x7F, 0x7F, 0x7F, 0x7F];
    fpu.tags = rng.pick(&from_top).rotate_left(u32::from(fpu.status >> 11 & 7));
}
