//! Floating-point arithmetic, comparisons and conversions.

use iced_x86::Mnemonic as M;

use super::inputs::{Inputs, spread};
use super::pun::{Lane, Vector, extend, low};
use super::rescale::Float;
use super::table::{PLAIN, Style};

const fn style(float: Float) -> Style {
    Style { float: Some(float), ..PLAIN }
}

const BOUNDED: Style = style(Float::Bounded);
const SUM: Style = style(Float::Sum);
const PRODUCT: Style = style(Float::Product);
const FUSED_132: Style = style(Float::Fused(0));
const FUSED_213: Style = style(Float::Fused(1));
const FUSED_231: Style = style(Float::Fused(2));

/// The legacy encoding has eight predicates, and ignores the other bits of its immediate.
pub fn predicate_mask(mnemonic: M) -> u8 {
    if matches!(mnemonic, M::Cmpps | M::Cmppd | M::Cmpss | M::Cmpsd) { 7 } else { u8::MAX }
}

/// A comparison by one of the 32 predicates.
macro_rules! compare {
    ($legacy:ident $vex:ident, $x:ident) => {
        $x.pairs(
            #[inline(always)]
            |a, b| by_immediate!($x.imm, I < 8 => match $x.imm >> 3 & 3 {
                0 => host_with!($legacy, a, b, I),
                1 => host_with!($vex "{0}, {0}, {1}, {2}", a, b, I + 8),
                2 => host_with!($vex "{0}, {0}, {1}, {2}", a, b, I + 16),
                _ => host_with!($vex "{0}, {0}, {1}, {2}", a, b, I + 24),
            }),
        )
    };
}

macro_rules! round {
    ($name:ident, $control:expr) => {
        |a, b| by_immediate!($control, I < 16 => host_with!($name, a, b, I))
    };
}

