//! Near jumps, calls and returns.
//!
//! A body yields its target, and the wrappers of `op` take it from there.

use iced_x86::{Code, ConditionCode, Mnemonic as M, OpKind};

use crate::interp::code::Insn;
use crate::interp::cpu::slot::{RCX, RSP};
use crate::interp::op::{Action, Op, general, linked, quick};
use crate::interp::operand::Source;
use crate::interp::width::Width;
use crate::interp::{Cpu, Step, require};
use crate::memory::PAGE_SIZE;
use crate::x86::Linear;
use crate::x86::exception::Exception;

/// The action of a relative branch, whose body is generic over width and over how it runs.
macro_rules! relative {
    ($insn:expr, $body:ident [$($generic:tt),*]) => {{
        let fallback = $body::<$($generic,)* u64, GENERAL>;
        match aim($insn) {
            (8, LINKED) => linked($body::<$($generic,)* u64, LINKED>, fallback),
            (8, QUICK) => quick($body::<$($generic,)* u64, QUICK>, fallback),
            (size, _) => by_word!(size, W => general($body::<$($generic,)* W, GENERAL>)),
        }
    }};
}

const GENERAL: u8 = 0;
const QUICK: u8 = 1;
/// Quick, and within its page.
const LINKED: u8 = 2;

/// Makes the op's displacement the distance from the next instruction to the target. Returns the
/// operand size, and how the branch can run.
fn aim(insn: &mut Insn) -> (usize, u8) {
    let target = insn.near_branch_target();
    insn.op.displacement = target.wrapping_sub(insn.next_ip()) as i32;
    match insn.op0_kind() {
        OpKind::NearBranch16 => (2, GENERAL),
        OpKind::NearBranch32 => (4, GENERAL),
        _ if !insn.quick => (8, GENERAL),
        _ => (8, if target < PAGE_SIZE { LINKED } else { QUICK }),
    }
}

pub fn lower(insn: &mut Insn) -> Option<Action> {
    let is_relative = matches!(
        insn.op0_kind(),
        OpKind::NearBranch16 | OpKind::NearBranch32 | OpKind::NearBranch64
    );
    Some(match insn.mnemonic() {
        M::Jmp if is_relative => relative!(insn, jmp[]),
        M::Call if is_relative => relative!(insn, call[]),
        M::Jmp if insn.is_jmp_near_indirect() => match insn.size(0) {
            8 => unary!(insn, 0, jmp_indirect[u64]),
            size => by_word!(size, W => unary!(insn, 0, jmp_indirect[W],)),
        },
        M::Call if insn.is_call_near_indirect() => match insn.size(0) {
            8 => unary!(insn, 0, call_indirect[u64]),
            size => by_word!(size, W => unary!(insn, 0, call_indirect[W],)),
        },
        M::Ret => {
            let arguments = insn.op.imm() as usize;
            match insn.stack_bytes() - arguments {
                8 if insn.quick => quick(ret::<u64, QUICK>, ret::<u64, GENERAL>),
                size => by_word!(size, W => general(ret::<W, GENERAL>)),
            }
        }
        M::Loop | M::Loope | M::Loopne | M::Jcxz | M::Jecxz | M::Jrcxz => {
            insn.set_address_size(counter_bytes(insn.code()));
            insn.quick = false;
            match insn.mnemonic() {
                M::Loop => relative!(insn, count_down[0]),
                M::Loope => relative!(insn, count_down[1]),
                M::Loopne => relative!(insn, count_down[2]),
                _ => relative!(insn, jrcxz[]),
            }
        }
        _ if is_relative && insn.condition_code() != ConditionCode::None => {
            by_condition!(insn.condition(), C => relative!(insn, jcc[C]))
        }
        _ => return None,
    })
}

