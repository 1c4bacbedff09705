//! Pushes and pops.

use iced_x86::OpKind;

use super::Emitter;
use super::flags::saved_bits;
use crate::interp::compile::assembler::{Alu, Mem, Reg, Shift, Size};
use crate::interp::compile::context::{FLAGS, PINNED, field};
use crate::interp::compile::plan::{flag, slot_of};
use crate::interp::cpu::slot::{RBP, RSP};
use crate::x86::bits::rflags;

const STACK_POINTER: Reg = PINNED[RSP as usize];

impl Emitter<'_> {
    /// Where the host finds the present step's slot of the stack.
    pub(super) fn stack_slot(&mut self) -> Mem {
        self.pointer(self.current().stack.as_ref().expect("the step uses the stack"))
    }

    /// Moves rSP as the present step does, though only once something looks at it.
    pub(super) fn move_stack(&mut self) {
        self.stack_lag += self.current().instruction.stack_pointer_increment();
    }

    pub(super) fn catch_up_with_stack(&mut self) {
        if self.stack_lag != 0 {
            let top = STACK_POINTER.plus(std::mem::take(&mut self.stack_lag));
            self.asm.lea(self.word(), STACK_POINTER, top);
        }
    }

    pub(super) fn push(&mut self) {
        let (step, word) = (self.current(), self.word());
        if step.memory.is_some() || slot_of(step.instruction.op0_register()) == RSP {
            self.catch_up_with_stack();
        }
        let fetched = step.memory.map(|_| self.fetch_operand(word));
        let place = self.stack_slot();
        match (fetched, step.instruction.op0_kind()) {
            (Some(value), _) => self.asm.store(word, place, value),
            (None, OpKind::Register) => {
                let value = self.source(slot_of(step.instruction.op0_register()));
                self.asm.store(word, place, value);
            }
            _ => self.asm.store_immediate(word, place, step.instruction.immediate(0) as i32),
        }
        self.move_stack();
    }

    pub(super) fn pop(&mut self) {
        let (place, slot) = (self.stack_slot(), slot_of(self.current().instruction.op0_register()));
        let value = self.destination(slot);
        self.asm.mov(self.word(), value, place);
        self.write_back(slot, value);
        self.move_stack();
    }

    pub(super) fn leave(&mut self) {
        let (place, frame, word) = (self.stack_slot(), PINNED[usize::from(RBP)], self.word());
        self.asm.lea(word, STACK_POINTER, frame.plus(word.bytes()));
        self.asm.mov(word, frame, place);
    }

    pub(super) fn push_flags(&mut self) {
        let place = self.stack_slot();
        self.clobber_flags();
        let (image, overflow) = (self.temporary(), self.temporary());
        self.asm.rotate_right(image, FLAGS, 8);
        self.asm.alu_immediate(Alu::And, Size::Dword, image, saved_bits(flag::ALL) >> 8);
        self.asm.zero_extend_byte(overflow, FLAGS);
        self.asm.shift(Shift::Left, Size::Dword, overflow, rflags::OF.ilog2() as u8);
        self.asm.alu(Alu::Or, Size::Dword, image, overflow);
        self.asm.alu(Alu::Or, Size::Qword, image, field::CONTROL_FLAGS);
        self.asm.store(self.word(), place, image);
        self.move_stack();
    }
}
