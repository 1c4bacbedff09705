//! Pushes, pops and stack frames.

use iced_x86::{Code, Mnemonic as M};

use crate::interp::code::Insn;
use crate::interp::cpu::slot::{RBP, RSP};
use crate::interp::op::{Action, Op, general, place, quick};
use crate::interp::operand::{Place, Source};
use crate::interp::width::Width;
use crate::interp::{Cpu, Step};
use crate::x86::bits::rflags;
use crate::x86::segment::Sreg;

pub fn lower(insn: &mut Insn) -> Option<Action> {
    Some(match insn.mnemonic() {
        M::Push => by_word!(insn.stack_bytes(), W => unary!(insn, 0, push[W], Reg Imm Based)),
        M::Pop => by_word!(insn.stack_bytes(), W => unary!(insn, 0, pop[W], Reg)),
        M::Pushf | M::Pushfd | M::Pushfq => by_word!(insn.stack_bytes(), W => general(pushf::<W>)),
        M::Popf | M::Popfd | M::Popfq => by_word!(insn.stack_bytes(), W => general(popf::<W>)),
        M::Pusha | M::Pushad => by_word!(insn.stack_bytes() / 8, W => general(pusha::<W>)),
        M::Popa | M::Popad => by_word!(insn.stack_bytes() / 8, W => general(popa::<W>)),
        M::Enter | M::Leave => match insn.code() {
            Code::Enterw_imm16_imm8 => general(enter::<u16>),
            Code::Enterd_imm16_imm8 => general(enter::<u32>),
            Code::Enterq_imm16_imm8 => general(enter::<u64>),
            Code::Leavew => general(leave::<u16, false>),
            Code::Leaved => general(leave::<u32, false>),
            _ if insn.quick => quick(leave::<u64, true>, leave::<u64, false>),
            _ => general(leave::<u64, false>),
        },
        _ => return None,
    })
}

#[inline(always)]
fn push<W: Width, A: Source>(cpu: &mut Cpu, op: &Op) -> Step {
    let value = A::read::<W>(cpu, op)?;
    cpu.push::<W>(A::QUICK, value)
}

#[inline(always)]
fn pop<W: Width, A: Place>(cpu: &mut Cpu, op: &Op) -> Step {
    // The destination's address is worked out with rSP already moved.
    let steps =
        |cpu: &mut Cpu| cpu.pop::<W>(A::QUICK).and_then(|value| A::write::<W>(cpu, op, value));
    if A::QUICK || op.operands[0] != place::MEMORY {
        steps(cpu)
    } else {
        cpu.keeping_stack_on_fault(steps)
    }
}

fn pushf<W: Width>(cpu: &mut Cpu, _: &Op) -> Step {
    cpu.push::<W>(false, cpu.rflags())
}

fn popf<W: Width>(cpu: &mut Cpu, _: &Op) -> Step {
    let (image, loaded, before) =
        (cpu.pop::<W>(false)?, cpu.loadable_flags() & W::MASK, cpu.rflags());
    cpu.set_rflags(before & !loaded | image & loaded);
    cpu.attention |=
        (before ^ image) & (rflags::TF | rflags::AC) != 0 || cpu.interrupt_is_waiting();
    Ok(())
}

fn pusha<W: Width>(cpu: &mut Cpu, _: &Op) -> Step {
    let values: [u64; 8] = std::array::from_fn(|register| cpu.regs[register as u8]);
    cpu.keeping_stack_on_fault(|cpu| {
        values.into_iter().try_for_each(|value| cpu.push::<W>(false, value))
    })
}

fn popa<W: Width>(cpu: &mut Cpu, _: &Op) -> Step {
    let mut values = [0; 8];
    cpu.keeping_stack_on_fault(|cpu| {
        values
            .iter_mut()
            .rev()
            .try_for_each(|value| cpu.pop::<W>(false).map(|popped| *value = popped))
    })?;
    for (register, value) in (0..).zip(values).filter(|&(register, _)| register != RSP) {
        cpu.set::<W>(register, value);
    }
    Ok(())
}

fn enter<W: Width>(cpu: &mut Cpu, op: &Op) -> Step {
    let (locals, level) = (op.imm() & 0xFFFF, op.imm() >> 32 & 31);
    cpu.keeping_stack_on_fault(|cpu| {
        cpu.push::<W>(false, cpu.regs[RBP])?;
        let frame = cpu.regs[RSP];
        for outer in 1..level {
            let link = cpu.read_stack::<W>(false, RBP, (outer * W::BYTES).wrapping_neg())?;
            cpu.push::<W>(false, link)?;
        }
        if level > 0 {
            cpu.push::<W>(false, frame)?;
        }
        let top = cpu.regs[RSP].wrapping_sub(locals);
        cpu.check_store(Sreg::Ss, top & cpu.stack_mask(), W::BYTES as usize)?;
        cpu.set_stack_pointer(false, top);
        cpu.set::<W>(RBP, frame);
        Ok(())
    })
}

#[inline(always)]
fn leave<W: Width, const QUICK: bool>(cpu: &mut Cpu, _: &Op) -> Step {
    let outer = cpu.read_stack::<W>(QUICK, RBP, 0)?;
    cpu.set_stack_pointer(QUICK, cpu.regs[RBP].wrapping_add(W::BYTES));
    cpu.set::<W>(RBP, outer);
    Ok(())
}
