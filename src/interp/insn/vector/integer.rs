//! Integer arithmetic, logic, comparisons and shifts.

use super::inputs::Inputs;
use super::pun::{Lane, Vector, extend, low};
use super::table::{PLAIN, Style};
use crate::x86::bits::rflags::{CF, ZF};

const SHIFT: Style = Style { counts: true, ..PLAIN };
const TEST: Style = Style { sets_flags: true, ..PLAIN };

rows! { x;
    packed(PLAIN) {
        Pand Vpand Andps Vandps Andpd Vandpd => x.pairs(host!(pand));
        Pandn Vpandn Andnps Vandnps Andnpd Vandnpd => x.pairs(host!(pandn));
        Por Vpor Orps Vorps Orpd Vorpd => x.pairs(host!(por));
        Pxor Vpxor Xorps Vxorps Xorpd Vxorpd => x.pairs(host!(pxor));
        Paddb Vpaddb => x.pairs(host!(paddb));
        Paddw Vpaddw => x.pairs(host!(paddw));
        Paddd Vpaddd => x.pairs(host!(paddd));
        Paddq Vpaddq => x.pairs(host!(paddq));
        Psubb Vpsubb => x.pairs(host!(psubb));
        Psubw Vpsubw => x.pairs(host!(psubw));
        Psubd Vpsubd => x.pairs(host!(psubd));
        Psubq Vpsubq => x.pairs(host!(psubq));
        Pcmpeqb Vpcmpeqb => x.pairs(host!(pcmpeqb));
        Pcmpeqd Vpcmpeqd => x.pairs(host!(pcmpeqd));
        Pcmpgtb Vpcmpgtb => x.pairs(host!(pcmpgtb));
        Pcmpgtd Vpcmpgtd => x.pairs(host!(pcmpgtd));
        Pminub Vpminub => x.pairs(host!(pminub));
        Pminud Vpminud => x.pairs(host!(pminud));
        Pmullw Vpmullw => x.pairs(host!(pmullw));
        Pmulld Vpmulld => x.pairs(host!(pmulld));
        Pmuludq Vpmuludq => x.pairs(host!(pmuludq));
        Pmaddwd Vpmaddwd => x.pairs(host!(pmaddwd));
    }
    rare(PLAIN) {
        Paddsb Vpaddsb => x.pairs(host!(paddsb));
        Paddsw Vpaddsw => x.pairs(host!(paddsw));
        Paddusb Vpaddusb => x.pairs(host!(paddusb));
        Paddusw Vpaddusw => x.pairs(host!(paddusw));
        Psubsb Vpsubsb => x.pairs(host!(psubsb));
        Psubsw Vpsubsw => x.pairs(host!(psubsw));
        Psubusb Vpsubusb => x.pairs(host!(psubusb));
        Psubusw Vpsubusw => x.pairs(host!(psubusw));
        Pcmpeqw Vpcmpeqw => x.pairs(host!(pcmpeqw));
        Pcmpeqq Vpcmpeqq => x.pairs(host!(pcmpeqq));
        Pcmpgtw Vpcmpgtw => x.pairs(host!(pcmpgtw));
        Pcmpgtq Vpcmpgtq => x.pairs(host!(pcmpgtq));
        Pminuw Vpminuw => x.pairs(host!(pminuw));
        Pminsb Vpminsb => x.pairs(host!(pminsb));
        Pminsw Vpminsw => x.pairs(host!(pminsw));
        Pminsd Vpminsd => x.pairs(host!(pminsd));
        Pmaxub Vpmaxub => x.pairs(host!(pmaxub));
        Pmaxuw Vpmaxuw => x.pairs(host!(pmaxuw));
        Pmaxud Vpmaxud => x.pairs(host!(pmaxud));
        Pmaxsb Vpmaxsb => x.pairs(host!(pmaxsb));
        Pmaxsw Vpmaxsw => x.pairs(host!(pmaxsw));
        Pmaxsd Vpmaxsd => x.pairs(host!(pmaxsd));
        Pmulhw Vpmulhw => x.pairs(host!(pmulhw));
        Pmulhuw Vpmulhuw => x.pairs(host!(pmulhuw));
        Pmulhrsw Vpmulhrsw => x.pairs(host!(pmulhrsw));
        Pmuldq Vpmuldq => x.pairs(host!(pmuldq));
        Pmaddubsw Vpmaddubsw => x.pairs(host!(pmaddubsw));
        Pavgb Vpavgb => x.pairs(host!(pavgb));
        Pavgw Vpavgw => x.pairs(host!(pavgw));
        Psadbw Vpsadbw => x.pairs(host!(psadbw));
        Psignb Vpsignb => x.pairs(host!(psignb));
        Psignw Vpsignw => x.pairs(host!(psignw));
        Psignd Vpsignd => x.pairs(host!(psignd));
        Pabsb Vpabsb => x.each(host!(pabsb));
        Pabsw Vpabsw => x.each(host!(pabsw));
        Pabsd Vpabsd => x.each(host!(pabsd));
        Phminposuw Vphminposuw => x.each(host!(phminposuw));
        Phaddw Vphaddw => x.halving(host!(phaddw));
        Phaddd Vphaddd => x.halving(host!(phaddd));
        Phaddsw Vphaddsw => x.halving(host!(phaddsw));
        Phsubw Vphsubw => x.halving(host!(phsubw));
        Phsubd Vphsubd => x.halving(host!(phsubd));
        Phsubsw Vphsubsw => x.halving(host!(phsubsw));
        Vpsllvd => x.pairs(host!(vex vpsllvd));
        Vpsllvq => x.pairs(host!(vex vpsllvq));
        Vpsrlvd => x.pairs(host!(vex vpsrlvd));
        Vpsrlvq => x.pairs(host!(vex vpsrlvq));
        Vpsravd => x.pairs(host!(vex vpsravd));
        Mpsadbw Vmpsadbw => x.lanes(|i| sums_of_differences(x.a[i], x.b[i], x.imm >> (3 * i)));
    }
    counted(SHIFT) {
        Psllw Vpsllw => x.shift(host!(psllw));
        Pslld Vpslld => x.shift(host!(pslld));
        Psllq Vpsllq => x.shift(host!(psllq));
        Psrlw Vpsrlw => x.shift(host!(psrlw));
        Psrld Vpsrld => x.shift(host!(psrld));
        Psrlq Vpsrlq => x.shift(host!(psrlq));
        Psraw Vpsraw => x.shift(host!(psraw));
        Psrad Vpsrad => x.shift(host!(psrad));
        Pslldq Vpslldq => x.pairs(|a, _| low(low::<u128, _>(a).unbounded_shl(8 * u32::from(x.imm))));
        Psrldq Vpsrldq => x.pairs(|a, _| low(low::<u128, _>(a).unbounded_shr(8 * u32::from(x.imm))));
    }
    rare(TEST) {
        Ptest Vptest => test(x, u64::MAX);
        Vtestps => test(x, 1 << 63 | 1 << 31);
        Vtestpd => test(x, 1 << 63);
    }
}

fn sums_of_differences(a: Lane, b: Lane, offsets: u8) -> Lane {
    by_immediate!(offsets, I < 8 => host_with!(mpsadbw, a, b, I))
}

/// The flags of a test of the bits that `mask` has in each quadword.
fn test(x: &Inputs, mask: u64) -> Vector {
    let flag = |bits: Vector, flag: u64| {
        if low::<[u64; 4], _>(bits).iter().all(|bits| bits & mask == 0) { flag } else { 0 }
    };
    extend(flag(x.pairs(host!(pand)), ZF) | flag(x.pairs(host!(pandn)), CF))
}
