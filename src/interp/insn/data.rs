//! Moves, conversions, and the instructions that set single flags.

use iced_x86::{ConditionCode, Mnemonic as M, OpKind};

use crate::interp::code::Insn;
use crate::interp::cpu::slot::{RAX, RBX, RDX};
use crate::interp::flags::Flags;
use crate::interp::op::{Action, Op, general, place, plain, quick};
use crate::interp::operand::{Form, Place, Reg, Source};
use crate::interp::width::Width;
use crate::interp::{Cpu, Step};
use crate::x86::bits::rflags;

pub fn lower(insn: &mut Insn) -> Option<Action> {
    let size = insn.size(0);
    Some(match insn.mnemonic() {
        M::Mov | M::Movnti | M::Movdiri => by_width!(size, W => binary!(insn, mov[W])),
        M::Movzx => {
            by_word!(size, W => by_width!(insn.size(1), F in [u8] u16 => unary!(insn, 1, extend[false, F, W])))
        }
        M::Movsx | M::Movsxd => {
            by_word!(size, W => by_width!(insn.size(1), F in [u8, u16] u32 => unary!(insn, 1, extend[true, F, W])))
        }
        M::Lea => by_word!(size, W => match insn.form(1) {
            Form::Based => quick(lea::<W, false>, lea_any::<W>),
            Form::Indexed => quick(lea::<W, true>, lea_any::<W>),
            _ => general(lea_any::<W>),
        }),
        M::Xchg => {
            if insn.op0_kind() == OpKind::Memory {
                insn.op.operands[0] = place::LOCKED;
            }
            by_width!(size, W => binary!(insn, xchg[W], Reg Reg))
        }
        M::Movbe => by_word!(size, W => binary!(insn, movbe[W], Reg Based, Based Reg)),
        M::Bswap => by_word!(size, W => plain(insn, bswap::<W>)),
        M::Cbw => plain(insn, widen::<u8, u16>),
        M::Cwde => plain(insn, widen::<u16, u32>),
        M::Cdqe => plain(insn, widen::<u32, u64>),
        M::Cwd => plain(insn, spread_sign::<u16>),
        M::Cdq => plain(insn, spread_sign::<u32>),
        M::Cqo => plain(insn, spread_sign::<u64>),
        M::Xlatb => general(xlat),
        M::Lahf => plain(insn, lahf),
        M::Sahf => plain(insn, sahf),
        M::Clc => plain(insn, set_carry::<false>),
        M::Stc => plain(insn, set_carry::<true>),
        M::Cmc => plain(insn, cmc),
        M::Cld => plain(insn, set_direction::<0>),
        M::Std => plain(insn, set_direction::<{ rflags::DF }>),
        _ if insn.condition_code() == ConditionCode::None
            || insn.op_count() > 2
            || insn.op0_kind() != OpKind::Register && insn.op0_kind() != OpKind::Memory =>
        {
            return None;
        }
        _ if insn.op_count() == 1 => {
            by_condition!(insn.condition(), C => unary!(insn, 0, setcc[C], Reg))
        }
        _ => {
            by_condition!(insn.condition(), C => by_word!(size, W => unary!(insn, 1, cmovcc[C, W], Reg Based)))
        }
    })
}

#[inline(always)]
fn mov<W: Width, A: Place, B: Source>(cpu: &mut Cpu, op: &Op) -> Step {
    let value = B::read::<W>(cpu, op)?;
    A::write::<W>(cpu, op, value)
}

#[inline(always)]
fn extend<const SIGNED: bool, F: Width, W: Width, B: Source>(cpu: &mut Cpu, op: &Op) -> Step {
    let value = B::read::<F>(cpu, op)?;
    Reg::<0>::write::<W>(cpu, op, if SIGNED { F::signed(value) as u64 } else { value })
}

