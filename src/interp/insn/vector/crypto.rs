//! Ciphers, hashes and the arithmetic of finite fields: AES, PCLMULQDQ, GFNI, SHA, SM3 and SM4.

use std::arch::x86_64::{
    _mm256_sha512msg1_epi64, _mm256_sha512msg2_epi64, _mm256_sha512rnds2_epi64,
};

use super::inputs::{Inputs, element};
use super::pun::{Lane, Vector, extend, low};
use super::table::{PLAIN, UNALIGNED};

/// The result of an intrinsic of SHA512, whose operands do not fall into lanes.
macro_rules! sha512 {
    ($intrinsic:ident($($operand:expr),*)) => {
        // SAFETY: a guest's instruction is lowered only if the host has its feature, and AVX2.
        low(unsafe { $intrinsic($(low($operand)),*) })
    };
}

rows! { x;
    packed(PLAIN) {
        Aesenc Vaesenc => x.pairs(host!(aesenc));
        Aesenclast Vaesenclast => x.pairs(host!(aesenclast));
        Aesdec Vaesdec => x.pairs(host!(aesdec));
        Aesdeclast Vaesdeclast => x.pairs(host!(aesdeclast));
        Pclmulqdq Vpclmulqdq => x.pairs(|a, b| carryless_product(a, b, x.imm));
    }
    // Intel's CPUs want these aligned, and AMD's do not.
    registers(UNALIGNED) {
        Sha1msg1 => x.pairs(host!(sha1msg1));
        Sha1msg2 => x.pairs(host!(sha1msg2));
        Sha1nexte => x.pairs(host!(sha1nexte));
        Sha1rnds4 => x.pairs(|a, b| by_immediate!(x.imm & 3, I in [0 1 2 3] => host_with!(sha1rnds4, a, b, I)));
        Sha256msg1 => x.pairs(host!(sha256msg1));
        Sha256msg2 => x.pairs(host!(sha256msg2));
        Sha256rnds2 => x.triples(sha256_rounds);
    }
    rare(PLAIN) {
        Aesimc Vaesimc => x.each(host!(aesimc));
        // The next three end by adding their immediate, so the host's instruction is given none.
        Aeskeygenassist Vaeskeygenassist => x.each(|a, b| plus(host_with!(aeskeygenassist, a, b, 0), [u64::from(x.imm) << 32; 2]));
        Gf2p8affineqb Vgf2p8affineqb => x.pairs(|a, b| plus(host_with!(gf2p8affineqb, a, b, 0), [x.imm; 16]));
        Gf2p8affineinvqb Vgf2p8affineinvqb => x.pairs(|a, b| plus(host_with!(gf2p8affineinvqb, a, b, 0), [x.imm; 16]));
        Gf2p8mulb Vgf2p8mulb => x.pairs(host!(gf2p8mulb));
        Vsha512msg1 => sha512!(_mm256_sha512msg1_epi64(x.a, x.b));
        Vsha512msg2 => sha512!(_mm256_sha512msg2_epi64(x.a, x.b));
        Vsha512rnds2 => sha512!(_mm256_sha512rnds2_epi64(x.c, x.a, x.b));
        Vsm3msg1 => x.triples(host_fused!(vsm3msg1));
        Vsm3msg2 => x.triples(host_fused!(vsm3msg2));
        Vsm3rnds2 => x.triples(|a, b, c| sm3_rounds(a, b, c, x.imm));
        Vsm4key4 => x.pairs(host!(vex vsm4key4));
        Vsm4rnds4 => x.pairs(host!(vex vsm4rnds4));
    }
}

/// Addition in a field of characteristic two.
fn plus(lane: Lane, constant: impl bytemuck::Pod) -> Lane {
    host!(pxor)(lane, low(constant))
}

/// Bits 0 and 4 of `halves` choose the quadwords of `a` and `b`.
#[inline(always)]
fn carryless_product(a: Lane, b: Lane, halves: u8) -> Lane {
    let half = |lane: &Lane, index: u8| extend(element::<u64, _>(lane, index.into()))[0];
    host_with!(pclmulqdq, half(&a, halves), half(&b, halves >> 4), 0)
}

#[inline(always)]
fn sha256_rounds(mut a: Lane, b: Lane, words: Lane) -> Lane {
    instruction!(sha256rnds2 "{0}, {1}", inout(xmm_reg) a, in(xmm_reg) b, in("xmm0") words);
    a
}

fn sm3_rounds(a: Lane, b: Lane, mut c: Lane, round: u8) -> Lane {
    by_immediate!(
        round & 0x3E,
        I in [0 2 4 6 8 10 12 14 16 18 20 22 24 26 28 30 32 34 36 38 40 42 44 46 48 50 52 54 56 58 60 62] =>
        instruction!(vsm3rnds2 "{0}, {1}, {2}, {3}", inout(xmm_reg) c, in(xmm_reg) a, in(xmm_reg) b, const I)
    );
    c
}