rows! { x;
    single(SUM) {
        Addss Vaddss => x.pairs(host!(addss));
        Subss Vsubss => x.pairs(host!(subss));
    }
    double(SUM) {
        Addsd Vaddsd => x.pairs(host!(addsd));
        Subsd Vsubsd => x.pairs(host!(subsd));
    }
    packed(SUM) {
        Addps Vaddps => x.pairs(host!(addps));
        Addpd Vaddpd => x.pairs(host!(addpd));
        Subps Vsubps => x.pairs(host!(subps));
        Subpd Vsubpd => x.pairs(host!(subpd));
    }
    rare(SUM) {
        Addsubps Vaddsubps => x.pairs(host!(addsubps));
        Addsubpd Vaddsubpd => x.pairs(host!(addsubpd));
    }
    rare(style(Float::PairSum)) {
        Haddps Vhaddps => x.pairs(host!(haddps));
        Haddpd Vhaddpd => x.pairs(host!(haddpd));
        Hsubps Vhsubps => x.pairs(host!(hsubps));
        Hsubpd Vhsubpd => x.pairs(host!(hsubpd));
    }
    single(PRODUCT) {
        Mulss Vmulss => x.pairs(host!(mulss));
        Divss Vdivss => x.pairs(host!(divss));
    }
    double(PRODUCT) {
        Mulsd Vmulsd => x.pairs(host!(mulsd));
        Divsd Vdivsd => x.pairs(host!(divsd));
        Cvtsd2ss Vcvtsd2ss => x.pairs(host!(cvtsd2ss));
    }
    packed(PRODUCT) {
        Mulps Vmulps => x.pairs(host!(mulps));
        Mulpd Vmulpd => x.pairs(host!(mulpd));
        Divps Vdivps => x.pairs(host!(divps));
        Divpd Vdivpd => x.pairs(host!(divpd));
    }
    rare(PRODUCT) {
        Cvtpd2ps Vcvtpd2ps => x.narrow(host!(cvtpd2ps));
    }
    single(BOUNDED) {
        Minss Vminss => x.pairs(host!(minss));
        Maxss Vmaxss => x.pairs(host!(maxss));
        Sqrtss Vsqrtss => x.pairs(host!(sqrtss));
        Cvtss2sd Vcvtss2sd => x.pairs(host!(cvtss2sd));
        Cmpss Vcmpss => compare!(cmpss vcmpss, x);
    }
    double(BOUNDED) {
        Minsd Vminsd => x.pairs(host!(minsd));
        Maxsd Vmaxsd => x.pairs(host!(maxsd));
        Sqrtsd Vsqrtsd => x.pairs(host!(sqrtsd));
        Cmpsd Vcmpsd => compare!(cmpsd vcmpsd, x);
    }
    packed(BOUNDED) {
        Minps Vminps => x.pairs(host!(minps));
        Minpd Vminpd => x.pairs(host!(minpd));
        Maxps Vmaxps => x.pairs(host!(maxps));
        Maxpd Vmaxpd => x.pairs(host!(maxpd));
        Sqrtps Vsqrtps => x.each(host!(sqrtps));
        Sqrtpd Vsqrtpd => x.each(host!(sqrtpd));
        Cvtdq2ps Vcvtdq2ps => x.each(host!(cvtdq2ps));
        Cvttps2dq Vcvttps2dq => x.each(host!(cvttps2dq));
        Cmpps Vcmpps => compare!(cmpps vcmpps, x);
        Cmppd Vcmppd => compare!(cmppd vcmppd, x);
    }
    to_flags(Style { sets_flags: true, ..BOUNDED }) {
        Comiss Vcomiss => extend(host_flags!(comiss, x.a[0], x.b[0]));
        Comisd Vcomisd => extend(host_flags!(comisd, x.a[0], x.b[0]));
        Ucomiss Vucomiss => extend(host_flags!(ucomiss, x.a[0], x.b[0]));
        Ucomisd Vucomisd => extend(host_flags!(ucomisd, x.a[0], x.b[0]));
    }
    to_gpr(BOUNDED) {
        Cvtss2si Vcvtss2si => extend(host_to_gpr!(cvtss2si, x.b[0], x.wide));
        Cvtsd2si Vcvtsd2si => extend(host_to_gpr!(cvtsd2si, x.b[0], x.wide));
        Cvttss2si Vcvttss2si => extend(host_to_gpr!(cvttss2si, x.b[0], x.wide));
        Cvttsd2si Vcvttsd2si => extend(host_to_gpr!(cvttsd2si, x.b[0], x.wide));
    }
    from_gpr(BOUNDED) {
        Cvtsi2ss Vcvtsi2ss => extend(host_from_gpr!(cvtsi2ss, x.a[0], low(x.b), x.wide));
        Cvtsi2sd Vcvtsi2sd => extend(host_from_gpr!(cvtsi2sd, x.a[0], low(x.b), x.wide));
    }
    rare(BOUNDED) {
        Roundps Vroundps => x.pairs(round!(roundps, x.imm));
        Roundpd Vroundpd => x.pairs(round!(roundpd, x.imm));
        Roundss Vroundss => x.pairs(round!(roundss, x.imm));
        Roundsd Vroundsd => x.pairs(round!(roundsd, x.imm));
        Cvtps2dq Vcvtps2dq => x.each(host!(cvtps2dq));
        Cvtps2pd Vcvtps2pd => x.widen::<u64>(host!(cvtps2pd));
        Cvtdq2pd Vcvtdq2pd Cvtpi2pd => x.widen::<u64>(host!(cvtdq2pd));
        Cvtpd2dq Vcvtpd2dq Cvtpd2pi => x.narrow(host!(cvtpd2dq));
        Cvttpd2dq Vcvttpd2dq Cvttpd2pi => x.narrow(host!(cvttpd2dq));
        Cvtpi2ps => x.pairs(|a, b| host!(movsd)(a, host!(cvtdq2ps)(b, b)));
        Cvtps2pi => x.each(|_, b| host!(cvtps2dq)(b, host!(movq)(b, b)));
        Cvttps2pi => x.each(|_, b| host!(cvttps2dq)(b, host!(movq)(b, b)));
        Vcvtph2ps => x.widen::<u64>(host!(vcvtph2ps));
    }
    rare(style(Float::Half)) {
        Vcvtps2ph => x.narrow(|a, b| by_immediate!(x.imm, I < 8 => host_with!(vcvtps2ph, a, b, I)));
    }
    rare(style(Float::Dot)) {
        Dpps Vdpps => dot_product(x, |a, b| host_with!(dpps, a, b, 0xFF));
        Dppd Vdppd => dot_product(x, |a, b| host_with!(dppd, a, b, 0x33));
    }
    // Estimates neither heed MXCSR nor raise anything.
    rare(PLAIN) {
        Rcpps Vrcpps => x.each(host!(rcpps));
        Rsqrtps Vrsqrtps => x.each(host!(rsqrtps));
        Rcpss Vrcpss => x.pairs(host!(rcpss));
        Rsqrtss Vrsqrtss => x.pairs(host!(rsqrtss));
    }
    single(FUSED_132) {
        Vfmadd132ss => x.triples(host_fused!(vfmadd132ss));
        Vfmsub132ss => x.triples(host_fused!(vfmsub132ss));
        Vfnmadd132ss => x.triples(host_fused!(vfnmadd132ss));
        Vfnmsub132ss => x.triples(host_fused!(vfnmsub132ss));
    }
    double(FUSED_132) {
        Vfmadd132sd => x.triples(host_fused!(vfmadd132sd));
        Vfmsub132sd => x.triples(host_fused!(vfmsub132sd));
        Vfnmadd132sd => x.triples(host_fused!(vfnmadd132sd));
        Vfnmsub132sd => x.triples(host_fused!(vfnmsub132sd));
    }
    packed(FUSED_132) {
        Vfmadd132ps => x.triples(host_fused!(vfmadd132ps));
        Vfmadd132pd => x.triples(host_fused!(vfmadd132pd));
        Vfnmadd132ps => x.triples(host_fused!(vfnmadd132ps));
        Vfnmadd132pd => x.triples(host_fused!(vfnmadd132pd));
    }
    rare(FUSED_132) {
        Vfmsub132ps => x.triples(host_fused!(vfmsub132ps));
        Vfmsub132pd => x.triples(host_fused!(vfmsub132pd));
        Vfnmsub132ps => x.triples(host_fused!(vfnmsub132ps));
        Vfnmsub132pd => x.triples(host_fused!(vfnmsub132pd));
        Vfmaddsub132ps => x.triples(host_fused!(vfmaddsub132ps));
        Vfmaddsub132pd => x.triples(host_fused!(vfmaddsub132pd));
        Vfmsubadd132ps => x.triples(host_fused!(vfmsubadd132ps));
        Vfmsubadd132pd => x.triples(host_fused!(vfmsubadd132pd));
    }
    single(FUSED_213) {
        Vfmadd213ss => x.triples(host_fused!(vfmadd213ss));
        Vfmsub213ss => x.triples(host_fused!(vfmsub213ss));
        Vfnmadd213ss => x.triples(host_fused!(vfnmadd213ss));
        Vfnmsub213ss => x.triples(host_fused!(vfnmsub213ss));
    }
    double(FUSED_213) {
        Vfmadd213sd => x.triples(host_fused!(vfmadd213sd));
        Vfmsub213sd => x.triples(host_fused!(vfmsub213sd));
        Vfnmadd213sd => x.triples(host_fused!(vfnmadd213sd));
        Vfnmsub213sd => x.triples(host_fused!(vfnmsub213sd));
    }
    packed(FUSED_213) {
        Vfmadd213ps => x.triples(host_fused!(vfmadd213ps));
        Vfmadd213pd => x.triples(host_fused!(vfmadd213pd));
        Vfnmadd213ps => x.triples(host_fused!(vfnmadd213ps));
        Vfnmadd213pd => x.triples(host_fused!(vfnmadd213pd));
    }
    rare(FUSED_213) {
        Vfmsub213ps => x.triples(host_fused!(vfmsub213ps));
        Vfmsub213pd => x.triples(host_fused!(vfmsub213pd));
        Vfnmsub213ps => x.triples(host_fused!(vfnmsub213ps));
        Vfnmsub213pd => x.triples(host_fused!(vfnmsub213pd));
        Vfmaddsub213ps => x.triples(host_fused!(vfmaddsub213ps));
        Vfmaddsub213pd => x.triples(host_fused!(vfmaddsub213pd));
        Vfmsubadd213ps => x.triples(host_fused!(vfmsubadd213ps));
        Vfmsubadd213pd => x.triples(host_fused!(vfmsubadd213pd));
    }
    single(FUSED_231) {
        Vfmadd231ss => x.triples(host_fused!(vfmadd231ss));
        Vfmsub231ss => x.triples(host_fused!(vfmsub231ss));
        Vfnmadd231ss => x.triples(host_fused!(vfnmadd231ss));
        Vfnmsub231ss => x.triples(host_fused!(vfnmsub231ss));
    }
    double(FUSED_231) {
        Vfmadd231sd => x.triples(host_fused!(vfmadd231sd));
        Vfmsub231sd => x.triples(host_fused!(vfmsub231sd));
        Vfnmadd231sd => x.triples(host_fused!(vfnmadd231sd));
        Vfnmsub231sd => x.triples(host_fused!(vfnmsub231sd));
    }
    packed(FUSED_231) {
        Vfmadd231ps => x.triples(host_fused!(vfmadd231ps));
        Vfmadd231pd => x.triples(host_fused!(vfmadd231pd));
        Vfnmadd231ps => x.triples(host_fused!(vfnmadd231ps));
        Vfnmadd231pd => x.triples(host_fused!(vfnmadd231pd));
    }
    rare(FUSED_231) {
        Vfmsub231ps => x.triples(host_fused!(vfmsub231ps));
        Vfmsub231pd => x.triples(host_fused!(vfmsub231pd));
        Vfnmsub231ps => x.triples(host_fused!(vfnmsub231ps));
        Vfnmsub231pd => x.triples(host_fused!(vfnmsub231pd));
        Vfmaddsub231ps => x.triples(host_fused!(vfmaddsub231ps));
        Vfmaddsub231pd => x.triples(host_fused!(vfmaddsub231pd));
        Vfmsubadd231ps => x.triples(host_fused!(vfmsubadd231ps));
        Vfmsubadd231pd => x.triples(host_fused!(vfmsubadd231pd));
    }
}

/// Clears the elements of each lane whose bits in `bits` are clear.
fn keep(x: &Inputs, vector: Vector, bits: u8) -> Vector {
    let mask = if x.wide { spread::<i64>(bits.into()) } else { spread::<i32>(bits.into()) };
    vector.map(|lane| host!(pand)(lane, mask))
}

/// The sources of a dot product, with zeros for the elements that it leaves out.
pub fn dot_factors(x: &Inputs) -> Inputs {
    Inputs { a: keep(x, x.a, x.imm >> 4), b: keep(x, x.b, x.imm >> 4), ..*x }
}

fn dot_product(x: &Inputs, whole: impl Fn(Lane, Lane) -> Lane) -> Vector {
    keep(x, dot_factors(x).pairs(whole), x.imm)
}
