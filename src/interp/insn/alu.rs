//! Addition, subtraction, comparison and logic.

use iced_x86::{CpuidFeature, Mnemonic as M};

use crate::interp::code::Insn;
use crate::interp::cpu::slot::{RAX, RBX, RCX, RDX};
use crate::interp::flags::Flags;
use crate::interp::op::{Action, Op, general, place};
use crate::interp::operand::{Any, Memory, Place, Reg, Source};
use crate::interp::width::Width;
use crate::interp::{Cpu, Step};

pub const ADD: u8 = 0;
const ADC: u8 = 1;
pub const SUB: u8 = 2;
const SBB: u8 = 3;
pub const AND: u8 = 4;
const OR: u8 = 5;
const XOR: u8 = 6;

pub fn lower(insn: &mut Insn) -> Option<Action> {
    let size = insn.size(0);
    Some(match insn.mnemonic() {
        M::Add => by_width!(size, W => binary!(insn, update[ADD, W])),
        M::Adc => by_width!(size, W => binary!(insn, update[ADC, W], Reg Reg, Reg Imm, Reg Based)),
        M::Sub => by_width!(size, W => binary!(insn, update[SUB, W])),
        M::Sbb => by_width!(size, W => binary!(insn, update[SBB, W], Reg Reg, Reg Imm, Reg Based)),
        M::And => by_width!(size, W => binary!(insn, update[AND, W])),
        M::Or => by_width!(size, W => binary!(insn, update[OR, W])),
        M::Xor => by_width!(size, W => binary!(insn, update[XOR, W])),
        M::Cmp => by_width!(size, W => binary!(insn, compare[SUB, W])),
        M::Test => by_width!(size, W => binary!(insn, compare[AND, W])),
        M::Inc => by_width!(size, W => unary!(insn, 0, count[ADD, W])),
        M::Dec => by_width!(size, W => unary!(insn, 0, count[SUB, W])),
        M::Neg => by_width!(size, W => unary!(insn, 0, neg[W], Reg)),
        M::Not => by_width!(size, W => unary!(insn, 0, not[W], Reg)),
        M::Xadd => by_width!(size, W => general(xadd::<W>)),
        M::Cmpxchg => by_width!(size, W => general(cmpxchg::<W>)),
        M::Cmpxchg8b => general(cmpxchg_pair::<u32>),
        M::Cmpxchg16b => general(cmpxchg_pair::<u64>),
        M::Adcx => by_width!(size, W in [u32] u64 => unary!(insn, 1, add_in_chain[false, W])),
        M::Adox => by_width!(size, W in [u32] u64 => unary!(insn, 1, add_in_chain[true, W])),
        _ if insn.cpuid_features() == [CpuidFeature::CMPCCXADD] => {
            insn.op.set_imm(insn.condition().into());
            by_width!(size, W in [u32] u64 => general(cmpccxadd::<W>))
        }
        _ => return None,
    })
}

#[inline(always)]
pub fn compute<const KIND: u8, W: Width>(a: u64, b: u64, before: Flags) -> (u64, Flags) {
    let carry = u64::from(matches!(KIND, ADC | SBB) && before.carry());
    let result = match KIND {
        ADD | ADC => a.wrapping_add(b).wrapping_add(carry),
        SUB | SBB => a.wrapping_sub(b).wrapping_sub(carry),
        AND => a & b,
        OR => a | b,
        _ => a ^ b,
    };
    let flags = match KIND {
        ADD | ADC => Flags::sum::<W>(a, b, result),
        SUB | SBB => Flags::difference::<W>(a, b, result),
        _ => Flags::logic::<W>(result),
    };
    (result, flags)
}

#[inline(always)]
fn update<const KIND: u8, W: Width, A: Place, B: Source>(cpu: &mut Cpu, op: &Op) -> Step {
    let (b, before) = (B::read::<W>(cpu, op)?, cpu.flags);
    cpu.flags = A::modify::<W, _>(cpu, op, |a| compute::<KIND, W>(a, b, before))?;
    Ok(())
}

#[inline(always)]
fn compare<const KIND: u8, W: Width, A: Source, B: Source>(cpu: &mut Cpu, op: &Op) -> Step {
    let (a, b) = (A::read::<W>(cpu, op)?, B::read::<W>(cpu, op)?);
    cpu.flags = compute::<KIND, W>(a, b, cpu.flags).1;
    Ok(())
}

