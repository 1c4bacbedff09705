//! The x87, and the control words of floating point. The host's x87 is lent to the guest for a whole stay, with every exception masked.

use iced_x86::Mnemonic as M;

use super::Emitter;
use crate::interp::compile::assembler::{Alu, Size, when};
use crate::interp::compile::context::{X87_LINGERS, field, vectors};
use crate::x86::x87::{CONTROL_FIXED, CONTROL_WRITABLE, status};

impl Emitter<'_> {
    /// A guest that may use SSE may use the x87 too.
    pub(super) fn store_control(&mut self, avx: bool) {
        self.clobber_flags();
        self.asm.compare_byte(field::LOADABLE, if avx { vectors::YMM } else { vectors::XMM });
        self.exit_if(when::BELOW);
        let (place, word) = (self.operand_place().expect("it stores"), self.temporary());
        if self.current().instruction.mnemonic() == M::Fnstcw {
            self.asm.zero_extend_word(word, field::X87_CONTROL);
            self.asm.store_word(place, word);
        } else {
            self.clobber_flags();
            self.asm.call_through(field::UPDATE_MXCSR);
            self.asm.mov(Size::Dword, word, field::MXCSR);
            self.asm.store(Size::Dword, place, word);
        }
    }

    /// `opcode` is what the x87 remembers of the instruction, if anything.
    pub(super) fn x87(&mut self, opcode: Option<u16>) -> bool {
        let step = self.current();
        if !std::mem::replace(&mut self.has_x87, true) {
            self.clobber_flags();
            self.asm.store_byte(field::X87_WANTED, X87_LINGERS);
            self.asm.compare_byte(field::X87_LENT, 0);
            self.exit_if(when::EQUAL);
        }
        let mut place = self.operand_place();
        if let (M::Fldcw, Some(from)) = (step.instruction.mnemonic(), &mut place) {
            // Another vCPU could change the word after the check, so the host is given a copy.
            self.clobber_flags();
            let word = self.temporary();
            self.asm.zero_extend_word(word, *from);
            self.asm.not(word);
            self.asm.test_byte(word, status::EXCEPTIONS as u8);
            self.exit_if(when::NOT_EQUAL);
            self.asm.not(word);
            self.asm.alu_immediate(Alu::And, Size::Dword, word, CONTROL_WRITABLE.into());
            self.asm.alu_immediate(Alu::Or, Size::Dword, word, CONTROL_FIXED.into());
            self.asm.store_word(field::X87_CONTROL, word);
            *from = field::X87_CONTROL;
        }
        if let Some(opcode) = opcode {
            if let Some(access) = &step.memory {
                let offset = self.offset_of(&access.address, 0);
                self.asm.store(Size::Qword, field::LAST_OPERAND, offset);
                self.scratch.release(offset);
            }
            let rip = self.temporary();
            self.rip_at(rip, step.instruction.ip() as i64);
            self.asm.store(Size::Qword, field::LAST_IP, rip);
            self.asm.mov_immediate(rip, opcode.into());
            self.asm.store_word(field::LAST_OPCODE, rip);
        }
        self.rename(place, None, Self::hand_over_flags)
    }
}
