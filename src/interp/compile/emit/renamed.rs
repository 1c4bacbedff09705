//! Instructions that the host runs as they are, on other registers and through a checked pointer.

use iced_x86::{Mnemonic as M, OpAccess, OpKind, Register};

use super::Emitter;
use super::flags::{FlagState, saved_bits};
use crate::interp::compile::allowlist::{Treatment, is_high_byte, size};
use crate::interp::compile::assembler::{Alu, Mem, Reg, Shift, Size, when};
use crate::interp::compile::context::{FLAGS, PINNED};
use crate::interp::compile::plan::{address_of, flag, slot_of, writes};
use crate::interp::cpu::slot::{RAX, RCX, RDX};

const ACCUMULATOR: Reg = PINNED[RAX as usize];

/// The part of a host register that has `bytes` bytes.
fn part(Reg(number): Reg, bytes: usize) -> Register {
    let first = match bytes {
        // AH to BH come between BL and SPL.
        1 if number >= 4 => Register::AL + 4u32,
        1 => Register::AL,
        2 => Register::AX,
        4 => Register::EAX,
        _ => Register::RAX,
    };
    first + u32::from(number)
}

impl Emitter<'_> {
    /// Returns whether the instruction could be encoded.
    pub(super) fn renamed(&mut self) -> bool {
        let place = self.operand_place();
        self.rename(place, None, Self::hand_over_flags)
    }

    /// Emits the present step's instruction, right after `prepare`. `second` stands in for its
    /// second operand.
    pub(super) fn rename(
        &mut self,
        place: Option<Mem>,
        second: Option<Reg>,
        prepare: impl FnOnce(&mut Self),
    ) -> bool {
        let step = self.current();
        let mut instruction = step.instruction;
        let registers = (0..instruction.op_count().min(4))
            .filter(|&position| step.instruction.op_kind(position) == OpKind::Register)
            .map(|position| (position as usize, step.instruction.op_register(position)))
            .filter(|(_, register)| register.is_gpr());
        let mut hosts = [None, second, None, None];
        // Sources go first, since a destination may be one of them.
        for (position, register) in registers.clone() {
            let replaced = step.operands[position] == OpAccess::Write && register.size() >= 4;
            if is_high_byte(register) {
                let turned = self.temporary();
                self.asm.rotate_right(turned, PINNED[usize::from(slot_of(register))], 8);
                hosts[position] = Some(turned);
            } else if !replaced && hosts[position].is_none() {
                hosts[position] = Some(self.source(slot_of(register)));
            }
        }
        let swaps = match step.treatment {
            Treatment::Vector(needs) => needs.accumulator,
            // FNSTSW AX
            Treatment::X87 { .. } => registers.clone().next().is_some(),
            treatment => treatment == Treatment::RenamedWithAccumulator,
        };
        for (position, register) in registers.clone() {
            let host = hosts[position].unwrap_or_else(|| self.destination(slot_of(register)));
            hosts[position] = Some(host);
            let host = if swaps && host == ACCUMULATOR { FLAGS } else { host };
            instruction.set_op_register(position as u32, part(host, register.size()));
        }
        instruction.set_segment_prefix(Register::None);
        if let Some(Mem { base: Some(base), displacement, .. }) = place {
            instruction.set_memory_base(part(base, 8));
            instruction.set_memory_index(Register::None);
            instruction.set_memory_index_scale(1);
            instruction.set_memory_displacement64(displacement as u64);
            instruction.set_memory_displ_size(match displacement {
                0 => 0,
                -128..128 => 1,
                _ => 8,
            });
        }
        prepare(self);
        let swap = |emitter: &mut Self| swaps.then(|| emitter.asm.exchange(FLAGS, ACCUMULATOR));
        swap(self);
        let encoded = self.asm.encode(&instruction);
        swap(self);
        for (position, register) in registers.filter(|&(at, _)| writes(step.operands[at])) {
            let (slot, host) = (slot_of(register), hosts[position].expect("it has been renamed"));
            if is_high_byte(register) {
                self.asm.rotate_right(PINNED[usize::from(slot)], host, 56);
            } else {
                self.write_back(slot, host);
            }
        }
        encoded
    }

    /// A count of zero leaves the flags alone, and only a count of one defines OF.
    pub(super) fn shift_by_cl(&mut self) -> bool {
        let step = self.current();
        let place = self.operand_place();
        if step.flags_needed == 0 {
            return self.rename(place, None, |emitter| emitter.flags = FlagState::IN_HOST);
        }
        self.save_flags();
        let count = self.temporary();
        self.asm.mov(Size::Dword, count, PINNED[usize::from(RCX)]);
        let encoded = self.rename(place, None, |emitter| emitter.provide_flags(flag::ALL, 0));
        self.flags = FlagState::IN_HOST;
        self.clobber_flags();
        let (bits, kept) = (8 * size(&step.instruction, 0) as i32, self.temporary());
        self.asm.alu_immediate(Alu::And, Size::Dword, count, bits - 1);
        self.asm.alu_immediate(Alu::Cmp, Size::Dword, count, 1);
        self.asm.set(when::NOT_ABOVE, count);
        if !matches!(step.instruction.mnemonic(), M::Rol | M::Ror) {
            self.asm.alu(Alu::Sbb, Size::Dword, kept, kept);
            self.asm.alu_immediate(Alu::Or, Size::Dword, kept, !saved_bits(flag::AF));
            self.asm.alu(Alu::And, Size::Dword, FLAGS, kept);
        }
        self.asm.and_bytes(FLAGS, count);
        encoded
    }

    /// The host is given the word that has the bit, and the bit's number within that.
    pub(super) fn bit_string(&mut self) -> bool {
        let step = self.current();
        let access = step.memory.as_ref().expect("its first operand is memory");
        let (slot, len) = (slot_of(step.instruction.op1_register()), access.len);
        self.clobber_flags();
        let pointer = self.offset_of(&access.address, 0);
        let (number, words) = (self.source(slot), self.temporary());
        match len {
            8 => self.asm.mov(Size::Qword, words, number),
            _ => self.asm.sign_extend_dword(words, number),
        }
        self.asm.shift(Shift::RightSigned, Size::Qword, words, len.ilog2() as u8 + 3);
        let width = if access.address.wide { Size::Qword } else { Size::Dword };
        self.asm.lea(width, pointer, pointer.plus(0).indexed(words, len.ilog2() as u8));
        let exit = self.own_exit();
        self.translate(pointer, &access.address, (len.into(), access.writes), exit);
        if access.alignment > 1 {
            self.require_aligned(pointer.plus(0), access.alignment);
        }
        self.asm.mov(Size::Dword, words, number);
        self.asm.alu_immediate(Alu::And, Size::Dword, words, 8 * i32::from(len) - 1);
        self.rename(Some(pointer.plus(0)), Some(words), Self::hand_over_flags)
    }

    /// The host divides only where it surely raises no exception.
    pub(super) fn divide(&mut self) {
        let instruction = &self.current().instruction;
        let (size, signed) = (Size::of(size(instruction, 0)), instruction.mnemonic() == M::Idiv);
        let (divisor, high) = (self.fetch_operand(size), PINNED[usize::from(RDX)]);
        self.clobber_flags();
        if signed {
            let probe = self.temporary();
            self.asm.lea(size, probe, divisor.plus(1));
            self.asm.alu_immediate(Alu::Cmp, size, probe, 1);
            self.exit_if(when::NOT_ABOVE);
            self.asm.mov(size, probe, ACCUMULATOR);
            self.asm.shift(Shift::RightSigned, size, probe, 8 * size.bytes() as u8 - 1);
            self.asm.alu(Alu::Cmp, size, probe, high);
            self.exit_if(when::NOT_EQUAL);
        } else {
            self.asm.alu(Alu::Cmp, size, high, divisor);
            self.exit_if(when::NOT_BELOW);
        }
        self.asm.mov(size, FLAGS, ACCUMULATOR);
        self.asm.divide(signed, size, divisor);
        self.asm.mov(size, ACCUMULATOR, FLAGS);
        self.asm.alu(Alu::Xor, Size::Dword, FLAGS, FLAGS);
    }

    pub(super) fn lea(&mut self) {
        let instruction = &self.current().instruction;
        let (address, to) = (address_of(instruction), instruction.op0_register());
        let operand = self.operand_for(&address, 0);
        let host = self.destination(slot_of(to));
        self.asm.lea(if address.wide { Size::of(to.size()) } else { Size::Dword }, host, operand);
        self.write_back(slot_of(to), host);
    }
}