/// INC and DEC.
#[inline(always)]
fn count<const KIND: u8, W: Width, A: Place>(cpu: &mut Cpu, op: &Op) -> Step {
    let before = cpu.flags;
    cpu.flags = A::modify::<W, _>(cpu, op, |a| compute::<KIND, W>(a, 1, before))?
        .with_carry(before.carry());
    Ok(())
}

#[inline(always)]
fn neg<W: Width, A: Place>(cpu: &mut Cpu, op: &Op) -> Step {
    let before = cpu.flags;
    cpu.flags = A::modify::<W, _>(cpu, op, |a| compute::<SUB, W>(0, a, before))?;
    Ok(())
}

#[inline(always)]
fn not<W: Width, A: Place>(cpu: &mut Cpu, op: &Op) -> Step {
    A::modify::<W, _>(cpu, op, |a| (!a, ()))
}

/// ADCX and ADOX, which carry through one flag and leave the others alone.
#[inline(always)]
fn add_in_chain<const OVERFLOW: bool, W: Width, B: Source>(cpu: &mut Cpu, op: &Op) -> Step {
    let (b, before) = (B::read::<W>(cpu, op)?, cpu.flags);
    let chained = if OVERFLOW { before.with_carry(before.overflow()) } else { before };
    let carry = Reg::<0>::modify::<W, _>(cpu, op, |a| compute::<ADC, W>(a, b, chained))?.carry();
    cpu.flags = if OVERFLOW {
        before.with_carry_overflow(before.carry(), carry)
    } else {
        before.with_carry(carry)
    };
    Ok(())
}

/// An atomic comparison, and an addition if the condition in the op's immediate holds after it.
fn cmpccxadd<W: Width>(cpu: &mut Cpu, op: &Op) -> Step {
    Any::<0>::require_aligned(cpu, op, W::BYTES)?;
    let (bound, addend) = (Reg::<1>::read::<W>(cpu, op)?, Reg::<2>::read::<W>(cpu, op)?);
    let before = cpu.flags;
    let (found, flags) = cpu.modify(op, true, |old: W| {
        let found: u64 = old.into();
        let flags = compute::<SUB, W>(found, bound, before).1;
        let adds = flags.holds(op.imm() as u8);
        (if adds { W::truncate(found.wrapping_add(addend)) } else { old }, (found, flags))
    })?;
    cpu.flags = flags;
    Reg::<1>::write::<W>(cpu, op, found)
}

fn xadd<W: Width>(cpu: &mut Cpu, op: &Op) -> Step {
    let (b, before) = (Any::<1>::read::<W>(cpu, op)?, cpu.flags);
    let a = Any::<0>::modify::<W, _>(cpu, op, |a| (a.wrapping_add(b), a))?;
    cpu.flags = compute::<ADD, W>(a, b, before).1;
    // If both operands are one register, it keeps the sum.
    if op.operands[0] == op.operands[1] { Ok(()) } else { Any::<1>::write::<W>(cpu, op, a) }
}

fn cmpxchg<W: Width>(cpu: &mut Cpu, op: &Op) -> Step {
    let (expected, new) = (cpu.get::<W>(RAX), Any::<1>::read::<W>(cpu, op)?);
    // A failed comparison still writes memory back, but leaves a register's upper half alone.
    let found = match op.operands[0] {
        ..place::MEMORY if Any::<0>::read::<W>(cpu, op)? != expected => {
            Any::<0>::read::<W>(cpu, op)?
        }
        _ => {
            Any::<0>::modify::<W, _>(cpu, op, |old| (if old == expected { new } else { old }, old))?
        }
    };
    cpu.flags = compute::<SUB, W>(expected, found, cpu.flags).1;
    if found != expected {
        cpu.set::<W>(RAX, found);
    }
    Ok(())
}

/// CMPXCHG8B and CMPXCHG16B, on two halves of width `W`.
fn cmpxchg_pair<W: Width + PartialEq>(cpu: &mut Cpu, op: &Op) -> Step {
    if W::BITS == 64 {
        Any::<0>::require_aligned(cpu, op, 16)?;
    }
    let [expected, new] =
        [[RAX, RDX], [RBX, RCX]].map(|pair| pair.map(|half| W::truncate(cpu.regs[half])));
    let found = cpu.modify(op, op.operands[0] == place::LOCKED, |old| {
        (if old == expected { new } else { old }, old)
    })?;
    cpu.flags = cpu.flags.with_zero(found == expected);
    if found != expected {
        [cpu.regs[RAX], cpu.regs[RDX]] = found.map(W::into);
    }
    Ok(())
}
