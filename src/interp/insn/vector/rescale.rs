//! An unmasked overflow or underflow is inexact only if the result would be so with an unbounded
//! exponent. The host tells that when it is given the same digits at a harmless scale.

use super::inputs::Inputs;
use super::pun::Vector;

/// How the exponent of a floating-point result follows from those of the sources.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Float {
    /// It can neither overflow nor underflow.
    Bounded,
    /// `a ± b`.
    Sum,
    /// Sums of neighbours.
    PairSum,
    /// A product, a quotient, or a conversion to single precision.
    Product,
    /// A conversion to half precision.
    Half,
    /// The product of two sources plus the third: the one at this place among `a`, `b` and `c`.
    Fused(usize),
    Dot,
}

/// The sources, as one list of elements each.
struct Elements {
    sources: [Vector; 3],
    /// Bytes in an element.
    size: usize,
    fraction_bits: u32,
    bias: i64,
    denormals_are_zeros: bool,
}

impl Elements {
    /// Gives an element the exponent that `choose` makes of its own, and returns that own one.
    /// Zeros, infinities and NaNs have none.
    fn scale(&mut self, source: usize, index: usize, choose: impl Fn(i64) -> i64) -> Option<i64> {
        let bytes = &mut bytemuck::bytes_of_mut(&mut self.sources[source])[index * self.size..];
        let bytes = &mut bytes[..self.size];
        let bits = bytes.iter().rev().fold(0, |bits, &byte| bits << 8 | u64::from(byte));
        let (sign, one) = (1 << (8 * self.size - 1), 1 << self.fraction_bits);
        let (field, fraction) = (((bits & !sign) >> self.fraction_bits) as i64, bits & (one - 1));
        if field > 2 * self.bias || field == 0 && (fraction == 0 || self.denormals_are_zeros) {
            return None;
        }
        let shift = if field == 0 { self.fraction_bits - fraction.ilog2() } else { 0 };
        let exponent = field.max(1) - self.bias - i64::from(shift);
        // An addend this far from the other lies wholly beyond its digits, as any farther one does.
        let limit = self.bias * 3 / 4;
        let field = (choose(exponent).clamp(-limit, limit) + self.bias) as u64;
        let scaled = bits & sign | field << self.fraction_bits | fraction << shift & (one - 1);
        bytes.copy_from_slice(&scaled.to_le_bytes()[..self.size]);
        Some(exponent)
    }

    /// Brings an element between one and two.
    fn normalise(&mut self, source: usize, index: usize) -> Option<i64> {
        self.scale(source, index, |_| 0)
    }

    /// Scales an addend as the other one, which had the exponent `other`, has been.
    fn follow(&mut self, source: usize, index: usize, other: Option<i64>) {
        self.scale(source, index, |exponent| other.map_or(0, |other| exponent - other));
    }
}

/// Sources that give the same digits as `x`, with no result out of range.
pub fn rescale(float: Float, x: &Inputs, denormals_are_zeros: bool) -> Inputs {
    let (size, fraction_bits, bias) = if x.wide { (8, 52, 1023) } else { (4, 23, 127) };
    let mut elements =
        Elements { sources: [x.a, x.b, x.c], size, fraction_bits, bias, denormals_are_zeros };
    for index in 0..size_of::<Vector>() / size {
        match float {
            Float::Sum => {
                let first = elements.normalise(0, index);
                elements.follow(1, index, first);
            }
            Float::PairSum => {
                let first = elements.normalise(index % 2, index & !1);
                elements.follow(index % 2, index | 1, first);
            }
            Float::Fused(addend) => {
                let [first, second] = [1, 2].map(|n| elements.normalise((addend + n) % 3, index));
                elements.follow(addend, index, first.zip(second).map(|(a, b)| a + b));
            }
            Float::Product | Float::Half | Float::Bounded | Float::Dot => {
                elements.normalise(0, index);
                elements.normalise(1, index);
            }
        }
    }
    let [a, b, c] = elements.sources;
    Inputs { a, b, c, ..*x }
}
