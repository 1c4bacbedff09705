//! Random operands and prefixes for an instruction.

use fastrand::Rng;
use iced_x86::{
    Code, Decoder, DecoderOptions, Encoder, Instruction, Mnemonic, OpCodeOperandKind as K, OpKind,
    Register as R,
};

use super::layout::{State, mask};
use super::values::{Dice, integer};

/// What an instruction's operands must fit.
pub struct Setting<'a> {
    pub state: &'a State,
    pub rip: u64,
    /// The linear address for a memory operand that has no register to steer it by.
    pub address: u64,
    /// The selector and offset to branch to.
    pub target: (u16, u64),
    /// The only base and index that may be used, in a sequence.
    pub pointers: Option<(R, R)>,
}

struct Builder<'a> {
    rng: &'a mut Rng,
    setting: &'a Setting<'a>,
    instruction: Instruction,
    address_bytes: usize,
    /// The number of the last register chosen.
    last: usize,
}

/// `None` if this draw cannot be encoded, or reads back as another instruction.
pub fn random(rng: &mut Rng, code: Code, setting: &Setting) -> Option<(Instruction, Vec<u8>)> {
    let bits = setting.state.code_bits();
    let other_size = setting.pointers.is_none() && rng.one_in(6);
    let address_bytes = match (bits, other_size) {
        (64, false) => 8,
        (32, true) | (16, false) => 2,
        _ => 4,
    };
    let last = rng.usize(..8);
    let mut builder =
        Builder { rng, setting, instruction: Instruction::new(), address_bytes, last };
    builder.instruction.set_code(code);
    if setting.pointers.is_none() && builder.rng.one_in(4) {
        let segments = [R::ES, R::CS, R::SS, R::DS, R::FS, R::GS, R::GS, R::GS];
        builder.instruction.set_segment_prefix(builder.rng.pick(&segments));
    }
    for (position, &kind) in (0..).zip(code.op_code().op_kinds()) {
        let kind = builder.operand(position, kind);
        builder.instruction.set_op_kind(position, kind);
    }
    builder.add_prefixes();
    encode(&builder.instruction, bits, setting.rip)
}

/// The bytes of an instruction at `rip`, and what they decode to.
pub fn encode(instruction: &Instruction, bits: u32, rip: u64) -> Option<(Instruction, Vec<u8>)> {
    let mut encoder = Encoder::new(bits);
    encoder.encode(instruction, rip).ok()?;
    let bytes = encoder.take_buffer();
    // The likes of FSTSW are a WAIT and then another instruction.
    let waits = usize::from(instruction.op_code().fwait());
    let decoded =
        Decoder::with_ip(bits, &bytes[waits..], rip + waits as u64, DecoderOptions::AMD).decode();
    (decoded.code() == instruction.code() || waits == 1).then_some((decoded, bytes))
}

