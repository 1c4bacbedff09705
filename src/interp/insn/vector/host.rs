//! The host's own instructions, as functions of 128-bit lanes.
//!
//! They are assembly and not intrinsics for two reasons: it inlines whatever features the compiler
//! targets, and it keeps its place between the loads of MXCSR. All but the VEX-only instructions
//! use the legacy encoding, so a guest's SSE needs no AVX of the host.

use crate::x86::xsave::MXCSR_MASK;

/// One instruction, which must touch only its operands and the status flags of rFLAGS and MXCSR.
/// The assembler needs the `$encoding` "{{vex}} " for one that came with AVX-512 first.
macro_rules! instruction {
    ($name:ident $text:literal, $($operands:tt)*) => {
        instruction!("" $name $text, $($operands)*)
    };
    ($encoding:literal $name:ident $text:literal, $($operands:tt)*) => {
        // SAFETY: it touches no memory. The host has it, because a guest's instruction is lowered
        // only if the host has its feature, and it cannot trap, because the host's MXCSR always
        // masks every exception.
        unsafe {
            std::arch::asm!(concat!($encoding, stringify!($name), " ", $text), $($operands)*, options(nomem, nostack))
        }
    };
}

/// The function `(a, b)` of an instruction whose destination is its first source.
macro_rules! host {
    ($name:ident) => { host!($name "{0}, {1}") };
    (vex $name:ident) => { host!($name "{0}, {0}, {1}") };
    ($name:ident $text:literal) => {{
        #[inline(always)]
        fn host(mut a: Lane, b: Lane) -> Lane {
            instruction!($name $text, inout(xmm_reg) a, in(xmm_reg) b);
            a
        }
        host
    }};
}

/// The function `(a, b, c)` of an instruction with three sources, whose destination is `c`.
macro_rules! host_fused {
    ($($encoding:literal)? $name:ident) => {{
        #[inline(always)]
        fn host(a: Lane, b: Lane, mut c: Lane) -> Lane {
            instruction!($($encoding)? $name "{0}, {1}, {2}", inout(xmm_reg) c, in(xmm_reg) a, in(xmm_reg) b);
            c
        }
        host
    }};
}

/// The result of an instruction from a lane to a general register, of 32 bits unless `$wide`.
macro_rules! host_to_gpr {
    ($name:ident, $lane:expr, $wide:expr) => {{
        let (lane, value): (Lane, u64);
        lane = $lane;
        if $wide {
            instruction!($name "{0}, {1}", out(reg) value, in(xmm_reg) lane);
        } else {
            instruction!($name "{0:e}, {1}", out(reg) value, in(xmm_reg) lane);
        }
        value
    }};
}

/// The result of an instruction that merges a general register into a lane.
macro_rules! host_from_gpr {
    ($name:ident, $lane:expr, $value:expr, $wide:expr) => {{
        let (mut lane, value): (Lane, u64) = ($lane, $value);
        if $wide {
            instruction!($name "{0}, {1}", inout(xmm_reg) lane, in(reg) value);
        } else {
            instruction!($name "{0}, {1:e}", inout(xmm_reg) lane, in(reg) value);
        }
        lane
    }};
}

/// The rFLAGS that an ordered or unordered comparison of two lanes gives.
macro_rules! host_flags {
    ($name:ident, $a:expr, $b:expr) => {{
        use $crate::x86::bits::rflags::{CF, PF, ZF};
        let (a, b): (Lane, Lane) = ($a, $b);
        let (zero, parity, carry): (u8, u8, u8);
        // SAFETY: as for `instruction`.
        unsafe {
            std::arch::asm!(
                concat!(stringify!($name), " {}, {}"), "setz {}", "setp {}", "setc {}",
                in(xmm_reg) a, in(xmm_reg) b, out(reg_byte) zero, out(reg_byte) parity,
                out(reg_byte) carry, options(nomem, nostack),
            );
        }
        u64::from(zero & 1) * ZF | u64::from(parity & 1) * PF | u64::from(carry & 1) * CF
    }};
}

/// Evaluates `$then` with the constant `$I` as the low three or four bits of `$value`.
macro_rules! by_immediate {
    ($value:expr, $I:ident < 8 => $then:expr) => {
        by_immediate!($value & 7, $I in [0 1 2 3 4 5 6 7] => $then)
    };
    ($value:expr, $I:ident < 16 => $then:expr) => {
        by_immediate!($value & 15, $I in [0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15] => $then)
    };
    ($value:expr, $I:ident in [$($each:literal)*] => $then:expr) => {
        match $value {
            $($each => {
                const $I: u8 = $each;
                $then
            })*
            _ => unreachable!("the value is masked"),
        }
    };
}

/// The result of an instruction on two lanes and a constant.
macro_rules! host_with {
    ($name:ident $text:literal, $a:expr, $b:expr, $constant:expr) => {{
        let (mut a, b): (Lane, Lane) = ($a, $b);
        instruction!($name $text, inout(xmm_reg) a, in(xmm_reg) b, const $constant);
        a
    }};
    ($name:ident, $($arguments:tt)*) => { host_with!($name "{0}, {1}, {2}", $($arguments)*) };
}

/// Rust's code expects this: every exception masked, and rounding to nearest.
pub const DEFAULT_MXCSR: u32 = 0x1F80;

/// Whether a value of MXCSR masks every exception, and has no reserved bit set.
#[inline(always)]
pub fn is_harmless(mxcsr: u32) -> bool {
    mxcsr & (!MXCSR_MASK | DEFAULT_MXCSR) == DEFAULT_MXCSR
}

/// Loads the host's MXCSR, unless `value` unmasks an exception. With other controls than the
/// default, no floating-point code but the instructions above may run until it is loaded again.
///
/// It takes a reference because a handler with a temporary on its stack cannot end in a jump.
#[inline(always)]
pub fn load_mxcsr(value: &u32) -> bool {
    let harmless = is_harmless(*value);
    if harmless {
        // SAFETY: it reads `value`, which has no reserved bit set and masks every exception.
        unsafe { std::arch::asm!("ldmxcsr [{}]", in(reg) value, options(readonly, nostack)) }
    }
    harmless
}

#[inline(always)]
pub fn read_mxcsr() -> u32 {
    let mut value = 0;
    // SAFETY: it writes `value`.
    unsafe { std::arch::asm!("stmxcsr [{}]", in(reg) &mut value, options(nostack)) }
    value
}
