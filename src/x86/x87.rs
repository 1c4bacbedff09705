//! The x87 status word and register stack (APM 1, 6.2).

use super::state::FpuState;

/// The status word. The control word masks each exception at the same bit.
pub mod status {
    pub const PRECISION: u16 = 1 << 5;
    pub const EXCEPTIONS: u16 = 0x3F;
    /// ES and B, which both say that an unmasked exception is pending.
    pub const PENDING: u16 = 1 << 7 | 1 << 15;
    pub const C1: u16 = 1 << 9;
    /// C0 to C3.
    pub const CONDITION: u16 = 0x4700;
    pub const TOP: u16 = 7 << 11;
}

/// Every exception masked, extended precision, rounding to nearest.
pub const INITIAL_CONTROL: u16 = 0x37F;
pub const CONTROL_WRITABLE: u16 = 0x1F3F;
pub const CONTROL_FIXED: u16 = 1 << 6;

impl FpuState {
    /// The number of the register that is ST(`position`).
    pub fn physical(&self, position: u8) -> usize {
        usize::from((self.status >> status::TOP.trailing_zeros()) + u16::from(position)) % 8
    }

    pub fn set_top(&mut self, register: usize) {
        self.status =
            self.status & !status::TOP | (register as u16) << status::TOP.trailing_zeros();
    }

    pub fn st(&self, position: u8) -> u128 {
        self.x87[self.physical(position)]
    }

    /// The full tag word, in which two bits describe each register.
    pub fn tag_word(&self) -> u16 {
        let tag = |register: usize| match (
            self.x87[register] >> 64 & 0x7FFF,
            self.x87[register] as u64,
        ) {
            _ if self.tags >> register & 1 == 0 => 3,
            (0, 0) => 1,
            (1..0x7FFF, 0x8000_0000_0000_0000..) => 0,
            _ => 2,
        };
        (0..8).fold(0, |tags, register| tags | tag(register) << (2 * register))
    }

    /// Of a tag, only "empty" counts.
    pub fn set_tag_word(&mut self, tags: u16) {
        self.tags = (0..8).fold(0, |full, n| full | u8::from(tags >> (2 * n) & 3 != 3) << n);
    }

    /// The exceptions that have happened and are not masked.
    pub fn unmasked_exceptions(&self) -> u16 {
        self.status & !self.control & status::EXCEPTIONS
    }

    /// Loads both words. Whether an exception is pending follows from their other bits.
    pub fn set_control_and_status(&mut self, control: u16, status: u16) {
        self.control = control & CONTROL_WRITABLE | CONTROL_FIXED;
        self.status = status & !status::PENDING;
        if self.unmasked_exceptions() != 0 {
            self.status |= status::PENDING;
        }
    }
}
