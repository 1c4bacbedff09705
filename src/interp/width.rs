//! Operand widths as types, so that one body serves an instruction at every size.

use bytemuck::Pod;

/// An integer operand type. Values travel as `u64`, zero-extended.
pub trait Width: Pod + Into<u64> {
    const BYTES: u64 = size_of::<Self>() as u64;
    const BITS: u32 = 8 * size_of::<Self>() as u32;
    const MASK: u64 = u64::MAX >> (64 - Self::BITS);

    fn truncate(value: u64) -> Self;

    #[inline(always)]
    fn signed(value: u64) -> i64 {
        (value << (64 - Self::BITS)) as i64 >> (64 - Self::BITS)
    }

    #[inline(always)]
    fn top_bit(value: u64) -> bool {
        value >> (Self::BITS - 1) & 1 != 0
    }
}

macro_rules! widths {
    ($($type:ty),*) => {$(
        impl Width for $type {
            #[inline(always)]
            fn truncate(value: u64) -> Self {
                value as Self
            }
        }
    )*};
}

widths!(u8, u16, u32, u64);
