//! The extensions of x86-64 that a guest gets if the host has them: x86-64-v3, and the later ones
//! that programs use and that bring no new registers.

use iced_x86::CpuidFeature as F;

use self::Word::*;

/// What every x86-64 host has, in the decoder's terms.
#[rustfmt::skip]
pub const BASELINE: [F; 25] = [
    F::INTEL8086, F::INTEL186, F::INTEL286, F::INTEL386, F::INTEL486, F::X64, F::CLFSH, F::CMOV,
    F::CPUID, F::CX8, F::FPU, F::FPU287, F::FPU387, F::FXSR, F::MMX, F::MSR, F::MULTIBYTENOP,
    F::PAUSE, F::PREFETCHW, F::RDPMC, F::SEP, F::SSE, F::SSE2, F::SYSCALL, F::TSC,
];

/// The CPUID registers that hold optional features.
#[derive(Clone, Copy)]
pub enum Word {
    BasicEcx,
    StructuredEbx,
    StructuredEcx,
    StructuredEdx,
    SubleafEax,
    SubleafEdx,
    XsaveEax,
    ExtendedEcx,
    ExtendedEdx,
    CapacityEbx,
}

impl Word {
    pub const COUNT: usize = CapacityEbx as usize + 1;

    /// Its leaf, its subleaf, and its position among EAX, EBX, ECX and EDX.
    pub fn place(self) -> (u32, u32, usize) {
        match self {
            BasicEcx => (1, 0, 2),
            StructuredEbx => (7, 0, 1),
            StructuredEcx => (7, 0, 2),
            StructuredEdx => (7, 0, 3),
            SubleafEax => (7, 1, 0),
            SubleafEdx => (7, 1, 3),
            XsaveEax => (0xD, 1, 0),
            ExtendedEcx => (0x8000_0001, 0, 2),
            ExtendedEdx => (0x8000_0001, 0, 3),
            CapacityEbx => (0x8000_0008, 0, 1),
        }
    }
}

/// A feature that is offered when the host has it.
pub struct Optional {
    /// As in gcc's option, where there is one.
    pub name: &'static str,
    pub word: Word,
    pub bit: u32,
    /// The instructions that it brings, if any.
    pub instructions: Option<F>,
    /// The features without which it is left out. They precede it in [`OPTIONAL`].
    pub needs: &'static [F],
    pub in_v3: bool,
}

impl Optional {
    const fn needing(self, needs: &'static [F]) -> Self {
        Self { needs, ..self }
    }
}

/// A feature without instructions of its own.
const fn property(name: &'static str, word: Word, bit: u32) -> Optional {
    Optional { name, word, bit, instructions: None, needs: &[], in_v3: false }
}

const fn extra(name: &'static str, word: Word, bit: u32, instructions: F) -> Optional {
    Optional { instructions: Some(instructions), ..property(name, word, bit) }
}

const fn v3(name: &'static str, word: Word, bit: u32, instructions: F) -> Optional {
    Optional { in_v3: true, ..extra(name, word, bit, instructions) }
}

const AVX: &[F] = &[F::AVX];

pub const OPTIONAL: &[Optional] = &[
    v3("sse3", BasicEcx, 0, F::SSE3),
    v3("ssse3", BasicEcx, 9, F::SSSE3),
    v3("cx16", BasicEcx, 13, F::CMPXCHG16B),
    v3("sse4.1", BasicEcx, 19, F::SSE4_1),
    v3("sse4.2", BasicEcx, 20, F::SSE4_2),
    v3("movbe", BasicEcx, 22, F::MOVBE),
    v3("popcnt", BasicEcx, 23, F::POPCNT),
    v3("xsave", BasicEcx, 26, F::XSAVE),
    v3("avx", BasicEcx, 28, F::AVX).needing(&[F::XSAVE]),
    v3("fma", BasicEcx, 12, F::FMA).needing(AVX),
    v3("f16c", BasicEcx, 29, F::F16C).needing(AVX),
    v3("bmi1", StructuredEbx, 3, F::BMI1),
    v3("avx2", StructuredEbx, 5, F::AVX2).needing(AVX),
    v3("bmi2", StructuredEbx, 8, F::BMI2),
    v3("lzcnt", ExtendedEcx, 5, F::LZCNT),
    property("lahf", ExtendedEcx, 0),
    property("erms", StructuredEbx, 9),
    property("fsrm", StructuredEdx, 4),
    extra("fsgsbase", StructuredEbx, 0, F::FSGSBASE),
    extra("rdtscp", ExtendedEdx, 27, F::RDTSCP),
    // Under PVM, XSAVE stores all of the host's components, and overruns an area that was sized by
    // CPUID. Given XSAVEC, which skips the unused ones, glibc does not use XSAVE.
    extra("xsavec", XsaveEax, 1, F::XSAVEC).needing(&[F::XSAVE]),
    extra("xsaveopt", XsaveEax, 0, F::XSAVEOPT).needing(&[F::XSAVE]),
    extra("rdrnd", BasicEcx, 30, F::RDRAND),
    extra("rdseed", StructuredEbx, 18, F::RDSEED),
    extra("adx", StructuredEbx, 19, F::ADX),
    extra("cmpccxadd", SubleafEax, 7, F::CMPCCXADD),
    extra("serialize", StructuredEdx, 14, F::SERIALIZE),
    // Caches.
    extra("clflushopt", StructuredEbx, 23, F::CLFLUSHOPT),
    extra("clwb", StructuredEbx, 24, F::CLWB),
    extra("clzero", CapacityEbx, 0, F::CLZERO),
    extra("cldemote", StructuredEcx, 25, F::CLDEMOTE),
    extra("prefetchi", SubleafEdx, 14, F::PREFETCHITI),
    extra("movdiri", StructuredEcx, 27, F::MOVDIRI),
    extra("movdir64b", StructuredEcx, 28, F::MOVDIR64B),
    // Ciphers and hashes.
    extra("aes", BasicEcx, 25, F::AES),
    extra("vaes", StructuredEcx, 9, F::VAES).needing(&[F::AVX, F::AES]),
    extra("pclmul", BasicEcx, 1, F::PCLMULQDQ),
    extra("vpclmulqdq", StructuredEcx, 10, F::VPCLMULQDQ).needing(&[F::AVX, F::PCLMULQDQ]),
    extra("gfni", StructuredEcx, 8, F::GFNI),
    extra("sha", StructuredEbx, 29, F::SHA),
    extra("sha512", SubleafEax, 0, F::SHA512).needing(&[F::AVX2]),
    extra("sm3", SubleafEax, 1, F::SM3).needing(AVX),
    extra("sm4", SubleafEax, 2, F::SM4).needing(AVX),
    // Other vector instructions.
    extra("sse4a", ExtendedEcx, 6, F::SSE4A),
    extra("avxvnni", SubleafEax, 4, F::AVX_VNNI).needing(AVX),
    extra("avxvnniint8", SubleafEdx, 4, F::AVX_VNNI_INT8).needing(AVX),
    extra("avxvnniint16", SubleafEdx, 10, F::AVX_VNNI_INT16).needing(AVX),
    extra("avxifma", SubleafEax, 23, F::AVX_IFMA).needing(AVX),
    extra("avxneconvert", SubleafEdx, 5, F::AVX_NE_CONVERT).needing(AVX),
];