#[rustfmt::skip]
fn counter_bytes(code: Code) -> usize {
    use Code::*;
    match code {
        Loop_rel8_16_CX | Loop_rel8_32_CX | Loope_rel8_16_CX | Loope_rel8_32_CX
        | Loopne_rel8_16_CX | Loopne_rel8_32_CX | Jcxz_rel8_16 | Jcxz_rel8_32 => 2,
        Loop_rel8_16_RCX | Loop_rel8_64_RCX | Loope_rel8_16_RCX | Loope_rel8_64_RCX
        | Loopne_rel8_16_RCX | Loopne_rel8_64_RCX | Jrcxz_rel8_16 | Jrcxz_rel8_64 => 8,
        _ => 4,
    }
}

/// #GP unless `target` lies in the code segment.
#[inline(always)]
fn checked(cpu: &Cpu, quick: bool, target: u64) -> Step<u64> {
    require(
        if quick { Linear(target).is_canonical() } else { cpu.within_code(target) },
        Exception::GP0,
    )
    .map(|()| target)
}

/// The target of a relative branch.
#[inline(always)]
fn jmp<W: Width, const HOW: u8>(cpu: &mut Cpu, op: &Op) -> Step<u64> {
    let target = cpu.next_rip(op).wrapping_add_signed(op.displacement.into()) & W::MASK;
    if HOW == LINKED { Ok(target) } else { checked(cpu, HOW == QUICK, target) }
}

#[inline(always)]
fn jmp_if<W: Width, const HOW: u8>(cpu: &mut Cpu, op: &Op, taken: bool) -> Step<Option<u64>> {
    taken.then(|| jmp::<W, HOW>(cpu, op)).transpose()
}

#[inline(always)]
fn jcc<const CONDITION: u8, W: Width, const HOW: u8>(cpu: &mut Cpu, op: &Op) -> Step<Option<u64>> {
    jmp_if::<W, HOW>(cpu, op, cpu.flags.holds(CONDITION))
}

#[inline(always)]
fn call<W: Width, const HOW: u8>(cpu: &mut Cpu, op: &Op) -> Step<u64> {
    let target = jmp::<W, HOW>(cpu, op)?;
    cpu.push::<W>(HOW != GENERAL, cpu.next_rip(op)).map(|()| target)
}

#[inline(always)]
fn jmp_indirect<W: Width, A: Source>(cpu: &mut Cpu, op: &Op) -> Step<u64> {
    let target = A::read::<W>(cpu, op)?;
    checked(cpu, A::QUICK, target)
}

#[inline(always)]
fn call_indirect<W: Width, A: Source>(cpu: &mut Cpu, op: &Op) -> Step<u64> {
    let target = jmp_indirect::<W, A>(cpu, op)?;
    cpu.push::<W>(A::QUICK, cpu.next_rip(op)).map(|()| target)
}

#[inline(always)]
fn ret<W: Width, const HOW: u8>(cpu: &mut Cpu, op: &Op) -> Step<u64> {
    let target = cpu.read_stack::<W>(HOW == QUICK, RSP, 0)?;
    checked(cpu, HOW == QUICK, target)?;
    cpu.set_stack_pointer(HOW == QUICK, cpu.regs[RSP].wrapping_add(W::BYTES + op.imm()));
    Ok(target)
}

fn jrcxz<W: Width, const HOW: u8>(cpu: &mut Cpu, op: &Op) -> Step<Option<u64>> {
    jmp_if::<W, HOW>(cpu, op, cpu.regs[RCX] & op.address_mask() == 0)
}

/// LOOP, LOOPE or LOOPNE, as `KIND` is 0, 1 or 2.
fn count_down<const KIND: u8, W: Width, const HOW: u8>(
    cpu: &mut Cpu,
    op: &Op,
) -> Step<Option<u64>> {
    let count = cpu.regs[RCX].wrapping_sub(1) & op.address_mask();
    let target =
        jmp_if::<W, HOW>(cpu, op, count != 0 && (KIND == 0 || cpu.flags.zero() == (KIND == 1)))?;
    cpu.set_masked(RCX, op.address_mask(), count);
    Ok(target)
}
