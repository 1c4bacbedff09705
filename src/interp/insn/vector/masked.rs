//! Accesses to only the elements that a mask selects.

use bytemuck::Pod;

use super::inputs::element;
use super::pun::{Vector, extend};
use super::shape::{Shape, kind};
use super::unit;
use crate::interp::cpu::slot;
use crate::interp::op::Op;
use crate::interp::width::Width;
use crate::interp::{Cpu, Step};

/// The indices of the first `count` elements of `mask` whose top bit is set.
fn selected<W: Width>(mask: Vector, count: usize) -> impl Iterator<Item = usize> + Clone {
    (0..count).filter(move |&index| W::top_bit(element::<W, _>(&mask, index).into()))
}

fn count<W>(shape: Shape) -> usize {
    usize::from(shape.bytes) / size_of::<W>()
}

/// The offset in its segment of the element at `index` from `start`.
fn offset<W: Width>(op: &Op, start: u64, index: usize) -> u64 {
    start.wrapping_add(index as u64 * W::BYTES) & op.address_mask()
}

fn set_element<T: Pod>(bytes: &mut [u8], index: usize, value: T) {
    bytes[index * size_of::<T>()..][..size_of::<T>()].copy_from_slice(bytemuck::bytes_of(&value));
}

/// VMASKMOVPx and VPMASKMOVx to a register. An element that is left out cannot fault.
pub fn load<W: Width>(cpu: &mut Cpu, op: &Op) -> Step {
    let (shape, start) = (Shape::of(op), cpu.effective_address(op));
    cpu.require_units(shape.units)?;
    let mut value = [0; 32];
    for index in selected::<W>(cpu.ymm(op.operands[1]), count::<W>(shape)) {
        set_element::<W>(&mut value, index, cpu.load(op.sreg(), offset::<W>(op, start, index))?);
    }
    cpu.set_ymm(op.operands[0], shape, extend(value));
    Ok(())
}

/// VMASKMOVPx and VPMASKMOVx to memory.
pub fn store<W: Width>(cpu: &mut Cpu, op: &Op) -> Step {
    cpu.require_units(Shape::of(op).units)?;
    let (mask, value) = (cpu.ymm(op.operands[1]), cpu.ymm(op.operands[2]));
    store_selected::<W>(cpu, op, cpu.effective_address(op), mask, value)
}

/// MASKMOVQ and (V)MASKMOVDQU. Whether a byte that is left out can fault is up to the
/// implementation, and on AMD's it can.
pub fn store_bytes(cpu: &mut Cpu, op: &Op) -> Step {
    let (shape, start) = (Shape::of(op), cpu.regs[slot::RDI] & op.address_mask());
    cpu.require_units(shape.units)?;
    let kind = if shape.units == unit::MMX { kind::MMX } else { kind::XMM };
    let [value, mask] =
        [1, 2].map(|position| cpu.vector_source(kind, op.operands[position], shape));
    if kind == kind::MMX {
        cpu.enter_mmx();
    }
    cpu.check_store(op.sreg(), start, shape.bytes.into())?;
    store_selected::<u8>(cpu, op, start, mask, value)
}

fn store_selected<W: Width>(
    cpu: &mut Cpu,
    op: &Op,
    start: u64,
    mask: Vector,
    value: Vector,
) -> Step {
    let mut indices = selected::<W>(mask, count::<W>(Shape::of(op)));
    for index in indices.clone() {
        cpu.check_store(op.sreg(), offset::<W>(op, start, index), size_of::<W>())?;
    }
    indices.try_for_each(|index| {
        cpu.store::<W>(op.sreg(), offset::<W>(op, start, index), element(&value, index))
    })
}

/// Gathers elements of type `W` by indices of type `I`. Each one that is loaded leaves the mask, so
/// that after a fault the instruction goes on where it stopped.
pub fn gather<I: Width, W: Width>(cpu: &mut Cpu, op: &Op) -> Step {
    let shape = Shape::of(op);
    cpu.require_units(shape.units)?;
    let [to, _, mask, _] = op.operands;
    let (indices, count) = (cpu.ymm(op.index), count::<I>(shape).min(count::<W>(shape)));
    let mut unindexed = op.clone();
    unindexed.index = slot::ZERO;
    let start = cpu.effective_address(&unindexed);
    for index in selected::<W>(cpu.ymm(mask), count) {
        let distance = I::signed(element::<I, _>(&indices, index).into()) << (op.scale & 3);
        let value: W =
            cpu.load(op.sreg(), start.wrapping_add_signed(distance) & op.address_mask())?;
        set_element(&mut cpu.fpu.ymm[usize::from(to)], index, value);
        set_element(&mut cpu.fpu.ymm[usize::from(mask)], index, W::zeroed());
    }
    cpu.fpu.ymm[usize::from(to)][count * size_of::<W>()..].fill(0);
    cpu.fpu.ymm[usize::from(mask)].fill(0);
    Ok(())
}
