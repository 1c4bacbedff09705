//! Vectors, and their bytes seen as other types.
//!
//! `bytemuck` would do, but with debug assertions each of its casts is a checked copy through the
//! stack, which makes a handler several times as long.

use bytemuck::Pod;

pub type Lane = std::arch::x86_64::__m128i;
/// Any operand, zero-extended.
pub type Vector = [Lane; 2];

pub const ZERO: Lane = low(0u128);

#[repr(C)]
union Overlay<Whole: Pod, Part: Pod> {
    whole: Whole,
    part: Part,
}

/// The first bytes of a value, or all of them.
#[inline(always)]
pub const fn low<Part: Pod, Whole: Pod>(whole: Whole) -> Part {
    const { assert!(size_of::<Part>() <= size_of::<Whole>()) };
    // SAFETY: `whole` has no padding and covers the part, and any bytes are a `Part`.
    unsafe { Overlay { whole }.part }
}

/// Zero-extends a value.
#[inline(always)]
pub fn extend<Part: Pod>(part: Part) -> Vector {
    let mut overlay = Overlay { whole: [ZERO; 2] };
    overlay.part = part;
    // SAFETY: every byte is a zero or comes from `part`, which has no padding.
    unsafe { overlay.whole }
}