impl Builder<'_> {
    fn operand(&mut self, position: u32, kind: K) -> OpKind {
        if let Some((first, may_be_memory)) = register_class(kind) {
            if may_be_memory && self.rng.bool() {
                return self.memory(None);
            }
            let register = self.register(first);
            self.instruction.set_op_register(position, register);
            return OpKind::Register;
        }
        if let Some(register) = fixed_register(kind) {
            self.instruction.set_op_register(position, register);
            return OpKind::Register;
        }
        let by_address_size = |kinds: [OpKind; 3]| kinds[self.address_bytes.ilog2() as usize - 1];
        let (selector, target) = self.setting.target;
        use OpKind::*;
        match kind {
            K::mem => self.memory(None),
            K::mem_vsib32x | K::mem_vsib64x => self.memory(Some(R::XMM0)),
            K::mem_vsib32y | K::mem_vsib64y => self.memory(Some(R::YMM0)),
            K::mem_offs => self.absolute(),
            K::seg_rSI => by_address_size([MemorySegSI, MemorySegESI, MemorySegRSI]),
            K::es_rDI => by_address_size([MemoryESDI, MemoryESEDI, MemoryESRDI]),
            K::seg_rDI => by_address_size([MemorySegDI, MemorySegEDI, MemorySegRDI]),
            K::seg_rBX_al => {
                self.instruction.set_memory_base(self.first_address_register() + 3);
                self.instruction.set_memory_index(R::AL);
                Memory
            }
            K::br16_1 | K::br16_2 => {
                self.instruction.set_near_branch16(target as u16);
                NearBranch16
            }
            K::br32_1 | K::br32_4 => {
                self.instruction.set_near_branch32(target as u32);
                NearBranch32
            }
            K::br64_1 | K::br64_4 => {
                self.instruction.set_near_branch64(target);
                NearBranch64
            }
            K::farbr2_2 => {
                self.instruction.set_far_branch_selector(selector);
                self.instruction.set_far_branch16(target as u16);
                FarBranch16
            }
            K::farbr4_2 => {
                self.instruction.set_far_branch_selector(selector);
                self.instruction.set_far_branch32(target as u32);
                FarBranch32
            }
            _ => self.immediate(position, kind),
        }
    }

    fn immediate(&mut self, position: u32, kind: K) -> OpKind {
        use OpKind::*;
        let is_second = position > 0
            && matches!(self.instruction.op_kind(position - 1), Immediate8 | Immediate16);
        let (op_kind, bytes) = match kind {
            K::imm8 if is_second => (Immediate8_2nd, 1),
            K::imm8 | K::imm8_const_1 => (Immediate8, 1),
            K::imm8sex16 => (Immediate8to16, 1),
            K::imm8sex32 => (Immediate8to32, 1),
            K::imm8sex64 => (Immediate8to64, 1),
            K::imm16 => (Immediate16, 2),
            K::imm32 => (Immediate32, 4),
            K::imm32sex64 => (Immediate32to64, 4),
            K::imm64 => (Immediate64, 8),
            _ => panic!("{:?} has a new kind of operand: {kind:?}", self.instruction.code()),
        };
        let value = match kind {
            K::imm8_const_1 => 1,
            // Linux's system call is the one gate beyond the exceptions that ring 3 may use.
            _ if self.instruction.code() == Code::Int_imm8 => self.rng.u64(..0x80),
            K::imm8 if self.rng.bool() => self.rng.u64(..256) >> self.rng.pick(&[0, 0, 2]),
            _ => integer(self.rng, bytes),
        };
        self.instruction.set_op_kind(position, op_kind);
        self.instruction.set_immediate_u64(position, value);
        op_kind
    }

    /// A register of the class that begins with `first`. Operands often share one.
    fn register(&mut self, first: R) -> R {
        let count = match (first, self.setting.state.code_bits()) {
            (R::ES, _) => 6,
            (R::MM0 | R::ST0, _) | (_, 16 | 32) => 8,
            (R::AL, _) => 20,
            _ => 16,
        };
        self.last = if self.rng.one_in(6) { self.last % count } else { self.rng.usize(..count) };
        first + self.last as u32
    }

    fn first_address_register(&self) -> R {
        [R::AX, R::EAX, R::RAX][self.address_bytes.ilog2() as usize - 1]
    }

    /// Makes the displacement alone lead to the setting's address.
    fn absolute(&mut self) -> OpKind {
        let base = self.setting.state.get(self.instruction.memory_segment());
        self.displace(self.setting.address.wrapping_sub(base), self.address_bytes)
    }

    fn displace(&mut self, value: u64, size: usize) -> OpKind {
        self.instruction.set_memory_displacement64(value & mask(self.address_bytes));
        self.instruction.set_memory_displ_size(size as u32);
        OpKind::Memory
    }

    /// `vectors` is the class of the index, for a gather.
    fn memory(&mut self, vectors: Option<R>) -> OpKind {
        let first = self.first_address_register();
        let (base, index) = match self.setting.pointers {
            Some(pointers) => pointers,
            None if self.address_bytes == 2 => {
                (self.rng.pick(&[R::BX, R::BP]), self.rng.pick(&[R::SI, R::DI]))
            }
            None => (self.register(first), self.register(vectors.unwrap_or(first))),
        };
        let in_sequence = self.setting.pointers.is_some();
        let (base, index) = match self.rng.u8(..12) {
            0 if vectors.is_some() => (R::None, index),
            _ if vectors.is_some() => (base, index),
            0 => (R::None, R::None),
            1 if self.setting.state.code_bits() == 64 => {
                (if self.address_bytes == 8 { R::RIP } else { R::EIP }, R::None)
            }
            2 if self.address_bytes == 2 => (index, R::None),
            2 if !in_sequence => (R::None, index),
            3..7 => (base, index),
            _ => (base, R::None),
        };
        self.instruction.set_memory_base(base);
        self.instruction.set_memory_index(index);
        if index != R::None && self.address_bytes != 2 {
            self.instruction.set_memory_index_scale(1 << self.rng.u8(..4));
        }
        if !base.is_gpr() {
            return self.absolute();
        }
        match self.rng.u8(..3) {
            0 => self.displace(0, 0),
            _ if in_sequence => {
                let distance = self.rng.i64(-8..8) * self.rng.pick(&[1, 16, 16, 16]);
                self.displace(distance as u64, 1)
            }
            1 => {
                let distance = integer(self.rng, 1) as i8;
                self.displace(distance as u64, 1)
            }
            _ => {
                let distance = integer(self.rng, 4) as i32;
                self.displace(distance as u64, self.address_bytes)
            }
        }
    }

    fn add_prefixes(&mut self) {
        let (instruction, rng) = (&mut self.instruction, &mut *self.rng);
        let info = instruction.op_code();
        let in_memory = instruction.op0_kind() == OpKind::Memory;
        let may_lock = info.can_use_lock_prefix() && in_memory && self.setting.pointers.is_none();
        instruction.set_has_lock_prefix(may_lock && rng.one_in(3));
        if instruction.is_string_instruction() && !rng.one_in(3) {
            let compares = instruction.rflags_modified() != 0;
            instruction.set_has_repne_prefix(compares && rng.bool());
            instruction.set_has_rep_prefix(!instruction.has_repne_prefix());
        } else if instruction.mnemonic() == Mnemonic::Ret {
            instruction.set_has_rep_prefix(rng.one_in(4));
        }
    }
}

