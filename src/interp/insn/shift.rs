//! Shifts and rotations. OF is defined for a count of one only.

use iced_x86::{Mnemonic as M, OpKind};

use crate::interp::code::Insn;
use crate::interp::flags::Flags;
use crate::interp::op::{Action, Op, general};
use crate::interp::operand::{Any, Place, Reg, Source};
use crate::interp::width::Width;
use crate::interp::{Cpu, Step};

const SHL: u8 = 0;
const SHR: u8 = 1;
const SAR: u8 = 2;
const ROL: u8 = 3;
const ROR: u8 = 4;
const RCL: u8 = 5;
const RCR: u8 = 6;

pub fn lower(insn: &mut Insn) -> Option<Action> {
    let size = insn.size(0);
    macro_rules! with_flags {
        ($kind:ident) => {
            by_width!(size, W => binary!(insn, shift[$kind, W], Reg Imm, Reg Reg))
        };
    }
    macro_rules! without_flags {
        ($kind:ident) => {
            by_width!(size, W in [u32] u64 => unary!(insn, 1, shift_quietly[$kind, W], Reg Based))
        };
    }
    Some(match insn.mnemonic() {
        M::Shl | M::Sal => with_flags!(SHL),
        M::Shr => with_flags!(SHR),
        M::Sar => with_flags!(SAR),
        M::Rol => with_flags!(ROL),
        M::Ror => with_flags!(ROR),
        M::Rcl => by_width!(size, W => general(shift::<RCL, W, Any<0>, Any<1>>)),
        M::Rcr => by_width!(size, W => general(shift::<RCR, W, Any<0>, Any<1>>)),
        M::Shlx => without_flags!(SHL),
        M::Shrx => without_flags!(SHR),
        M::Sarx => without_flags!(SAR),
        M::Rorx => without_flags!(ROR),
        M::Shld | M::Shrd => {
            // Only the form with an immediate is common enough for a quick body.
            insn.quick &= insn.op2_kind() != OpKind::Register;
            if insn.mnemonic() == M::Shld {
                by_word!(size, W => unary!(insn, 0, shift_double[SHL, W], Reg))
            } else {
                by_word!(size, W => unary!(insn, 0, shift_double[SHR, W], Reg))
            }
        }
        _ => return None,
    })
}

#[inline(always)]
fn masked<W: Width>(count: u64) -> u32 {
    count as u32 & (W::BITS.max(32) - 1)
}

/// The result and the carry, which means nothing for a count of zero.
#[inline(always)]
fn shifted<const KIND: u8, W: Width>(value: u64, count: u32, carry: bool) -> (u64, bool) {
    let rotate_left = |by: u32| value << by | value >> ((W::BITS - by) % W::BITS);
    let last = count.wrapping_sub(1);
    match KIND {
        SHL => (value << count, W::top_bit(value.wrapping_shl(last))),
        SHR => (value >> count, value.wrapping_shr(last) & 1 != 0),
        SAR => ((W::signed(value) >> count) as u64, W::signed(value).wrapping_shr(last) & 1 != 0),
        ROL => (rotate_left(count % W::BITS), rotate_left(count % W::BITS) & 1 != 0),
        ROR => (
            rotate_left(count.wrapping_neg() % W::BITS),
            W::top_bit(rotate_left(count.wrapping_neg() % W::BITS)),
        ),
        _ => {
            let bits = W::BITS + 1;
            let by = if KIND == RCL { count % bits } else { bits - count % bits };
            let ring = u128::from(carry) << W::BITS | u128::from(value);
            let turned = ring << by | ring >> (bits - by);
            (turned as u64, turned >> W::BITS & 1 != 0)
        }
    }
}

#[inline(always)]
fn flags_after<const KIND: u8, W: Width>(
    (result, carry): (u64, bool),
    count: u32,
    before: Flags,
) -> Flags {
    let other = if matches!(KIND, SHL | ROL | RCL) { carry } else { W::top_bit(result << 1) };
    let overflow = (count == 1) & (W::top_bit(result) != other);
    if KIND >= ROL { before } else { Flags::logic::<W>(result) }
        .with_carry_overflow(carry, overflow)
}

#[inline(always)]
fn shift<const KIND: u8, W: Width, A: Place, B: Source>(cpu: &mut Cpu, op: &Op) -> Step {
    let (count, before) = (masked::<W>(B::read::<u8>(cpu, op)?), cpu.flags);
    let outcome = A::modify::<W, _>(cpu, op, |value| {
        let outcome = shifted::<KIND, W>(value, count, before.carry());
        (outcome.0, outcome)
    })?;
    if count != 0 {
        cpu.flags = flags_after::<KIND, W>(outcome, count, before);
    }
    Ok(())
}

/// SHLX, SHRX, SARX and RORX.
#[inline(always)]
fn shift_quietly<const KIND: u8, W: Width, B: Source>(cpu: &mut Cpu, op: &Op) -> Step {
    let count = if KIND == ROR { op.imm() } else { cpu.regs[op.operands[2]] };
    let value = B::read::<W>(cpu, op)?;
    Reg::<0>::write::<W>(cpu, op, shifted::<KIND, W>(value, masked::<W>(count), false).0)
}

/// SHLD and SHRD.
#[inline(always)]
fn shift_double<const KIND: u8, W: Width, A: Place>(cpu: &mut Cpu, op: &Op) -> Step {
    let count = masked::<W>(if A::QUICK { op.imm() } else { Any::<2>::read::<u8>(cpu, op)? });
    let filler = u128::from(cpu.get::<W>(op.operands[1]));
    let outcome = A::modify::<W, _>(cpu, op, |value| {
        let outcome = if KIND == SHL {
            let pair = u128::from(value) << W::BITS | filler;
            (
                (pair << count >> W::BITS) as u64,
                (pair << count.saturating_sub(1)) >> (2 * W::BITS - 1) & 1 != 0,
            )
        } else {
            let pair = filler << W::BITS | u128::from(value);
            ((pair >> count) as u64, pair >> count.saturating_sub(1) & 1 != 0)
        };
        (outcome.0, outcome)
    })?;
    if count != 0 {
        cpu.flags = flags_after::<KIND, W>(outcome, count, cpu.flags);
    }
    Ok(())
}
