//! From a decoded instruction to the operands of its op.

use std::ops::Deref;

use iced_x86::{CodeSize, Instruction, OpKind, Register};

use super::AsfOpcode;
use crate::interp::cpu::slot;
use crate::interp::op::{Op, place};
use crate::interp::operand::Form;

/// An instruction that is being given its action. Its rIP is its offset in its page.
pub struct Insn<'a> {
    raw: &'a Instruction,
    pub bytes: &'a [u8],
    pub asf: Option<AsfOpcode>,
    pub op: Op,
    /// Whether it may have a quick body.
    pub quick: bool,
    pub in_region: bool,
    memory: Form,
}

impl Deref for Insn<'_> {
    type Target = Instruction;

    fn deref(&self) -> &Instruction {
        self.raw
    }
}

fn register_place(register: Register) -> u8 {
    match register {
        _ if (Register::AH..=Register::BH).contains(&register) => {
            place::HIGH_BYTE + (register as u8 - Register::AH as u8)
        }
        _ if register.is_gpr() => register.full_register().number() as u8,
        _ => register.number() as u8,
    }
}

/// The segment of the memory operand. 64-bit code ignores all overrides but FS and GS, so they
/// have no say in whether a non-canonical address raises #SS or #GP.
fn segment_of(raw: &Instruction) -> Register {
    let mut heeded = *raw;
    if raw.code_size() == CodeSize::Code64 && raw.segment_prefix() < Register::FS {
        heeded.set_segment_prefix(Register::None);
    }
    heeded.memory_segment()
}

impl<'a> Insn<'a> {
    pub(super) fn new(
        raw: &'a Instruction,
        bytes: &'a [u8],
        asf: Option<AsfOpcode>,
        quick: bool,
        in_region: bool,
    ) -> Self {
        let mut op = Op::default();
        (op.page_offset, op.len) = (raw.ip() as u16, raw.len() as u8);
        op.segment += segment_of(raw).number() as u8;
        let mut insn = Self { raw, bytes, asf, op, quick, in_region, memory: Form::Any };
        for (position, kind) in raw.op_kinds().enumerate().take(4) {
            insn.op.operands[position] = insn.lower_operand(position as u32, kind);
        }
        insn
    }

    fn lower_operand(&mut self, position: u32, kind: OpKind) -> u8 {
        let immediate = match kind {
            OpKind::Register => return register_place(self.op_register(position)),
            OpKind::Memory => {
                self.lower_address();
                return if self.has_lock_prefix() { place::LOCKED } else { place::MEMORY };
            }
            OpKind::MemorySegSI | OpKind::MemorySegDI | OpKind::MemoryESDI => {
                return self.string_operand(2);
            }
            OpKind::MemorySegESI | OpKind::MemorySegEDI | OpKind::MemoryESEDI => {
                return self.string_operand(4);
            }
            OpKind::MemorySegRSI | OpKind::MemorySegRDI | OpKind::MemoryESRDI => {
                return self.string_operand(8);
            }
            OpKind::NearBranch16 | OpKind::NearBranch32 | OpKind::NearBranch64 => 0,
            OpKind::FarBranch16 => {
                u64::from(self.far_branch_selector()) << 32 | u64::from(self.far_branch16())
            }
            OpKind::FarBranch32 => {
                u64::from(self.far_branch_selector()) << 32 | u64::from(self.far_branch32())
            }
            OpKind::Immediate8_2nd => u64::from(self.immediate8_2nd()) << 32 | self.op.imm(),
            _ => self.immediate(position),
        };
        self.op.set_imm(immediate);
        place::IMMEDIATE
    }

    fn string_operand(&mut self, address_bytes: usize) -> u8 {
        self.set_address_size(address_bytes);
        place::MEMORY
    }

    pub fn set_address_size(&mut self, bytes: usize) {
        self.op.scale |= ((8 / bytes).ilog2() as u8) << 6;
    }

    fn lower_address(&mut self) {
        let (base, index, address) =
            (self.memory_base(), self.memory_index(), self.memory_displacement64());
        // The index of XLAT is AL, and that of a gather is a vector.
        let sized = [base, index]
            .into_iter()
            .find(|&register| register != Register::None && (2..=8).contains(&register.size()));
        let bytes = sized.map_or(self.memory_displ_size() as usize, Register::size).clamp(2, 8);
        let fits = i32::try_from(address as i64).is_ok();
        self.op.scale = self.memory_index_scale().ilog2() as u8;
        self.set_address_size(bytes);
        self.op.displacement = address as i32;
        if index != Register::None {
            self.op.index = register_place(index);
        }
        match base {
            Register::RIP if fits => self.op.base = slot::PAGE,
            Register::RIP | Register::EIP => {
                (self.op.base, self.op.displacement) =
                    (slot::NEXT_RIP, address.wrapping_sub(self.next_ip()) as i32);
                return;
            }
            Register::None if bytes == 8 && !fits => {
                (self.op.base, self.op.displacement) = (slot::ABSOLUTE, 0);
                self.op.set_imm(address);
                return;
            }
            Register::None => {}
            _ => self.op.base = register_place(base),
        }
        if bytes == 8 && !self.has_lock_prefix() {
            let plain = index == Register::None
                && !matches!(self.memory_segment(), Register::FS | Register::GS);
            self.memory = if plain { Form::Based } else { Form::Indexed };
        }
    }

    /// Which quick type fits the operand at `position`.
    pub fn form(&self, position: usize) -> Form {
        match self.op.operands[position] {
            _ if !self.quick => Form::Any,
            ..place::HIGH_BYTE => Form::Reg,
            place::IMMEDIATE => Form::Imm,
            place::MEMORY => self.memory,
            _ => Form::Any,
        }
    }

    /// The bytes in the register or memory operand at `position`.
    pub fn size(&self, position: u32) -> usize {
        match self.op_kind(position) {
            OpKind::Register => self.op_register(position).size(),
            _ => self.memory_size().size(),
        }
    }

    /// The bytes that it pushes or pops.
    pub fn stack_bytes(&self) -> usize {
        self.stack_pointer_increment().unsigned_abs() as usize
    }

    /// The encoding of its condition.
    pub fn condition(&self) -> u8 {
        self.condition_code() as u8 - 1
    }
}
