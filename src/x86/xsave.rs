//! The standard XSAVE area with 64-bit pointers (APM 2, 11.5), which KVM uses too.

use std::ops::Range;

use super::bits::xcr0;
use super::state::FpuState;

/// The bytes of an area that has the x87, SSE and AVX components.
pub const SIZE: usize = 832;

/// Where the parts of an area lie.
pub mod layout {
    use super::Range;

    /// The x87 control, status and tag words, last opcode and pointers.
    pub const ENVIRONMENT: Range<usize> = 0..24;
    /// The upper halves of the two pointers. The 32-bit format has selectors there.
    pub const POINTER_TOPS: [Range<usize>; 2] = [12..16, 20..24];
    /// MXCSR, then the mask of its valid bits.
    pub const MXCSR: Range<usize> = 24..32;
    /// The x87 registers, from ST(0) on.
    pub const STACK: Range<usize> = 32..160;
    pub const XMM: Range<usize> = 160..416;
    /// The components that are not in their initial state.
    pub const XSTATE_BV: Range<usize> = 512..520;
    pub const YMM_HIGH: Range<usize> = 576..832;
}

/// The bits that MXCSR may have.
pub const MXCSR_MASK: u32 = 0xFFFF;

/// The little-endian number in up to 16 bytes.
pub fn number(bytes: &[u8]) -> u128 {
    let mut padded = [0; 16];
    padded[..bytes.len()].copy_from_slice(bytes);
    u128::from_le_bytes(padded)
}

impl FpuState {
    /// An area that marks all three components as in use.
    pub fn to_xsave(&self) -> [u8; SIZE] {
        let mut area = [0; SIZE];
        let mut put = |at: usize, bytes: &[u8]| area[at..at + bytes.len()].copy_from_slice(bytes);
        put(0, &self.control.to_le_bytes());
        put(2, &self.status.to_le_bytes());
        put(4, &[self.tags]);
        put(6, &self.last_opcode.to_le_bytes());
        put(8, &self.last_ip.to_le_bytes());
        put(16, &self.last_operand.to_le_bytes());
        put(layout::MXCSR.start, bytemuck::bytes_of(&[self.mxcsr, MXCSR_MASK]));
        for position in 0..8 {
            let at = layout::STACK.start + 16 * usize::from(position);
            put(at, &self.st(position).to_le_bytes()[..10]);
        }
        for (index, register) in self.ymm.iter().enumerate() {
            put(layout::XMM.start + 16 * index, &register[..16]);
            put(layout::YMM_HIGH.start + 16 * index, &register[16..]);
        }
        put(layout::XSTATE_BV.start, &(xcr0::X87 | xcr0::SSE | xcr0::AVX).to_le_bytes());
        area
    }

    /// What XRSTOR makes of an area: a component that is not marked gets its initial state, and
    /// MXCSR is taken in any case.
    pub fn from_xsave(area: &[u8; SIZE]) -> Self {
        let get = |at: usize, len: usize| number(&area[at..at + len]);
        let marked = |component| number(&area[layout::XSTATE_BV]) as u64 & component != 0;
        let mut fpu = Self { mxcsr: get(layout::MXCSR.start, 4) as u32, ..Self::default() };
        if marked(xcr0::X87) {
            fpu.set_control_and_status(get(0, 2) as u16, get(2, 2) as u16);
            fpu.tags = area[4];
            fpu.last_opcode = get(6, 2) as u16 & 0x7FF;
            (fpu.last_ip, fpu.last_operand) = (get(8, 8) as u64, get(16, 8) as u64);
            for position in 0..8 {
                fpu.x87[fpu.physical(position)] =
                    get(layout::STACK.start + 16 * usize::from(position), 10);
            }
        }
        for (component, part, half) in
            [(xcr0::SSE, layout::XMM, 0..16), (xcr0::AVX, layout::YMM_HIGH, 16..32)]
        {
            if marked(component) {
                for (register, bytes) in fpu.ymm.iter_mut().zip(area[part].chunks_exact(16)) {
                    register[half.clone()].copy_from_slice(bytes);
                }
            }
        }
        fpu
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn busy() -> FpuState {
        FpuState {
            ymm: std::array::from_fn(|n| std::array::from_fn(|i| (n * 16 + i / 2) as u8)),
            x87: std::array::from_fn(|n| 0x4000 << 64 | n as u128),
            control: 0x27F,
            status: 3 << 11 | 0x20,
            tags: 0xF8,
            last_opcode: 0x1E8,
            last_ip: 0x7FFF_1234_5678,
            last_operand: 0x7FFF_8765_4321,
            mxcsr: 0x9FC0,
        }
    }

    #[test]
    fn a_state_survives_the_round_trip_with_its_stack_stored_from_the_top() {
        let area = busy().to_xsave();
        assert_eq!(number(&area[32..48]), busy().x87[3]);
        assert_eq!(FpuState::from_xsave(&area), busy());
    }

    #[test]
    fn unmarked_components_get_their_initial_state() {
        let mut area = busy().to_xsave();
        area[layout::XSTATE_BV.start] = xcr0::AVX as u8;
        let mut expected = FpuState { ymm: busy().ymm, mxcsr: 0x9FC0, ..FpuState::default() };
        expected.ymm.iter_mut().for_each(|register| register[..16].fill(0));
        assert_eq!(FpuState::from_xsave(&area), expected);
    }
}
