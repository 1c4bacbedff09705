//! The random parts that all cases share: the first state, and places in the image.

use fastrand::Rng;
use iced_x86::Register;

use super::codes::Group;
use super::layout::{ARENAS, CODE, Case, DATA, IMAGE_SIZE, INT3, LIMITS, State, local};
use super::values::{Dice, Element, Elements, mxcsr, randomise_x87};
use crate::interp::tests::harness::selector::{USER_CODE_32, USER_CODE_64, USER_DATA};
use crate::x86::bits::rflags;

/// The boundary between the two pages of code.
pub const CODE_SEAM: usize = CODE.start + 0x1000;
/// The boundary between the two pages of writable data.
pub const DATA_SEAM: usize = DATA.start + 0x1000;

pub struct Source {
    pub rng: Rng,
    pub has_ldt: bool,
    /// The arena of the present case.
    pub arena: u64,
    background: Vec<u8>,
}

impl Source {
    pub fn new(seed: u64, has_ldt: bool) -> Self {
        let mut rng = Rng::with_seed(seed);
        let mut background = vec![INT3; IMAGE_SIZE];
        for chunk in background[DATA.start..].chunks_mut(32) {
            let element = Element::any(&mut rng);
            Elements::new(&mut rng, element).fill(&mut rng, chunk);
        }
        Self { rng, has_ldt, arena: 0, background }
    }

    /// A case with random registers, and no code yet. Its segments are flat unless `segmented`,
    /// which 16-bit code needs.
    pub fn blank(&mut self, bits: u32, segmented: bool) -> Case {
        let rng = &mut self.rng;
        let mut start = State::default();
        let integers = Elements::new(rng, Element::Integer(8));
        start.gpr = [(); 16].map(|()| integers.next(rng) as u64);
        start.rflags = rng.u64(..) & rflags::STATUS | rflags::IF | rflags::FIXED;
        if rng.one_in(3) {
            start.rflags |= rflags::DF;
        }
        let reachable = if bits == 64 { 3 } else { 2 - usize::from(segmented) };
        self.arena = rng.pick(&ARENAS[..reachable]);
        start.selectors = [USER_DATA, USER_CODE_32, USER_DATA, USER_DATA, 0, USER_DATA];
        if bits == 64 {
            start.selectors = [0, USER_CODE_64, USER_DATA, 0, 0, 0];
            start.bases = [(); 2].map(|()| rng.pick(&[0, self.arena - 0x1000]) + rng.u64(..0x2000));
        } else if segmented {
            use local::{CODE_16, CODE_32, DATA_16, EXPAND_DOWN, LIMITED, READ_ONLY};
            let data = [DATA_16, DATA_16, LIMITED, LIMITED, EXPAND_DOWN, READ_ONLY];
            start.selectors = [(); 6].map(|()| rng.pick(&data));
            start.selectors[1] = if bits == 16 { CODE_16 } else { CODE_32 };
            start.selectors[2] = rng.pick(&data[..5]);
        }
        let image = self.background.clone();
        Case { start, image, listing: Vec::new(), undefined: 0, unspecified: Vec::new() }
    }

    /// Randomises the registers beyond the general ones, if the group uses them.
    pub fn fill_fpu(&mut self, state: &mut State, group: Group, elements: &Elements) {
        if matches!(group, Group::Integer | Group::Segments) {
            return;
        }
        let (rng, fpu) = (&mut self.rng, &mut state.fpu);
        randomise_x87(rng, fpu);
        fpu.mxcsr = mxcsr(rng);
        let width = if is_x86_feature_detected!("avx") { 32 } else { 16 };
        if group != Group::X87 {
            fpu.ymm.iter_mut().for_each(|register| elements.fill(rng, &mut register[..width]));
        }
        if group == Group::LegacyVector {
            for register in &mut fpu.x87 {
                elements.fill(rng, &mut bytemuck::bytes_of_mut(register)[..8]);
            }
        }
    }

    /// The rIP of a place in the image.
    pub fn rip_at(&self, state: &State, offset: usize) -> u64 {
        self.arena + offset as u64 - state.get(Register::CS)
    }

    /// An aligned linear address well inside the writable data.
    pub fn easy_address(&mut self) -> u64 {
        self.arena + (self.rng.usize(DATA.start + 0x800..DATA.end - 0x800) & !63) as u64
    }

    /// A linear address for `size` bytes. Some straddle a boundary, and some fault.
    pub fn address(&mut self, size: usize) -> u64 {
        let (easy, rng) = (self.easy_address(), &mut self.rng);
        let boundary = match rng.u8(..32) {
            0..3 => DATA_SEAM,
            3 | 4 => rng.pick(&[DATA.start, DATA.end, DATA.end, IMAGE_SIZE]),
            5 => rng.pick(&LIMITS),
            6 if rng.one_in(3) => return easy | 1 << rng.u8(57..64),
            6..11 => return easy + rng.u64(..64),
            _ => return easy + rng.u64(..64) / size as u64 * size as u64,
        };
        let before = [0, size, rng.usize(..=size), rng.usize(..=size)];
        self.arena + (boundary - rng.pick(&before)) as u64
    }
}
