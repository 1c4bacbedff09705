//! The operands of every vector instruction, brought into one form.

use iced_x86::{EncodingKind, OpKind, Register};

use super::table::{Alignment, Row, Style};
use super::unit;
use crate::interp::code::Insn;
use crate::interp::op::Op;

/// The positions of an op's operands: the destination, and the sources of `Inputs`.
pub const TO: usize = 0;
pub const A: usize = 1;
pub const B: usize = 2;
pub const C: usize = 3;

/// The upper half of an operand's byte. The lower half is the number of a register.
pub mod kind {
    pub const MASK: u8 = 0xF0;
    pub const XMM: u8 = 0x00;
    pub const MMX: u8 = 0x10;
    pub const GPR: u8 = 0x20;
    pub const FLAGS: u8 = 0x30;
    pub const IMMEDIATE: u8 = 0x40;
    pub const MEMORY: u8 = 0x50;
}

/// What is known of an instruction besides its operands. It is kept as the op's immediate.
#[derive(Clone, Copy)]
pub struct Shape {
    pub mnemonic: u16,
    pub imm: u8,
    pub has_imm: bool,
    /// The size of the largest vector.
    pub bytes: u8,
    /// The size of the memory operand, or zero.
    pub memory: u8,
    /// The logarithm of what the memory operand's address must be a multiple of.
    pub alignment: u8,
    /// The [`unit`]s that must be enabled.
    pub units: u8,
    /// See `Inputs`.
    pub wide: bool,
}

impl Shape {
    #[inline(always)]
    pub fn of(op: &Op) -> Self {
        let byte = |index: u32| (op.imm() >> (8 * index)) as u8;
        Self {
            units: byte(0),
            alignment: byte(1) & 7,
            imm: byte(2),
            bytes: byte(3),
            memory: byte(4),
            wide: byte(5) & 1 != 0,
            has_imm: byte(5) & 2 != 0,
            mnemonic: (op.imm() >> 48) as u16,
        }
    }

    pub fn keep_in(self, op: &mut Op) {
        let Self { units, alignment, imm, bytes, memory, .. } = self;
        let switches = u8::from(self.wide) | u8::from(self.has_imm) << 1;
        let low = u64::from_le_bytes([units, alignment, imm, bytes, memory, switches, 0, 0]);
        op.set_imm(u64::from(self.mnemonic) << 48 | low);
    }

    /// The shape of an instruction that needs no alignment.
    pub fn new(insn: &Insn) -> Self {
        let registers = || (0..insn.op_count()).map(|position| insn.op_register(position));
        let has = |is: fn(Register) -> bool| registers().any(is);
        let accesses = insn.op_kinds().any(|kind| kind == OpKind::Memory);
        let memory = if accesses { insn.memory_size().size() as u8 } else { 0 };
        let (units, bytes) = match (has(Register::is_mm), has(Register::is_xmm)) {
            _ if insn.encoding() == EncodingKind::VEX => {
                (unit::AVX, if has(Register::is_ymm) || memory == 32 { 32 } else { 16 })
            }
            (true, false) if memory < 16 => (unit::MMX, 8),
            (true, _) => (unit::MMX | unit::SSE, 16),
            (false, _) => (unit::SSE, 16),
        };
        let wide = match registers().find(|register| register.is_gpr()) {
            Some(register) => register.is_gpr64(),
            None => insn.memory_size().element_size() == 8,
        };
        let (mnemonic, imm) = (insn.mnemonic() as u16, insn.op.imm() as u8);
        let has_imm = insn.op_kinds().any(|kind| kind == OpKind::Immediate8);
        Self { mnemonic, imm, has_imm, bytes, memory, alignment: 0, units, wide }
    }

    /// The shape of an instruction of the table.
    pub fn for_row(insn: &Insn, row: &Row) -> Self {
        let mut shape = Self::new(insn);
        let legacy = shape.units != unit::AVX;
        if legacy && row.style.float.is_some() {
            shape.units |= unit::SSE;
        }
        let aligned = match row.style.alignment {
            Alignment::Always => true,
            Alignment::Legacy => legacy,
            Alignment::Never => false,
        };
        if aligned && shape.memory >= 16 {
            shape.alignment = shape.memory.ilog2() as u8;
        }
        shape
    }
}

/// The operands at [`TO`], [`A`], [`B`] and [`C`]. One that the instruction lacks is some register.
pub fn operands(insn: &Insn, style: Style) -> [u8; 4] {
    let (mut listed, mut count) = ([0; 4], 0);
    for (position, op_kind) in insn.op_kinds().enumerate() {
        let number = insn.op.operands[position];
        listed[count] = match (op_kind, insn.op_register(position as u32)) {
            (OpKind::Memory, _) => kind::MEMORY,
            (OpKind::Register, register) if register.is_mm() => kind::MMX | number,
            (OpKind::Register, register) if register.is_gpr() => kind::GPR | number,
            (OpKind::Register, _) => kind::XMM | number,
            _ if style.counts => kind::IMMEDIATE,
            _ => break,
        };
        count += 1;
    }
    let [first, second, third, fourth] = listed;
    match count {
        2 if style.sets_flags => [kind::FLAGS, first, second, 0],
        2 if matches!(first & kind::MASK, kind::MEMORY | kind::GPR) => {
            [first, second & 15, second, 0]
        }
        // The mask of a legacy blend is XMM0.
        2 => [first, first, second, 0],
        3 => [first, second, third, first],
        _ => [first, second, third, fourth],
    }
}
