//! SSE4.2's string comparisons and CRC32.

use super::inputs::spread;
use super::pun::{Lane, ZERO, extend, low};
use super::shape::{A, B, Shape};
use super::shared::source;
use crate::interp::cpu::slot::{RAX, RCX, RDX};
use crate::interp::flags::Flags;
use crate::interp::op::Op;
use crate::interp::operand::{Any, Source};
use crate::interp::width::Width;
use crate::interp::{Cpu, Step};
use crate::x86::bits::rflags::{CF, OF, SF, ZF};

/// Bits of a comparison's immediate.
const WORDS: u8 = 1 << 0;
const NEGATED: u8 = 1 << 4;
const ONLY_VALID: u8 = 1 << 5;
/// The index is that of the last match, and the mask has whole elements.
const OTHER_OUTPUT: u8 = 1 << 6;

/// One bit for each element of `b` that matches, by the format and aggregation in `control`.
fn matches(a: Lane, b: Lane, [a_len, b_len]: [u32; 2], control: u8) -> u32 {
    let mask: Lane;
    by_immediate!(control, I < 16 => instruction!(
        pcmpestrm "{0}, {1}, {2}",
        in(xmm_reg) a, in(xmm_reg) b, const I, in("eax") a_len, in("edx") b_len, out("xmm0") mask
    ));
    low::<u128, _>(mask) as u32
}

/// The elements before the first zero.
fn implicit_length(lane: Lane, words: bool) -> u32 {
    let ends = if words { host!(pcmpeqw)(lane, ZERO) } else { host!(pcmpeqb)(lane, ZERO) };
    (host_to_gpr!(pmovmskb, ends, false) as u16).trailing_zeros() >> u32::from(words)
}

/// The four comparisons. The lengths are in rAX and rDX if `EXPLICIT`; the result is a `MASK` in
/// XMM0 or an index in ECX.
pub fn compare<const EXPLICIT: bool, const MASK: bool>(cpu: &mut Cpu, op: &Op) -> Step {
    let shape = Shape::of(op);
    cpu.require_units(shape.units)?;
    let ([a, _], [b, _]) = (cpu.ymm(op.operands[A]), source::<Any<B>>(cpu, op, op.operands[B])?);
    let has = |bit: u8| shape.imm & bit != 0;
    let count = if has(WORDS) { 8 } else { 16 };
    let [a_len, b_len] = [(a, RAX), (b, RDX)].map(|(lane, register)| {
        let signed = if shape.wide { u64::signed } else { u32::signed };
        match EXPLICIT {
            true => signed(cpu.regs[register]).unsigned_abs().min(count.into()) as u32,
            false => implicit_length(lane, has(WORDS)),
        }
    });
    let mut bits = matches(a, b, [a_len, b_len], shape.imm);
    if has(NEGATED) {
        bits ^= (1 << if has(ONLY_VALID) { b_len } else { count }) - 1;
    }
    if MASK {
        let mask = match (has(OTHER_OUTPUT), has(WORDS)) {
            (false, _) => extend(bits),
            (true, false) => extend(spread::<i8>(bits)),
            (true, true) => extend(spread::<i16>(bits)),
        };
        cpu.set_ymm(0, shape, mask);
    } else {
        let last = bits.checked_ilog2().filter(|_| has(OTHER_OUTPUT));
        cpu.regs[RCX] = last.unwrap_or(bits.trailing_zeros().min(count)).into();
    }
    let flag = |flag: u64, set: bool| if set { flag } else { 0 };
    cpu.flags = Flags::from_bits(
        flag(CF, bits != 0)
            | flag(ZF, b_len < count)
            | flag(SF, a_len < count)
            | flag(OF, bits & 1 != 0),
    );
    Ok(())
}

#[inline(always)]
pub fn crc32<W: Width, S: Source>(cpu: &mut Cpu, op: &Op) -> Step {
    let (mut crc, data) = (cpu.regs[op.operands[0]], S::read::<W>(cpu, op)?);
    match W::BYTES {
        1 => instruction!(crc32 "{0:e}, {1:l}", inout(reg) crc, in(reg) data),
        2 => instruction!(crc32 "{0:e}, {1:x}", inout(reg) crc, in(reg) data),
        4 => instruction!(crc32 "{0:e}, {1:e}", inout(reg) crc, in(reg) data),
        _ => instruction!(crc32 "{0}, {1}", inout(reg) crc, in(reg) data),
    }
    cpu.regs[op.operands[0]] = crc;
    Ok(())
}
