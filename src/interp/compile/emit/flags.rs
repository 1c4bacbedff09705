//! The guest's status flags. They are the host's own for as long as possible, are saved before a
//! check overwrites those, and are brought back only for an instruction that needs them.

use super::Emitter;
use crate::interp::compile::assembler::{Alu, Reg, Size, when};
use crate::interp::compile::context::FLAGS;
use crate::interp::compile::plan::flag::{AF, ALL, CF, OF, PF, SF, ZF};
use crate::interp::flags::condition;
use crate::x86::bits::rflags;

const AH: Reg = Reg(4);

#[derive(Clone, Copy)]
pub enum FlagState {
    /// In the host's flags alone. The `undefined` ones have yet to be cleared.
    InHost { undefined: u8 },
    /// In [`FLAGS`]. The host's flags still have a copy of some.
    Saved { copies: u8 },
}

impl FlagState {
    pub const IN_HOST: Self = Self::InHost { undefined: 0 };
    pub const SAVED: Self = Self::Saved { copies: 0 };

    pub fn is_saved(self) -> bool {
        matches!(self, Self::Saved { .. })
    }
}

/// The bits of [`FLAGS`] that hold a set of flags.
pub fn saved_bits(flags: u8) -> i32 {
    let places =
        [(SF, rflags::SF), (ZF, rflags::ZF), (AF, rflags::AF), (PF, rflags::PF), (CF, rflags::CF)];
    let lower: u64 = places.iter().filter(|(flag, _)| flags & flag != 0).map(|(_, bit)| bit).sum();
    (lower as i32) << 8 | i32::from(flags & OF != 0)
}

impl Emitter<'_> {
    pub(super) fn save_flags(&mut self) {
        let FlagState::InHost { undefined } = self.flags else { return };
        self.asm.lahf();
        if undefined & OF == 0 {
            self.asm.set(when::OVERFLOW, FLAGS);
        }
        self.flags = FlagState::Saved { copies: ALL };
        if undefined != 0 {
            self.asm.alu_immediate(Alu::And, Size::Dword, FLAGS, saved_bits(ALL & !undefined));
            self.flags = FlagState::SAVED;
        }
    }

    /// Before code of our own that changes the host's flags.
    pub(super) fn clobber_flags(&mut self) {
        self.save_flags();
        self.flags = FlagState::SAVED;
    }

    /// Puts in the host's flags those that an instruction reads, and those that it lets through.
    pub(super) fn provide_flags(&mut self, read: u8, passed: u8) {
        if matches!(self.flags, FlagState::InHost { undefined } if undefined & read != 0) {
            self.save_flags();
        }
        let wanted = read | passed;
        if let FlagState::Saved { copies } = self.flags
            && wanted & !copies != 0
        {
            if wanted & OF != 0 {
                // This overflows if AL is one.
                self.asm.compare_byte(FLAGS, 0x81);
            }
            self.asm.sahf();
            self.flags = FlagState::Saved { copies: ALL & !OF | wanted };
        }
    }

    /// Before the present step's own instruction, which must follow at once.
    pub(super) fn hand_over_flags(&mut self) {
        let step = self.current();
        if step.flags_written == 0 {
            return self.provide_flags(step.flags_read, 0);
        }
        self.provide_flags(step.flags_read, step.flags_needed & !step.flags_written);
        let before = if let FlagState::InHost { undefined } = self.flags { undefined } else { 0 };
        self.flags =
            FlagState::InHost { undefined: before & !step.flags_written | step.flags_undefined };
    }

    /// Makes the flags fit for a block's entry.
    pub(super) fn define_flags(&mut self) {
        if matches!(self.flags, FlagState::InHost { undefined: 1.. }) {
            self.save_flags();
        }
    }

    /// Returns a condition of the host that holds when the present step's does.
    pub(super) fn condition(&mut self) -> u8 {
        let step = self.current();
        let code = step.instruction.condition_code() as u8 - 1;
        self.define_flags();
        let is_lost =
            matches!(self.flags, FlagState::Saved { copies } if step.flags_read & !copies != 0);
        // These hold if any of the flags that they read is set.
        if is_lost && (condition::BELOW..condition::LESS).contains(&code) {
            self.asm.test_byte(AH, (saved_bits(step.flags_read) >> 8) as u8);
            self.flags = FlagState::SAVED;
            return if code & 1 == 0 { when::NOT_EQUAL } else { when::EQUAL };
        }
        self.provide_flags(step.flags_read, 0);
        code
    }
}
