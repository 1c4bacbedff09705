//! Whether the system has enabled the vector registers (APM 2, 11.2 and 11.3).

use super::host::is_harmless;
use crate::interp::{Cpu, Step, require};
use crate::x86::bits::{cr0, cr4, xcr0};
use crate::x86::exception::{Exception, vector};
use crate::x86::state::SystemState;

pub const MMX: u8 = 1 << 0;
pub const SSE: u8 = 1 << 1;
pub const AVX: u8 = 1 << 2;

/// The top-of-stack field of the x87 status word.
const TOP: u16 = 7 << 11;

/// What vector instructions check first.
#[derive(Default)]
pub struct VectorUnit {
    /// The units whose instructions raise neither #UD nor #NM.
    enabled: u8,
    /// The host's MXCSR is the guest's, whose own copy lacks the latest flags.
    pub(super) lent: bool,
}

/// The units whose instructions do not raise #UD.
#[inline]
fn configured(sys: &SystemState) -> u8 {
    let unit = |unit: u8, on: bool| if on { unit } else { 0 };
    let present = sys.cr0 & cr0::EM == 0;
    let saved = sys.cr4 & cr4::OSXSAVE != 0 && sys.xcr0 & xcr0::AVX != 0;
    unit(MMX, present)
        | unit(SSE, present && sys.cr4 & cr4::OSFXSR != 0)
        | unit(AVX, saved && sys.protected_mode())
}

impl VectorUnit {
    /// The offset of the byte that says whether MXCSR is lent.
    pub const LENT: usize = std::mem::offset_of!(Self, lent);

    #[inline]
    pub fn refresh(&mut self, sys: &SystemState) {
        self.enabled = if sys.cr0 & cr0::TS == 0 { configured(sys) } else { 0 };
    }

    /// Whether one unit is enabled.
    #[inline(always)]
    pub(super) fn enables(&self, unit: u8) -> bool {
        self.enabled & unit != 0
    }
}

impl Cpu {
    /// Whether the host can run the guest's SSE and its AVX, with no exception to come of it.
    #[inline(always)]
    pub(in crate::interp) fn usable_vector_units(&self) -> (bool, bool) {
        let harmless = is_harmless(self.fpu.mxcsr);
        (harmless & self.vector.enables(SSE), harmless & self.vector.enables(AVX))
    }

    /// Raises what an instruction of these units does before it looks at its operands.
    #[inline]
    pub(super) fn require_units(&self, units: u8) -> Step {
        if units & !self.vector.enabled != 0 {
            require(units & !configured(&self.sys) == 0, Exception::UD)?;
            return Err(Exception::new(vector::NM).into());
        }
        if units & MMX != 0 { self.require_x87_ready() } else { Ok(()) }
    }

    /// Raises what an SSE instruction does while the system has not enabled it.
    pub(in crate::interp) fn require_sse(&self) -> Step {
        self.require_units(SSE)
    }

    /// What every use of an MMX register does to the x87 stack.
    pub(super) fn enter_mmx(&mut self) {
        self.fpu.status &= !TOP;
        self.fpu.tags = u8::MAX;
    }
}