#[inline(always)]
fn lea<W: Width, const INDEXED: bool>(cpu: &mut Cpu, op: &Op) -> Step {
    let index = if INDEXED { cpu.regs[op.index].wrapping_shl(op.scale.into()) } else { 0 };
    Reg::<0>::write::<W>(
        cpu,
        op,
        cpu.regs[op.base].wrapping_add(index).wrapping_add_signed(op.displacement.into()),
    )
}

fn lea_any<W: Width>(cpu: &mut Cpu, op: &Op) -> Step {
    Reg::<0>::write::<W>(cpu, op, cpu.effective_address(op))
}

#[inline(always)]
fn xchg<W: Width, A: Place, B: Place>(cpu: &mut Cpu, op: &Op) -> Step {
    let b = B::read::<W>(cpu, op)?;
    let a = A::modify::<W, _>(cpu, op, |a| (b, a))?;
    B::write::<W>(cpu, op, a)
}

#[inline(always)]
fn movbe<W: Width, A: Place, B: Source>(cpu: &mut Cpu, op: &Op) -> Step {
    let value = B::read::<W>(cpu, op)?;
    A::write::<W>(cpu, op, value.swap_bytes() >> (64 - W::BITS))
}

#[inline(always)]
fn bswap<W: Width>(cpu: &mut Cpu, op: &Op) -> Step {
    // The 16-bit form is undefined; real CPUs give zero.
    Reg::<0>::modify::<W, _>(cpu, op, |value| (value.swap_bytes() >> (64 - W::BITS.max(32)), ()))
}

#[inline(always)]
fn widen<F: Width, W: Width>(cpu: &mut Cpu, _: &Op) -> Step {
    cpu.set::<W>(RAX, F::signed(cpu.regs[RAX]) as u64);
    Ok(())
}

#[inline(always)]
fn spread_sign<W: Width>(cpu: &mut Cpu, _: &Op) -> Step {
    cpu.set::<W>(RDX, (W::signed(cpu.regs[RAX]) >> 63) as u64);
    Ok(())
}

fn xlat(cpu: &mut Cpu, op: &Op) -> Step {
    let value: u8 =
        cpu.load(op.sreg(), cpu.regs[RBX].wrapping_add(cpu.get::<u8>(RAX)) & op.address_mask())?;
    cpu.set::<u8>(RAX, value.into());
    Ok(())
}

fn lahf(cpu: &mut Cpu, _: &Op) -> Step {
    cpu.set_high_byte(RAX, cpu.rflags());
    Ok(())
}

fn sahf(cpu: &mut Cpu, _: &Op) -> Step {
    cpu.flags = Flags::from_bits(cpu.flags.bits() & rflags::OF | cpu.regs[RAX] >> 8 & 0xFF);
    Ok(())
}

fn set_carry<const CARRY: bool>(cpu: &mut Cpu, _: &Op) -> Step {
    cpu.flags = cpu.flags.with_carry(CARRY);
    Ok(())
}

fn cmc(cpu: &mut Cpu, _: &Op) -> Step {
    cpu.flags = cpu.flags.with_carry(!cpu.flags.carry());
    Ok(())
}

fn set_direction<const FLAG: u64>(cpu: &mut Cpu, _: &Op) -> Step {
    cpu.control_flags = cpu.control_flags & !rflags::DF | FLAG;
    Ok(())
}

#[inline(always)]
fn setcc<const CONDITION: u8, A: Place>(cpu: &mut Cpu, op: &Op) -> Step {
    A::write::<u8>(cpu, op, cpu.flags.holds(CONDITION).into())
}

#[inline(always)]
fn cmovcc<const CONDITION: u8, W: Width, B: Source>(cpu: &mut Cpu, op: &Op) -> Step {
    let (new, holds) = (B::read::<W>(cpu, op)?, cpu.flags.holds(CONDITION));
    Reg::<0>::modify::<W, _>(cpu, op, |old| (std::hint::select_unpredictable(holds, new, old), ()))
}
