//! EXTRQ and INSERTQ of SSE4A. Their immediates hold a field's length and its index, which the
//! other forms, and so the host's instructions, take from two bytes of the source.

use iced_x86::{Code, Mnemonic as M};

use super::pun::{Lane, low};
use crate::interp::code::Insn;
use crate::interp::op::{Action, Op, general};
use crate::interp::{Cpu, Step};

pub fn lower(insn: &mut Insn) -> Option<Action> {
    if !matches!(insn.mnemonic(), M::Extrq | M::Insertq) {
        return None;
    }
    insn.op.set_imm(u16::from_le_bytes([insn.immediate8(), insn.immediate8_2nd()]).into());
    Some(match insn.code() {
        Code::Extrq_xmm_xmm => general(|cpu: &mut Cpu, op: &Op| {
            update(cpu, op, host!(extrq), cpu.ymm(op.operands[1])[0])
        }),
        Code::Extrq_xmm_imm8_imm8 => {
            general(|cpu: &mut Cpu, op: &Op| update(cpu, op, host!(extrq), low([op.imm(), 0])))
        }
        Code::Insertq_xmm_xmm => general(|cpu: &mut Cpu, op: &Op| {
            update(cpu, op, host!(insertq), cpu.ymm(op.operands[1])[0])
        }),
        _ => general(|cpu: &mut Cpu, op: &Op| {
            update(cpu, op, host!(insertq), low([low(cpu.ymm(op.operands[1])), op.imm()]))
        }),
    })
}

fn update(cpu: &mut Cpu, op: &Op, kernel: fn(Lane, Lane) -> Lane, source: Lane) -> Step {
    cpu.require_sse()?;
    let lanes = cpu.fpu.ymm[usize::from(op.operands[0])].as_chunks_mut::<16>().0;
    lanes[0] = low(kernel(low(lanes[0]), source));
    Ok(())
}
