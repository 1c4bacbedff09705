//! Exceptions, as values that the CPU delivers to the guest.

/// Exception and interrupt vectors.
pub mod vector {
    pub const DE: u8 = 0;
    pub const DB: u8 = 1;
    pub const NMI: u8 = 2;
    pub const BP: u8 = 3;
    pub const OF: u8 = 4;
    pub const BR: u8 = 5;
    pub const UD: u8 = 6;
    pub const NM: u8 = 7;
    pub const DF: u8 = 8;
    pub const TS: u8 = 10;
    pub const NP: u8 = 11;
    pub const SS: u8 = 12;
    pub const GP: u8 = 13;
    pub const PF: u8 = 14;
    pub const MF: u8 = 16;
    pub const AC: u8 = 17;
    pub const MC: u8 = 18;
    pub const XF: u8 = 19;
}

/// Something that enters a handler.
#[derive(Clone, Copy, Debug)]
pub enum Event {
    /// An exception whose handler returns to the instruction.
    Fault(Exception),
    /// An exception between instructions.
    Trap(u8),
    Interrupt(u8),
    /// INT n, INT3 or INTO, which the gate's privilege level must allow.
    Software(u8),
}

/// An exception. The code of a vector that pushes none is zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Exception {
    pub vector: u8,
    pub code: u32,
}

impl Exception {
    pub const UD: Self = Self::new(vector::UD);
    pub const GP0: Self = Self::new(vector::GP);

    pub const fn new(vector: u8) -> Self {
        Self { vector, code: 0 }
    }

    /// An exception whose code names a selector.
    pub fn about(vector: u8, selector: u16) -> Self {
        Self { vector, code: u32::from(selector & !3) }
    }

    pub fn error_code(self) -> Option<u32> {
        matches!(self.vector, vector::DF | vector::TS..=vector::PF | vector::AC)
            .then_some(self.code)
    }

    /// Whether meeting `second` while this one is delivered is a double fault (APM 2, 8.2.9).
    pub fn doubles_with(self, second: Self) -> bool {
        let contributory = |vector| matches!(vector, vector::DE | vector::TS..=vector::GP);
        match self.vector {
            vector::PF => second.vector == vector::PF || contributory(second.vector),
            first => contributory(first) && contributory(second.vector),
        }
    }
}
