//! The one body that runs any instruction of the table, in any form.

use super::inputs::Inputs;
use super::pun::{Lane, Vector, extend, low};
use super::shape::{A, B, C, Shape, TO, kind};
use super::{table, unit};
use crate::interp::flags::Flags;
use crate::interp::op::Op;
use crate::interp::operand::Memory;
use crate::interp::{Cpu, Step};

/// Evaluates `$then` with `$T` as a type of the memory operand's size.
macro_rules! by_size {
    ($shape:expr, $T:ident => $then:expr) => {
        by_width!(usize::from($shape.memory), $T in [Lane, Vector, u64, u32, u16] u8 => $then)
    };
}

/// As a quick body it may have set flags of MXCSR when it fails: those that it sets again as the
/// general one.
pub fn execute<M: Memory>(cpu: &mut Cpu, op: &Op) -> Step {
    let shape = Shape::of(op);
    let (row, to) = (table::row(shape.mnemonic), op.operands[TO]);
    cpu.require_units(shape.units)?;
    M::require_aligned(cpu, op, 1 << shape.alignment)?;
    let x = Inputs {
        b: source::<M>(cpu, op, op.operands[B])?,
        a: cpu.vector_source(op.operands[A] & kind::MASK, op.operands[A], shape),
        c: cpu.ymm(op.operands[C]),
        imm: shape.imm,
        has_imm: shape.has_imm,
        bytes: shape.bytes,
        wide: shape.wide,
        loaded: op.operands[B] == kind::MEMORY,
    };
    if shape.units & unit::MMX != 0 && to != kind::MEMORY {
        // A conversion does this even if it raises #XF.
        cpu.enter_mmx();
    }
    let (result, raised) = match row.style.float {
        // The faults of a store come first, and its flags count only once it has succeeded.
        Some(float) if to == kind::MEMORY => {
            cpu.check_store(op.sreg(), cpu.effective_address(op), shape.memory.into())?;
            cpu.watch(float, row.kernel, &x)?
        }
        Some(float) if !cpu.lend_mxcsr() => cpu.watch(float, row.kernel, &x)?,
        _ => ((row.kernel)(&x), 0),
    };
    if to == kind::MEMORY {
        by_size!(shape, T => M::store::<T>(cpu, op, low(result)))?;
        if shape.units & unit::MMX != 0 {
            cpu.enter_mmx();
        }
    } else {
        cpu.set_vector_result(to & kind::MASK, to, shape, result);
    }
    cpu.fpu.mxcsr |= raised;
    Ok(())
}

/// The value of an operand of any kind.
#[inline(always)]
pub fn source<M: Memory>(cpu: &mut Cpu, op: &Op, operand: u8) -> Step<Vector> {
    let shape = Shape::of(op);
    match operand & kind::MASK {
        kind::MEMORY => by_size!(shape, T => M::load::<T>(cpu, op).map(extend)),
        kind => Ok(cpu.vector_source(kind, operand, shape)),
    }
}

impl Cpu {
    #[inline(always)]
    pub(super) fn ymm(&self, register: u8) -> Vector {
        low(self.fpu.ymm[usize::from(register & 15)])
    }

    /// Legacy forms keep the upper lane, and those of VEX.128 clear it.
    #[inline(always)]
    pub(super) fn set_ymm(&mut self, register: u8, shape: Shape, [lower, upper]: Vector) {
        let lanes = self.fpu.ymm[usize::from(register & 15)].as_chunks_mut::<16>().0;
        lanes[0] = low(lower);
        if shape.bytes == 32 {
            lanes[1] = low(upper);
        } else if shape.units & unit::AVX != 0 {
            lanes[1] = [0; 16];
        }
    }

    /// The value of an operand that is not memory.
    #[inline(always)]
    pub(super) fn vector_source(&self, kind: u8, operand: u8, shape: Shape) -> Vector {
        match kind {
            kind::MMX => extend(self.fpu.x87[usize::from(operand & 7)] as u64),
            kind::GPR => extend(self.regs[operand & 15]),
            kind::IMMEDIATE => extend(u64::from(shape.imm)),
            _ => self.ymm(operand),
        }
    }

    /// Sets an operand that is not memory. The kernel has zero-extended a 32-bit integer.
    #[inline(always)]
    pub(super) fn set_vector_result(&mut self, kind: u8, operand: u8, shape: Shape, value: Vector) {
        match kind {
            // The sign and the exponent of the x87 register become ones.
            kind::MMX => {
                self.fpu.x87[usize::from(operand & 7)] =
                    0xFFFF << 64 | u128::from(low::<u64, _>(value));
            }
            kind::GPR => self.regs[operand & 15] = low(value),
            kind::FLAGS => self.flags = Flags::from_bits(low(value)),
            _ => self.set_ymm(operand, shape, value),
        }
    }
}
