//! The guest's MXCSR, and its floating-point exceptions (APM 1, 4.10).
//!
//! While the guest masks every exception, its MXCSR is *lent* to the host's CPU, where the flags
//! gather at no cost. It is taken back before anything but a quick body runs, so the rest of the
//! monitor never sees it. Otherwise each instruction is *watched*: it runs masked, and its flags
//! tell whether it would have trapped.

use iced_x86::Mnemonic as M;

use super::float::dot_factors;
use super::host::{DEFAULT_MXCSR, load_mxcsr, read_mxcsr};
use super::inputs::Inputs;
use super::pun::{Vector, low};
use super::rescale::{Float, rescale};
use super::table::{self, Kernel};
use crate::interp::{Cpu, Step, require};
use crate::x86::bits::cr4;
use crate::x86::exception::{Exception, vector};
use crate::x86::xsave::MXCSR_MASK;

/// Invalid operation, denormal operand and division by zero: what is found before computing.
const EARLY: u32 = 0b111;
const OVERFLOW: u32 = 1 << 3;
const UNDERFLOW: u32 = 1 << 4;
const INEXACT: u32 = 1 << 5;
const FLAGS: u32 = 0x3F;
const DENORMALS_ARE_ZEROS: u32 = 1 << 6;
const MASKS_SHIFT: u32 = 7;
const FLUSH_TO_ZERO: u32 = 1 << 15;

/// The masked result of `kernel` under the controls of `mxcsr`, and the flags that it raises.
fn observe(mxcsr: u32, kernel: Kernel, x: &Inputs) -> (Vector, u32) {
    load_mxcsr(&(mxcsr & MXCSR_MASK & !FLAGS | DEFAULT_MXCSR));
    let result = kernel(x);
    let raised = read_mxcsr() & FLAGS;
    load_mxcsr(&DEFAULT_MXCSR);
    (result, raised)
}

/// Whether a result is tiny. Masked, that is an underflow only if it is also inexact.
fn is_tiny(mxcsr: u32, float: Float, kernel: Kernel, x: &Inputs) -> bool {
    let (result, raised) = observe(mxcsr | FLUSH_TO_ZERO, kernel, x);
    // Half precision is never flushed.
    let denormal = |half: &u16| (1..0x400).contains(&(half & 0x7FFF));
    raised & UNDERFLOW != 0
        || float == Float::Half && low::<[u16; 16], _>(result).iter().any(denormal)
}

impl Cpu {
    /// For general bodies only.
    pub(in crate::interp) fn mxcsr(&self) -> u32 {
        self.fpu.mxcsr
    }

    /// For general bodies only. #GP(0) if a reserved bit is set.
    pub(in crate::interp) fn set_mxcsr(&mut self, value: u32) -> Step {
        require(value & !MXCSR_MASK == 0, Exception::GP0).map(|()| self.fpu.mxcsr = value)
    }

    /// Makes the host's MXCSR the guest's, unless that unmasks an exception.
    #[inline(always)]
    pub(super) fn lend_mxcsr(&mut self) -> bool {
        if !self.vector.lent {
            self.vector.lent = load_mxcsr(&self.fpu.mxcsr);
        }
        self.vector.lent
    }

    /// Ends the loan of MXCSR, if there is one.
    #[inline(always)]
    pub(in crate::interp) fn reclaim_mxcsr(&mut self) {
        if self.vector.lent {
            self.end_loan();
        }
    }

    #[cold]
    #[inline(never)]
    fn end_loan(&mut self) {
        self.vector.lent = false;
        self.fpu.mxcsr |= read_mxcsr() & FLAGS;
        // Rust does not mind stale flags.
        if self.fpu.mxcsr & !FLAGS != DEFAULT_MXCSR {
            load_mxcsr(&DEFAULT_MXCSR);
        }
    }

    /// The result of `kernel` and the flags that it raises, or its unmasked exception.
    #[inline(never)]
    pub(super) fn watch(
        &mut self,
        float: Float,
        kernel: Kernel,
        x: &Inputs,
    ) -> Step<(Vector, u32)> {
        self.reclaim_mxcsr();
        let (mxcsr, unmasked) = (self.fpu.mxcsr, !self.fpu.mxcsr >> MASKS_SHIFT & FLAGS);
        let (result, mut raised) = observe(mxcsr, kernel, x);
        if float == Float::Dot {
            return self.watch_dot_product(x).map(|()| (result, raised));
        }
        if unmasked & UNDERFLOW != 0 && is_tiny(mxcsr, float, kernel, x) {
            raised |= UNDERFLOW;
        }
        if raised & unmasked == 0 {
            return Ok((result, raised));
        }
        let out_of_range = raised & (OVERFLOW | UNDERFLOW);
        if raised & unmasked & EARLY != 0 {
            raised &= EARLY;
        } else if out_of_range & !unmasked == 0 && out_of_range != 0 {
            // No result is forced into range, so only one whose digits do not fit is inexact.
            let scaled = rescale(float, x, mxcsr & DENORMALS_ARE_ZEROS != 0);
            raised = raised & !INEXACT | observe(mxcsr, kernel, &scaled).1 & INEXACT;
        }
        self.fpu.mxcsr |= raised;
        require(self.sys.cr4 & cr4::OSXMMEXCPT != 0, Exception::UD)?;
        Err(Exception::new(vector::XF).into())
    }

    /// A dot product multiplies and then adds pairs, and each step may trap.
    fn watch_dot_product(&mut self, x: &Inputs) -> Step {
        let steps: &[M] =
            if x.wide { &[M::Mulpd, M::Haddpd] } else { &[M::Mulps, M::Haddps, M::Haddps] };
        let mut x = dot_factors(x);
        for &step in steps {
            let row = table::row(step as u16);
            let float = row.style.float.expect("the steps are floating-point instructions");
            let (result, raised) = self.watch(float, row.kernel, &x)?;
            self.fpu.mxcsr |= raised;
            (x.a, x.b) = (result, result);
        }
        Ok(())
    }
}
