//! What the host needs in order to run a vector instruction as it is.

use iced_x86::{EncodingKind, Instruction, Mnemonic as M};

use super::table::{self, Alignment};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct VectorNeeds {
    /// It belongs to the AVX unit, and otherwise to SSE's.
    pub avx: bool,
    /// Its memory operand may fault unless its address is a multiple of its size.
    pub aligned: bool,
    /// It reads rAX.
    pub accumulator: bool,
}

/// `None` for an instruction that has a mask, a state or an address of its own.
pub fn vector_needs(instruction: &Instruction) -> Option<VectorNeeds> {
    let avx = instruction.encoding() == EncodingKind::VEX;
    let (aligned, accumulator) = match instruction.mnemonic() {
        M::Movups | M::Movupd | M::Movdqu | M::Lddqu | M::Vzeroupper => (false, false),
        M::Pcmpistri | M::Vpcmpistri | M::Pcmpistrm | M::Vpcmpistrm => (false, false),
        M::Pcmpestri | M::Vpcmpestri | M::Pcmpestrm | M::Vpcmpestrm => (false, true),
        mnemonic => {
            let always = matches!(table::find(mnemonic as u16)?.style.alignment, Alignment::Always);
            (instruction.memory_size().size() >= 16 && (always || !avx), false)
        }
    };
    Some(VectorNeeds { avx, aligned, accumulator })
}
