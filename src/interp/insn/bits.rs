//! Bit tests, scans and counts, and the rest of BMI.

use iced_x86::Mnemonic as M;

use crate::interp::code::Insn;
use crate::interp::flags::Flags;
use crate::interp::op::{Action, Op, place};
use crate::interp::operand::{Place, Reg, Source};
use crate::interp::width::Width;
use crate::interp::{Cpu, Step};

const BT: u8 = 0;
const BTS: u8 = 1;
const BTR: u8 = 2;
const BTC: u8 = 3;

pub fn lower(insn: &mut Insn) -> Option<Action> {
    let size = insn.size(0);
    macro_rules! test {
        ($kind:ident) => {
            by_word!(size, W => binary!(insn, bit_test[$kind, W], Reg Reg, Reg Imm, Based Imm))
        };
    }
    macro_rules! from {
        ($position:literal, $body:ident $(, $generic:tt)?) => {
            by_word!(size, W => unary!(insn, $position, $body[$($generic,)? W], Reg Based))
        };
    }
    Some(match insn.mnemonic() {
        M::Bt => test!(BT),
        M::Bts => test!(BTS),
        M::Btr => test!(BTR),
        M::Btc => test!(BTC),
        M::Bsf => from!(1, scan, true),
        M::Bsr => from!(1, scan, false),
        M::Tzcnt => from!(1, count_zeros, true),
        M::Lzcnt => from!(1, count_zeros, false),
        M::Popcnt => from!(1, popcnt),
        M::Blsi => from!(1, blsi),
        M::Blsr => from!(1, blsr),
        M::Blsmsk => from!(1, blsmsk),
        M::Bextr => from!(1, bextr),
        M::Bzhi => from!(1, bzhi),
        M::Andn => from!(2, andn),
        M::Pdep => from!(2, scatter_gather, true),
        M::Pext => from!(2, scatter_gather, false),
        _ => return None,
    })
}

#[inline(always)]
fn bit_test<const KIND: u8, W: Width, A: Place, B: Source>(cpu: &mut Cpu, op: &Op) -> Step {
    let number = B::read::<W>(cpu, op)?;
    let bit = 1 << (number % u64::from(W::BITS));
    // A bit number in a register reaches beyond a memory operand, in either direction.
    let moved;
    let op = if !A::QUICK && op.operands[0] >= place::MEMORY && op.operands[1] != place::IMMEDIATE {
        let words = W::signed(number) >> W::BITS.ilog2();
        moved =
            op.at_address(cpu.effective_address(op).wrapping_add_signed(words * W::BYTES as i64));
        &moved
    } else {
        op
    };
    let value = match KIND {
        BT => A::read::<W>(cpu, op)?,
        BTS => A::modify::<W, _>(cpu, op, |value| (value | bit, value))?,
        BTR => A::modify::<W, _>(cpu, op, |value| (value & !bit, value))?,
        _ => A::modify::<W, _>(cpu, op, |value| (value ^ bit, value))?,
    };
    cpu.flags = Flags::only(cpu.flags.zero(), false).with_carry(value & bit != 0);
    Ok(())
}

/// BSF and BSR, which leave their destination alone if there is no bit to find.
#[inline(always)]
fn scan<const FORWARD: bool, W: Width, B: Source>(cpu: &mut Cpu, op: &Op) -> Step {
    let value = B::read::<W>(cpu, op)?;
    cpu.flags = Flags::only(value == 0, false);
    if value == 0 {
        return Ok(());
    }
    Reg::<0>::write::<W>(
        cpu,
        op,
        if FORWARD { value.trailing_zeros() } else { value.ilog2() }.into(),
    )
}

/// Writes a result, with SF and ZF from it.
#[inline(always)]
fn finish<W: Width>(cpu: &mut Cpu, op: &Op, result: u64, carry: bool) -> Step {
    cpu.flags = Flags::only(result & W::MASK == 0, W::top_bit(result)).with_carry(carry);
    Reg::<0>::write::<W>(cpu, op, result)
}

#[inline(always)]
fn count_zeros<const TRAILING: bool, W: Width, B: Source>(cpu: &mut Cpu, op: &Op) -> Step {
    let value = B::read::<W>(cpu, op)?;
    let zeros = if TRAILING {
        value.trailing_zeros().min(W::BITS)
    } else {
        value.leading_zeros() - (64 - W::BITS)
    };
    finish::<W>(cpu, op, zeros.into(), value == 0)
}

#[inline(always)]
fn popcnt<W: Width, B: Source>(cpu: &mut Cpu, op: &Op) -> Step {
    let value = B::read::<W>(cpu, op)?;
    cpu.flags = Flags::only(value == 0, false);
    Reg::<0>::write::<W>(cpu, op, value.count_ones().into())
}

#[inline(always)]
fn blsi<W: Width, B: Source>(cpu: &mut Cpu, op: &Op) -> Step {
    let value = B::read::<W>(cpu, op)?;
    finish::<W>(cpu, op, value & value.wrapping_neg(), value != 0)
}

#[inline(always)]
fn blsr<W: Width, B: Source>(cpu: &mut Cpu, op: &Op) -> Step {
    let value = B::read::<W>(cpu, op)?;
    finish::<W>(cpu, op, value & value.wrapping_sub(1), value == 0)
}

#[inline(always)]
fn blsmsk<W: Width, B: Source>(cpu: &mut Cpu, op: &Op) -> Step {
    let value = B::read::<W>(cpu, op)?;
    finish::<W>(cpu, op, value ^ value.wrapping_sub(1), value == 0)
}

/// The lowest `count` bits of `value`.
#[inline(always)]
fn low_bits(value: u64, count: u8) -> u64 {
    value & !u64::MAX.unbounded_shl(count.into())
}

#[inline(always)]
fn bextr<W: Width, B: Source>(cpu: &mut Cpu, op: &Op) -> Step {
    let [start, len, ..] = cpu.regs[op.operands[2]].to_le_bytes();
    let field = low_bits(B::read::<W>(cpu, op)?.unbounded_shr(start.into()), len);
    cpu.flags = Flags::only(field == 0, false);
    Reg::<0>::write::<W>(cpu, op, field)
}

#[inline(always)]
fn bzhi<W: Width, B: Source>(cpu: &mut Cpu, op: &Op) -> Step {
    let (value, count) = (B::read::<W>(cpu, op)?, cpu.regs[op.operands[2]] as u8);
    finish::<W>(cpu, op, low_bits(value, count), u32::from(count) >= W::BITS)
}

#[inline(always)]
fn andn<W: Width, C: Source>(cpu: &mut Cpu, op: &Op) -> Step {
    let value = C::read::<W>(cpu, op)?;
    finish::<W>(cpu, op, !cpu.regs[op.operands[1]] & value, false)
}

/// PDEP if `SCATTER`, else PEXT.
#[inline(always)]
fn scatter_gather<const SCATTER: bool, W: Width, C: Source>(cpu: &mut Cpu, op: &Op) -> Step {
    let (mut mask, value, mut result) = (C::read::<W>(cpu, op)?, cpu.regs[op.operands[1]], 0);
    for packed in 0..mask.count_ones() {
        let spread = mask.trailing_zeros();
        let (from, to) = if SCATTER { (packed, spread) } else { (spread, packed) };
        result |= (value >> from & 1) << to;
        mask &= mask - 1;
    }
    Reg::<0>::write::<W>(cpu, op, result)
}
