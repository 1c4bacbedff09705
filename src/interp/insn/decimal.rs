//! What 64-bit mode dropped: decimal adjustments, SALC and BOUND.

use iced_x86::Mnemonic as M;

use crate::interp::code::Insn;
use crate::interp::cpu::slot::RAX;
use crate::interp::flags::Flags;
use crate::interp::op::{Action, Op, general};
use crate::interp::operand::{Any, Memory};
use crate::interp::width::Width;
use crate::interp::{Cpu, Step, require};
use crate::x86::bits::rflags::{AF, CF};
use crate::x86::exception::{Exception, vector};

pub fn lower(insn: &mut Insn) -> Option<Action> {
    Some(match insn.mnemonic() {
        M::Daa => general(adjust_packed::<1>),
        M::Das => general(adjust_packed::<-1>),
        M::Aaa => general(adjust_unpacked::<1>),
        M::Aas => general(adjust_unpacked::<-1>),
        M::Aam => general(aam),
        M::Aad => general(aad),
        M::Salc => general(salc),
        M::Bound => by_width!(insn.size(0), W in [u16] u32 => general(bound::<W>)),
        _ => return None,
    })
}

fn low_digit_overflowed(cpu: &Cpu) -> bool {
    cpu.regs[RAX] & 0xF > 9 || cpu.flags.bits() & AF != 0
}

fn set_flags(cpu: &mut Cpu, half_carry: bool, carry: bool) {
    let carries = if half_carry { AF } else { 0 } | if carry { CF } else { 0 };
    cpu.flags = Flags::from_bits(Flags::logic::<u8>(cpu.regs[RAX]).bits() | carries);
}

/// DAA and DAS.
fn adjust_packed<const SIGN: i64>(cpu: &mut Cpu, _: &Op) -> Step {
    let value = cpu.get::<u8>(RAX) as i64;
    let (low, high) = (low_digit_overflowed(cpu), value > 0x99 || cpu.flags.carry());
    let halfway = value + SIGN * 6 * i64::from(low);
    cpu.set::<u8>(RAX, (halfway + SIGN * 0x60 * i64::from(high)) as u64);
    set_flags(cpu, low, high || halfway < 0);
    Ok(())
}

/// AAA and AAS.
fn adjust_unpacked<const SIGN: i64>(cpu: &mut Cpu, _: &Op) -> Step {
    let adjust = low_digit_overflowed(cpu);
    cpu.set::<u16>(
        RAX,
        cpu.regs[RAX].wrapping_add_signed(SIGN * 0x106 * i64::from(adjust)) & 0xFF0F,
    );
    set_flags(cpu, adjust, adjust);
    Ok(())
}

fn aam(cpu: &mut Cpu, op: &Op) -> Step {
    let (value, base) = (cpu.get::<u8>(RAX), op.imm() & 0xFF);
    require(base != 0, Exception::new(vector::DE))?;
    cpu.set::<u16>(RAX, (value / base) << 8 | (value % base));
    set_flags(cpu, false, false);
    Ok(())
}

fn aad(cpu: &mut Cpu, op: &Op) -> Step {
    let [low, high, ..] = cpu.regs[RAX].to_le_bytes();
    cpu.set::<u16>(RAX, high.wrapping_mul(op.imm() as u8).wrapping_add(low).into());
    set_flags(cpu, false, false);
    Ok(())
}

fn salc(cpu: &mut Cpu, _: &Op) -> Step {
    cpu.set::<u8>(RAX, u64::from(cpu.flags.carry()).wrapping_neg());
    Ok(())
}

fn bound<W: Width>(cpu: &mut Cpu, op: &Op) -> Step {
    let [lower, upper] = Any::<1>::load::<[W; 2]>(cpu, op)?.map(|bound| W::signed(bound.into()));
    require(
        (lower..=upper).contains(&W::signed(cpu.regs[op.operands[0]])),
        Exception::new(vector::BR),
    )
}
