//! Tests that run instructions on the interpreter.

mod asf_oracle;
mod asf_rulings;
mod differential;
mod extensions;
mod fixture;
mod supervision;
mod system;
mod vendor;

use iced_x86::CpuidFeature as F;

pub use super::testbed::harness;

/// The features of vector instructions. Those from AES on have only rows of the table.
#[rustfmt::skip]
pub const VECTOR_SETS: &[F] = &[
    F::MMX, F::SSE, F::SSE2, F::SSE3, F::SSSE3, F::SSE4_1, F::SSE4_2, F::SSE4A, F::AVX, F::AVX2,
    F::FMA, F::F16C, F::AES, F::PCLMULQDQ, F::SHA, F::VAES, F::VPCLMULQDQ, F::GFNI, F::AVX_VNNI,
    F::AVX_IFMA, F::AVX_NE_CONVERT, F::AVX_VNNI_INT8, F::AVX_VNNI_INT16, F::SHA512, F::SM3, F::SM4,
];
