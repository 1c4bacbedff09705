//! What AVX took over from AVX-512 for neural networks and long numbers: the dot products of VNNI,
//! the 52-bit products of IFMA, and the conversions of 16-bit floats, which ignore MXCSR.

use super::inputs::Inputs;
use super::pun::{Lane, Vector};
use super::table::PLAIN;

/// The function `(_, b)` of an instruction whose one source, of this `$size`, must be in memory.
macro_rules! host_loading {
    ($name:ident $size:literal) => {
        |_, b: Lane| {
            let result: Lane;
            // SAFETY: as for `instruction`, except that it reads `b`.
            unsafe {
                std::arch::asm!(
                    concat!(stringify!($name), " {}, ", $size, " ptr [{}]"),
                    out(xmm_reg) result, in(reg) &b, options(readonly, nostack),
                );
            }
            result
        }
    };
}

rows! { x;
    packed(PLAIN) {
        Vpdpbusd => x.triples(host_fused!("{{vex}} " vpdpbusd));
        Vpdpwssd => x.triples(host_fused!("{{vex}} " vpdpwssd));
    }
    rare(PLAIN) {
        Vpdpbusds => x.triples(host_fused!("{{vex}} " vpdpbusds));
        Vpdpwssds => x.triples(host_fused!("{{vex}} " vpdpwssds));
        Vpdpbssd => x.triples(host_fused!("{{vex}} " vpdpbssd));
        Vpdpbssds => x.triples(host_fused!("{{vex}} " vpdpbssds));
        Vpdpbsud => x.triples(host_fused!("{{vex}} " vpdpbsud));
        Vpdpbsuds => x.triples(host_fused!("{{vex}} " vpdpbsuds));
        Vpdpbuud => x.triples(host_fused!("{{vex}} " vpdpbuud));
        Vpdpbuuds => x.triples(host_fused!("{{vex}} " vpdpbuuds));
        Vpdpwsud => x.triples(host_fused!("{{vex}} " vpdpwsud));
        Vpdpwsuds => x.triples(host_fused!("{{vex}} " vpdpwsuds));
        Vpdpwusd => x.triples(host_fused!("{{vex}} " vpdpwusd));
        Vpdpwusds => x.triples(host_fused!("{{vex}} " vpdpwusds));
        Vpdpwuud => x.triples(host_fused!("{{vex}} " vpdpwuud));
        Vpdpwuuds => x.triples(host_fused!("{{vex}} " vpdpwuuds));
        Vpmadd52luq => x.triples(host_fused!("{{vex}} " vpmadd52luq));
        Vpmadd52huq => x.triples(host_fused!("{{vex}} " vpmadd52huq));
        Vbcstnebf162ps => [host_loading!(vbcstnebf162ps "word")((), x.b[0]); 2];
        Vbcstnesh2ps => [host_loading!(vbcstnesh2ps "word")((), x.b[0]); 2];
        Vcvtneebf162ps => x.each(host_loading!(vcvtneebf162ps "xmmword"));
        Vcvtneobf162ps => x.each(host_loading!(vcvtneobf162ps "xmmword"));
        Vcvtneeph2ps => x.each(host_loading!(vcvtneeph2ps "xmmword"));
        Vcvtneoph2ps => x.each(host_loading!(vcvtneoph2ps "xmmword"));
        Vcvtneps2bf16 => x.narrow(to_brain_floats);
    }
}

fn to_brain_floats(_: Lane, mut b: Lane) -> Lane {
    instruction!("{{vex}} " vcvtneps2bf16 "{0}, {0}", inout(xmm_reg) b);
    b
}
