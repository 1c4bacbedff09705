//! Multiplication and division.

use iced_x86::Mnemonic as M;

use crate::interp::code::Insn;
use crate::interp::cpu::slot::{RAX, RDX};
use crate::interp::flags::Flags;
use crate::interp::op::{Action, Op};
use crate::interp::operand::{Place, Reg, Source};
use crate::interp::width::Width;
use crate::interp::{Cpu, Step, require};
use crate::x86::exception::{Exception, vector};

pub fn lower(insn: &mut Insn) -> Option<Action> {
    let size = insn.size(0);
    Some(match (insn.mnemonic(), insn.op_count()) {
        (M::Mul, _) => by_width!(size, W => unary!(insn, 0, multiply[false, W])),
        (M::Imul, 1) => by_width!(size, W => unary!(insn, 0, multiply[true, W], Reg Based)),
        (M::Imul, 2) => by_word!(size, W => unary!(insn, 1, imul[false, W])),
        (M::Imul, _) => by_word!(size, W => unary!(insn, 1, imul[true, W], Reg Based)),
        (M::Mulx, _) => by_width!(size, W in [u32] u64 => unary!(insn, 2, mulx[W], Reg Based)),
        (M::Div, _) => by_width!(size, W => unary!(insn, 0, divide[false, W], Reg Based)),
        (M::Idiv, _) => by_width!(size, W => unary!(insn, 0, divide[true, W], Reg Based)),
        _ => return None,
    })
}

/// The low and high halves of a product, and whether the high one matters.
#[inline(always)]
fn product<const SIGNED: bool, W: Width>(a: u64, b: u64) -> (u64, u64, bool) {
    let whole = if SIGNED {
        (i128::from(W::signed(a)) * i128::from(W::signed(b))) as u128
    } else {
        u128::from(a) * u128::from(b)
    };
    let (low, high) = (whole as u64 & W::MASK, (whole >> W::BITS) as u64 & W::MASK);
    (low, high, high != if SIGNED && W::top_bit(low) { W::MASK } else { 0 })
}

/// Writes rAX and rDX, or AL and AH.
#[inline(always)]
fn set_pair<W: Width>(cpu: &mut Cpu, low: u64, high: u64) {
    cpu.set::<W>(RAX, low);
    if W::BITS == 8 { cpu.set_high_byte(RAX, high) } else { cpu.set::<W>(RDX, high) }
}

#[inline(always)]
fn multiply<const SIGNED: bool, W: Width, A: Source>(cpu: &mut Cpu, op: &Op) -> Step {
    let (low, high, overflow) = product::<SIGNED, W>(A::read::<W>(cpu, op)?, cpu.get::<W>(RAX));
    set_pair::<W>(cpu, low, high);
    cpu.flags = Flags::only(false, false).with_carry_overflow(overflow, overflow);
    Ok(())
}

#[inline(always)]
fn imul<const IMMEDIATE: bool, W: Width, B: Source>(cpu: &mut Cpu, op: &Op) -> Step {
    let factor = if IMMEDIATE { op.imm() } else { cpu.regs[op.operands[0]] };
    let (low, _, overflow) = product::<true, W>(B::read::<W>(cpu, op)?, factor);
    cpu.flags = Flags::only(false, false).with_carry_overflow(overflow, overflow);
    Reg::<0>::write::<W>(cpu, op, low)
}

#[inline(always)]
fn mulx<W: Width, C: Source>(cpu: &mut Cpu, op: &Op) -> Step {
    let (low, high, _) = product::<false, W>(C::read::<W>(cpu, op)?, cpu.get::<W>(RDX));
    Reg::<1>::write::<W>(cpu, op, low)?;
    Reg::<0>::write::<W>(cpu, op, high)
}

#[inline(always)]
fn divide<const SIGNED: bool, W: Width, A: Source>(cpu: &mut Cpu, op: &Op) -> Step {
    let error = Exception::new(vector::DE);
    let divisor = A::read::<W>(cpu, op)?;
    require(divisor != 0, error)?;
    let (low, high) = (
        cpu.get::<W>(RAX),
        if W::BITS == 8 { cpu.regs[RAX] >> 8 & 0xFF } else { cpu.get::<W>(RDX) },
    );
    let (quotient, remainder) = if SIGNED {
        let (dividend, divisor) = (
            i128::from(W::signed(high)) << W::BITS | i128::from(low),
            i128::from(W::signed(divisor)),
        );
        let quotient = dividend
            .checked_div(divisor)
            .filter(|&quotient| quotient == W::signed(quotient as u64).into())
            .ok_or(error)?;
        (quotient as u64, (dividend - quotient * divisor) as u64)
    } else {
        require(high < divisor, error)?;
        let quotient =
            ((u128::from(high) << W::BITS | u128::from(low)) / u128::from(divisor)) as u64;
        (quotient, low.wrapping_sub(quotient.wrapping_mul(divisor)))
    };
    set_pair::<W>(cpu, quotient, remainder);
    cpu.flags = Flags::only(false, false);
    Ok(())
}
