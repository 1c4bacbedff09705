//! The address space and the segments that the host and the interpreter both provide.

use std::ops::Range;

use iced_x86::{Instruction, Register};

use crate::interp::tests::harness::{flat_segment, selector};
use crate::x86::exception::{Exception, vector};
use crate::x86::segment::{Segment, Sreg, attr};
use crate::x86::state::FpuState;

/// One memory image appears at each of these addresses, which catch different mistakes of
/// truncation and sign extension.
pub const ARENAS: [u64; 3] = [0x4000_0000, 0xC000_0000, 0x1234_5678_0000];
/// Nothing else is mapped this far from the start of an arena.
pub const ARENA_SIZE: usize = 0x2_0000;

/// The parts of the image. Code that is not under test is all INT3.
pub const CODE: Range<usize> = 0x1000..0x3000;
pub const DATA: Range<usize> = 0x4000..0x6000;
pub const READ_ONLY: Range<usize> = 0x6000..0x7000;
pub const IMAGE_SIZE: usize = READ_ONLY.end;
pub const INT3: u8 = 0xCC;

/// The selectors of the LDT, whose segments lie in the first arena.
pub mod local {
    pub const CODE_16: u16 = 0x07;
    pub const CODE_32: u16 = 0x0F;
    pub const DATA_16: u16 = 0x17;
    pub const LIMITED: u16 = 0x1F;
    pub const EXPAND_DOWN: u16 = 0x27;
    pub const READ_ONLY: u16 = 0x2F;
    pub const ABSENT: u16 = 0x37;
    pub const ALL: [u16; 7] = [CODE_16, CODE_32, DATA_16, LIMITED, EXPAND_DOWN, READ_ONLY, ABSENT];
}

/// Where in the image [`local::EXPAND_DOWN`] begins and [`local::LIMITED`] ends.
pub const LIMITS: [usize; 2] = [0x4200, 0x5E00];

/// The segment that a selector names.
pub fn segment(selector: u16) -> Segment {
    const DATA: u16 = attr::REAL_DATA | 3 << attr::DPL_SHIFT;
    let (start, limit, attributes) = match selector | 3 {
        3 => return Segment { selector, ..Segment::default() },
        local::CODE_16 => (0x810, 0xFFFF, DATA | attr::CODE),
        local::CODE_32 => (0x120, 0xFFFF, DATA | attr::CODE | attr::BIG),
        local::DATA_16 => (0x1230, 0xFFFF, DATA),
        local::LIMITED => (0x3008, LIMITS[1] - 0x3009, DATA | attr::BIG),
        local::EXPAND_DOWN => (0, LIMITS[0] - 1, DATA | attr::BIG | attr::DOWN_CONFORMING),
        local::READ_ONLY => (0x2000, 0xFFFF, DATA & !attr::READ_WRITE),
        local::ABSENT => (0, 0xFFFF, DATA & !attr::PRESENT),
        _ => return flat_segment(selector),
    };
    Segment { base: ARENAS[0] + start, limit: limit as u32, selector, attributes }
}

/// Where in the image a linear address is.
pub fn image_offset(linear: u64) -> Option<usize> {
    let offsets = ARENAS.into_iter().map(|arena| linear.wrapping_sub(arena) as usize);
    offsets.min().filter(|&offset| offset < ARENA_SIZE)
}

/// What ring 3 sees of a CPU.
#[derive(Clone, Debug, Default)]
pub struct State {
    pub gpr: [u64; 16],
    pub rip: u64,
    pub rflags: u64,
    pub selectors: [u16; 6],
    /// The bases of FS and GS, which count while their selectors are null.
    pub bases: [u64; 2],
    pub fpu: FpuState,
}

impl State {
    pub fn segment(&self, sreg: Sreg) -> Segment {
        let mut segment = segment(self.selectors[sreg as usize]);
        if matches!(sreg, Sreg::Fs | Sreg::Gs) && segment.selector == 0 {
            segment.base = self.bases[sreg as usize - Sreg::Fs as usize];
        }
        segment
    }

    /// 16, 32 or 64.
    pub fn code_bits(&self) -> u32 {
        match self.selectors[Sreg::Cs as usize] {
            selector::USER_CODE_64 => 64,
            local::CODE_16 => 16,
            _ => 32,
        }
    }

    /// The value of a general register other than AH to BH, or the base of a segment.
    pub fn get(&self, register: Register) -> u64 {
        if register.is_segment_register() {
            self.segment(Sreg::ALL[register.number()]).base
        } else {
            self.gpr[register.full_register().number()] & mask(register.size())
        }
    }

    /// Sets a general register other than AH to BH, and leaves the bits above it alone.
    pub fn set(&mut self, register: Register, value: u64) {
        let (slot, mask) = (register.full_register().number(), mask(register.size()));
        self.gpr[slot] = self.gpr[slot] & !mask | value & mask;
    }
}

/// The bits of an integer of `bytes` bytes.
pub fn mask(bytes: usize) -> u64 {
    u64::MAX >> (64 - 8 * bytes)
}

/// Code to run, and the state to run it in.
pub struct Case {
    pub start: State,
    pub image: Vec<u8>,
    /// Each instruction, with the flags that are undefined before it, as iced's `RflagsBits`.
    pub listing: Vec<(Instruction, u32)>,
    /// The flags that are undefined at the end.
    pub undefined: u32,
    /// Bytes of the image that CPUs may fill differently.
    pub unspecified: Vec<Range<usize>>,
}

impl Case {
    /// Stores as much of `bytes` as falls on data pages.
    pub fn poke(&mut self, linear: u64, bytes: &[u8]) {
        let Some(start) = image_offset(linear) else { return };
        for (offset, &byte) in (start..).zip(bytes) {
            if (DATA.start..IMAGE_SIZE).contains(&offset) {
                self.image[offset] = byte;
            }
        }
    }

    /// Where in the image the instruction at `rip` is.
    pub fn code_offset(&self, rip: u64) -> usize {
        image_offset(self.start.get(Register::CS) + rip).expect("code lies in an arena")
    }
}

/// How a case ended. Every case ends in an exception, if only that of an INT3.
pub struct Outcome {
    pub state: State,
    pub exception: Exception,
    pub cr2: u64,
    /// The bytes of [`DATA`].
    pub data: Vec<u8>,
}

impl Outcome {
    /// Whether a branch has gone where there is no code, as a 16-bit one does in a flat segment.
    pub fn failed_to_fetch_target(&self) -> bool {
        self.exception.vector == vector::PF && self.cr2 == self.state.rip
    }
}
