//! MMX, SSE, AVX and their extensions, short of AVX-512.
//!
//! Nearly every instruction is a row of `table`: a *kernel* that computes a vector from its
//! `inputs`, mostly by the `host`'s own instruction. `shape` brings the operands of all forms into
//! one order, so that the `shared` body can run any row. Common forms also have `quick` bodies.

#[macro_use]
mod host;
#[macro_use]
mod table;

mod bit_field;
mod crypto;
mod float;
mod inputs;
mod integer;
mod masked;
mod mxcsr;
mod needs;
mod neural;
mod pun;
mod quick;
mod rescale;
mod shape;
mod shared;
mod shuffle;
#[cfg(test)]
mod tests;
mod text;
mod unit;

use iced_x86::{Mnemonic as M, OpKind};
pub use needs::{VectorNeeds, vector_needs};
pub use unit::VectorUnit;

use self::shape::{B, Shape};
use self::shared::execute;
use self::text::crc32;
use crate::interp::code::Insn;
use crate::interp::op::{self, Action, Op, general, plain};
use crate::interp::operand::{Any, Form, Indexed, Memory};
use crate::interp::{Cpu, Step};

pub fn lower(insn: &mut Insn) -> Option<Action> {
    [lower_row, lower_comparison, bit_field::lower, lower_other]
        .into_iter()
        .find_map(|lower| lower(insn))
}

fn lower_row(insn: &mut Insn) -> Option<Action> {
    let row = table::find(insn.mnemonic() as u16)?;
    let mut shape = Shape::for_row(insn, row);
    shape.imm &= float::predicate_mask(insn.mnemonic());
    let rounds_to_memory = row.style.float.is_some() && insn.op0_kind() == OpKind::Memory;
    let quick = !rounds_to_memory
        && (0..insn.op_count() as usize).all(|position| insn.form(position) != Form::Any);
    insn.op.operands = shape::operands(insn, row.style);
    shape.keep_in(&mut insn.op);
    Some(match shape.units {
        unit::SSE | unit::AVX if quick => (row.quick)(shape, &insn.op)
            .unwrap_or_else(|| op::quick(execute::<Indexed<B>>, execute::<Any<B>>)),
        _ => general(execute::<Any<B>>),
    })
}

fn lower_comparison(insn: &mut Insn) -> Option<Action> {
    let action = match insn.mnemonic() {
        M::Pcmpistri | M::Vpcmpistri => general(text::compare::<false, false>),
        M::Pcmpistrm | M::Vpcmpistrm => general(text::compare::<false, true>),
        M::Pcmpestri | M::Vpcmpestri | M::Pcmpestri64 | M::Vpcmpestri64 => {
            general(text::compare::<true, false>)
        }
        M::Pcmpestrm | M::Vpcmpestrm | M::Pcmpestrm64 | M::Vpcmpestrm64 => {
            general(text::compare::<true, true>)
        }
        _ => return None,
    };
    let wide = matches!(
        insn.mnemonic(),
        M::Pcmpestri64 | M::Vpcmpestri64 | M::Pcmpestrm64 | M::Vpcmpestrm64
    );
    let shape = Shape { wide, ..Shape::new(insn) };
    insn.op.operands = shape::operands(insn, table::PLAIN);
    shape.keep_in(&mut insn.op);
    Some(action)
}

/// The instructions whose operands stay in the manual's order.
fn lower_other(insn: &mut Insn) -> Option<Action> {
    let (mut shape, stores) = (Shape::new(insn), insn.op0_kind() == OpKind::Memory);
    if insn.memory_index().is_ymm() {
        shape.bytes = 32;
    }
    let action = match insn.mnemonic() {
        M::Crc32 => by_width!(insn.size(1), W => unary!(insn, 1, crc32[W], Reg Indexed)),
        M::Emms => general(emms),
        M::Vzeroupper => plain(insn, zero_from::<16>),
        M::Vzeroall => general(zero_from::<0>),
        M::Ldmxcsr | M::Vldmxcsr => general(ldmxcsr),
        M::Stmxcsr | M::Vstmxcsr => general(stmxcsr),
        M::Maskmovq | M::Maskmovdqu | M::Vmaskmovdqu => general(masked::store_bytes),
        M::Vmaskmovps | M::Vpmaskmovd if stores => general(masked::store::<u32>),
        M::Vmaskmovpd | M::Vpmaskmovq if stores => general(masked::store::<u64>),
        M::Vmaskmovps | M::Vpmaskmovd => general(masked::load::<u32>),
        M::Vmaskmovpd | M::Vpmaskmovq => general(masked::load::<u64>),
        M::Vgatherdps | M::Vpgatherdd => general(masked::gather::<u32, u32>),
        M::Vgatherdpd | M::Vpgatherdq => general(masked::gather::<u32, u64>),
        M::Vgatherqps | M::Vpgatherqd => general(masked::gather::<u64, u32>),
        M::Vgatherqpd | M::Vpgatherqq => general(masked::gather::<u64, u64>),
        _ => return None,
    };
    shape.keep_in(&mut insn.op);
    Some(action)
}

fn emms(cpu: &mut Cpu, _: &Op) -> Step {
    cpu.require_units(unit::MMX)?;
    cpu.enter_mmx();
    cpu.fpu.tags = 0;
    Ok(())
}

/// Clears each register that the mode has, from byte `FIRST` on.
#[inline(always)]
fn zero_from<const FIRST: usize>(cpu: &mut Cpu, _: &Op) -> Step {
    cpu.require_units(unit::AVX)?;
    let count = if cpu.code_bits == 64 { 16 } else { 8 };
    for register in &mut cpu.fpu.ymm[..count] {
        register[FIRST..].fill(0);
    }
    Ok(())
}

fn ldmxcsr(cpu: &mut Cpu, op: &Op) -> Step {
    cpu.require_units(Shape::of(op).units)?;
    let value = Any::<0>::load(cpu, op)?;
    cpu.set_mxcsr(value)
}

fn stmxcsr(cpu: &mut Cpu, op: &Op) -> Step {
    cpu.require_units(Shape::of(op).units)?;
    Any::<0>::store(cpu, op, cpu.mxcsr())
}
