//! The six status flags, kept as the raw material of the last operation and worked out on demand.
//!
//! An instruction that the compiler takes clears the flags that it leaves undefined. Both tiers
//! can do that cheaply, and on every host.

use super::width::Width;
use crate::x86::bits::rflags::{AF, CF, OF, PF, SF, ZF};

const FLIP_SIGN: u64 = 1 << 0;
const FLIP_PARITY: u64 = 1 << 1;
const HALF_CARRY: u64 = 1 << 3;

/// Conditions, by their encoding. The lowest bit negates one.
pub mod condition {
    pub const OVERFLOW: u8 = 0;
    pub const BELOW: u8 = 2;
    pub const EQUAL: u8 = 4;
    pub const BELOW_OR_EQUAL: u8 = 6;
    pub const SIGN: u8 = 8;
    pub const PARITY: u8 = 10;
    pub const LESS: u8 = 12;
}

#[derive(Clone, Copy, Debug)]
pub struct Flags {
    /// The last result, sign-extended: the source of ZF, SF and PF.
    result: i64,
    /// Bit 63 is the carry out of the top bit and bit 62 the carry into it, which give CF and
    /// OF. The two flip bits express sets of flags that no result has.
    carries: u64,
}

impl Flags {
    /// `carries` has the carry or borrow out of each bit.
    #[inline(always)]
    fn arithmetic<W: Width>(result: u64, carries: u64) -> Self {
        Self {
            result: W::signed(result),
            carries: carries << (64 - W::BITS) & 3 << 62 | carries & HALF_CARRY,
        }
    }

    /// After `result = a + b`, with or without a carry in.
    #[inline(always)]
    pub fn sum<W: Width>(a: u64, b: u64, result: u64) -> Self {
        Self::arithmetic::<W>(result, a & b | (a | b) & !result)
    }

    /// After `result = a - b`, with or without a borrow in.
    #[inline(always)]
    pub fn difference<W: Width>(a: u64, b: u64, result: u64) -> Self {
        Self::arithmetic::<W>(result, !a & b | !(a ^ b) & result)
    }

    /// ZF, SF and PF from `result`; the others clear.
    #[inline(always)]
    pub fn logic<W: Width>(result: u64) -> Self {
        Self { result: W::signed(result), carries: 0 }
    }

    /// ZF and SF as given; the others clear.
    #[inline(always)]
    pub fn only(zero: bool, sign: bool) -> Self {
        Self { result: i64::from(!zero) << 8, carries: FLIP_PARITY | u64::from(sign) }
    }

    #[inline(always)]
    #[must_use]
    pub fn with_carry_overflow(self, carry: bool, overflow: bool) -> Self {
        let top = u64::from(carry) << 63 | u64::from(carry != overflow) << 62;
        Self { carries: self.carries & !(3 << 62) | top, ..self }
    }

    #[inline(always)]
    #[must_use]
    pub fn with_carry(self, carry: bool) -> Self {
        self.with_carry_overflow(carry, self.overflow())
    }

    #[must_use]
    pub fn with_zero(self, zero: bool) -> Self {
        Self::from_bits(self.bits() & !ZF | if zero { ZF } else { 0 })
    }

    #[inline(always)]
    pub fn carry(self) -> bool {
        self.carries >> 63 != 0
    }

    #[inline(always)]
    pub fn overflow(self) -> bool {
        (self.carries ^ self.carries << 1) >> 63 != 0
    }

    #[inline(always)]
    pub fn zero(self) -> bool {
        self.result == 0
    }

    #[inline(always)]
    fn sign(self) -> bool {
        (self.result < 0) != (self.carries & FLIP_SIGN != 0)
    }

    #[inline(always)]
    fn parity(self) -> bool {
        (self.result as u8).count_ones().is_multiple_of(2) != (self.carries & FLIP_PARITY != 0)
    }

    /// Whether the condition with this encoding holds.
    #[inline(always)]
    pub fn holds(self, code: u8) -> bool {
        let positive = match code & !1 {
            condition::OVERFLOW => self.overflow(),
            condition::BELOW => self.carry(),
            condition::EQUAL => self.zero(),
            condition::BELOW_OR_EQUAL => self.carry() | self.zero(),
            condition::SIGN => self.sign(),
            condition::PARITY => self.parity(),
            condition::LESS => self.sign() != self.overflow(),
            _ => (self.sign() != self.overflow()) | self.zero(),
        };
        positive != (code & 1 != 0)
    }

    /// Takes the status flags of an rFLAGS value.
    #[inline(always)]
    pub fn from_bits(bits: u64) -> Self {
        let pick = |flag: u64, bit: u64| if bits & flag != 0 { bit } else { 0 };
        // Either result is positive and has even parity.
        let result = if bits & ZF != 0 { 0 } else { 0x100 };
        let carries =
            pick(SF, FLIP_SIGN) | (pick(PF, FLIP_PARITY) ^ FLIP_PARITY) | pick(AF, HALF_CARRY);
        Self { result, carries }.with_carry_overflow(bits & CF != 0, bits & OF != 0)
    }

    /// The flags at their places in rFLAGS.
    #[inline(always)]
    pub fn bits(self) -> u64 {
        let bit = |set: bool, flag: u64| if set { flag } else { 0 };
        bit(self.carry(), CF)
            | bit(self.parity(), PF)
            | bit(self.carries & HALF_CARRY != 0, AF)
            | bit(self.zero(), ZF)
            | bit(self.sign(), SF)
            | bit(self.overflow(), OF)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::x86::bits::rflags::STATUS;

    #[test]
    fn every_set_of_flags_can_be_held() {
        for bits in 0..1 << 12 {
            assert_eq!(Flags::from_bits(bits).bits(), bits & STATUS);
        }
    }
}
