//! Quick bodies: an instruction of the table, compiled for one form of its operands.

use bytemuck::Pod;

use super::inputs::Inputs;
use super::pun::{Lane, Vector, extend, low};
use super::shape::kind::{FLAGS, GPR, IMMEDIATE, MASK, MEMORY, XMM};
use super::shape::{A, B, C, Shape, TO};
use super::shared::execute;
use super::table::Inlined;
use crate::interp::op::{Action, Op, quick};
use crate::interp::operand::{Any, Indexed, Memory};
use crate::interp::{Cpu, Step, Stop};

/// `DESTINATION` and `SOURCE` are kinds of operand, and `T` is the type of the one in memory.
#[inline(always)]
fn body<K: Inlined, const BYTES: u8, const DESTINATION: u8, const SOURCE: u8, T: Pod>(
    cpu: &mut Cpu,
    op: &Op,
) -> Step {
    let shape = Shape { bytes: BYTES, ..Shape::of(op) };
    if !cpu.vector.enables(shape.units) {
        return Err(Stop::Missed);
    }
    if const { size_of::<T>() >= 16 } {
        Indexed::<B>::require_aligned(cpu, op, 1 << shape.alignment)?;
    }
    let b = if const { SOURCE == MEMORY } {
        extend(Indexed::<B>::load::<T>(cpu, op)?)
    } else {
        cpu.vector_source(SOURCE, op.operands[B], shape)
    };
    if const { K::STYLE.float.is_some() } && !cpu.lend_mxcsr() {
        return Err(Stop::Missed);
    }
    let result = K::kernel(&Inputs {
        a: cpu.ymm(op.operands[A]),
        b,
        c: cpu.ymm(op.operands[C]),
        imm: shape.imm,
        has_imm: shape.has_imm,
        bytes: BYTES,
        wide: shape.wide,
        loaded: SOURCE == MEMORY,
    });
    if const { DESTINATION == MEMORY } {
        return Indexed::<TO>::store::<T>(cpu, op, low(result));
    }
    cpu.set_vector_result(DESTINATION, op.operands[TO], shape, result);
    Ok(())
}

/// Defines the sets of forms that rows choose from. A form is the size of the vectors, the kinds of
/// the destination and of the last source, and the type of the memory operand.
macro_rules! forms {
    ($($name:ident: $($bytes:literal $to:ident $from:ident $T:ty),*;)*) => {$(
        pub fn $name<K: Inlined>(shape: Shape, op: &Op) -> Option<Action> {
            let kinds = (op.operands[TO] & MASK, op.operands[B] & MASK);
            $(if (shape.bytes, kinds, shape.memory.into()) == ($bytes, ($to, $from), size_of::<$T>()) {
                return Some(quick(body::<K, $bytes, $to, $from, $T>, execute::<Any<B>>));
            })*
            None
        }
    )*};
}

forms! {
    packed: 16 XMM XMM (), 16 XMM MEMORY Lane, 32 XMM XMM (), 32 XMM MEMORY Vector;
    registers: 16 XMM XMM (), 32 XMM XMM ();
    single: 16 XMM XMM (), 16 XMM MEMORY u32;
    double: 16 XMM XMM (), 16 XMM MEMORY u64;
    counted: 16 XMM IMMEDIATE (), 32 XMM IMMEDIATE ();
    broadcast: 16 XMM XMM (), 16 XMM MEMORY u32, 32 XMM XMM (), 32 XMM MEMORY u32, 32 XMM MEMORY u64;
    to_flags: 16 FLAGS XMM (), 16 FLAGS MEMORY u32, 16 FLAGS MEMORY u64;
    to_gpr: 16 GPR XMM (), 32 GPR XMM ();
    from_gpr: 16 XMM GPR (), 16 XMM MEMORY u32, 16 XMM MEMORY u64;
    move_packed: 16 XMM XMM (), 16 XMM MEMORY Lane, 16 MEMORY XMM Lane,
        32 XMM XMM (), 32 XMM MEMORY Vector, 32 MEMORY XMM Vector;
    move_lane: 32 XMM XMM (), 32 XMM MEMORY Lane, 32 MEMORY XMM Lane;
    move_single: 16 XMM XMM (), 16 XMM MEMORY u32, 16 MEMORY XMM u32, 16 XMM GPR (), 16 GPR XMM ();
    move_double: 16 XMM XMM (), 16 XMM MEMORY u64, 16 MEMORY XMM u64, 16 XMM GPR (), 16 GPR XMM ();
}

/// No form is common enough.
pub fn rare<K: Inlined>(_: Shape, _: &Op) -> Option<Action> {
    None
}
