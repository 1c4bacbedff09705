//! The system instructions that are too common to take a detour.

use iced_x86::Mnemonic as M;

use super::Emitter;
use crate::interp::compile::assembler::{Alu, Shift, Size, when};
use crate::interp::compile::calls::Call;
use crate::interp::compile::context::{PINNED, field};
use crate::interp::cpu::slot::{RAX, RCX, RDX};
use crate::x86::bits::rflags;

impl Emitter<'_> {
    pub(super) fn read_tsc(&mut self) {
        let [low, high, aux] = [RAX, RDX, RCX].map(|slot| PINNED[usize::from(slot)]);
        self.clobber_flags();
        self.call(Call::ReadTsc);
        self.asm.alu_immediate(Alu::Cmp, Size::Qword, field::ARGUMENT, 0);
        self.exit_if(when::EQUAL);
        self.asm.mov(Size::Qword, high, field::ARGUMENT);
        self.asm.mov(Size::Dword, low, high);
        self.asm.shift(Shift::Right, Size::Qword, high, 32);
        if self.current().instruction.mnemonic() == M::Rdtscp {
            self.asm.mov(Size::Qword, aux, field::TSC_AUX);
        }
    }

    pub(super) fn cli(&mut self) {
        self.clobber_flags();
        self.asm.alu_immediate(Alu::And, Size::Qword, field::CONTROL_FLAGS, !rflags::IF as i32);
    }

    /// With nothing pending it needs no shadow, since no event is taken before the block's end.
    pub(super) fn sti(&mut self) {
        self.clobber_flags();
        let pending = self.temporary();
        self.asm.mov(Size::Qword, pending, field::PENDING);
        self.asm.compare_byte(pending.plus(0), 0);
        self.exit_if(when::NOT_EQUAL);
        self.asm.alu_immediate(Alu::Or, Size::Qword, field::CONTROL_FLAGS, rflags::IF as i32);
    }
}