/// The first register that an operand can be, and whether it can be memory.
fn register_class(kind: K) -> Option<(R, bool)> {
    Some(match kind {
        K::r8_or_mem => (R::AL, true),
        K::r16_or_mem => (R::AX, true),
        K::r32_or_mem => (R::EAX, true),
        K::r64_or_mem => (R::RAX, true),
        K::mm_or_mem => (R::MM0, true),
        K::xmm_or_mem => (R::XMM0, true),
        K::ymm_or_mem => (R::YMM0, true),
        K::r8_reg | K::r8_opcode => (R::AL, false),
        K::r16_reg | K::r16_rm | K::r16_opcode => (R::AX, false),
        K::r32_reg | K::r32_rm | K::r32_opcode | K::r32_vvvv => (R::EAX, false),
        K::r64_reg | K::r64_rm | K::r64_opcode | K::r64_vvvv => (R::RAX, false),
        K::mm_reg | K::mm_rm => (R::MM0, false),
        K::xmm_reg | K::xmm_rm | K::xmm_vvvv | K::xmm_is4 => (R::XMM0, false),
        K::ymm_reg | K::ymm_rm | K::ymm_vvvv | K::ymm_is4 => (R::YMM0, false),
        K::seg_reg => (R::ES, false),
        K::sti_opcode => (R::ST0, false),
        _ => return None,
    })
}

fn fixed_register(kind: K) -> Option<R> {
    Some(match kind {
        K::es => R::ES,
        K::cs => R::CS,
        K::ss => R::SS,
        K::ds => R::DS,
        K::fs => R::FS,
        K::gs => R::GS,
        K::al => R::AL,
        K::cl => R::CL,
        K::ax => R::AX,
        K::eax => R::EAX,
        K::rax => R::RAX,
        K::st0 => R::ST0,
        _ => return None,
    })
}
