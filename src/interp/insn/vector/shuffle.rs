//! Moves, and the instructions that rearrange, pack, blend, insert or extract elements.

use bytemuck::Pod;

use super::inputs::{Inputs, build, element, select, spread};
use super::pun::{Lane, Vector, ZERO, extend, low};
use super::table::{Alignment, PLAIN, Style, UNALIGNED};

const ALIGNED: Style = Style { alignment: Alignment::Always, ..PLAIN };

/// The bits of each sign that `$name` gathers, `$count` to a lane.
macro_rules! signs {
    ($name:ident, $count:literal, $x:ident) => {{
        let upper = if $x.bytes == 32 { host_to_gpr!($name, $x.b[1], false) } else { 0 };
        extend(upper << $count | host_to_gpr!($name, $x.b[0], false))
    }};
}

rows! { x;
    move_packed(ALIGNED) {
        Movaps Vmovaps Movapd Vmovapd Movdqa Vmovdqa Movntps Vmovntps Movntpd Vmovntpd
            Movntdq Vmovntdq Movntdqa Vmovntdqa Movntq => x.b;
    }
    move_packed(UNALIGNED) {
        Movups Vmovups Movupd Vmovupd Movdqu Vmovdqu Lddqu Vlddqu => x.b;
    }
    move_single(PLAIN) {
        Movd Vmovd => extend(low::<u32, _>(x.b));
        Movss Vmovss => if x.loaded { x.b } else { x.pairs(host!(movss)) };
    }
    move_double(PLAIN) {
        Movq Vmovq Movq2dq Movdq2q => extend(low::<u64, _>(x.b));
        Movsd Vmovsd => if x.loaded { x.b } else { x.pairs(host!(movsd)) };
        Movlps Vmovlps Movlpd Vmovlpd => x.pairs(host!(movsd));
        Movhps Vmovhps Movhpd Vmovhpd => if x.loaded { x.pairs(host!(movlhps)) } else { x.pairs(host!(movhlps)) };
    }
    move_lane(PLAIN) {
        Vinsertf128 Vinserti128 => if x.imm & 1 == 0 { [x.b[0], x.a[1]] } else { [x.a[0], x.b[0]] };
        Vextractf128 Vextracti128 => extend(if x.imm & 1 == 0 { x.b[0] } else { x.b[1] });
    }
    to_gpr(PLAIN) {
        Pmovmskb Vpmovmskb => signs!(pmovmskb, 16, x);
        Movmskps Vmovmskps => signs!(movmskps, 4, x);
        Movmskpd Vmovmskpd => signs!(movmskpd, 2, x);
    }
    double(PLAIN) {
        Movddup Vmovddup => x.each(host!(movddup));
    }
    broadcast(PLAIN) {
        Vpbroadcastd Vbroadcastss => broadcast::<u32>(x);
        Vpbroadcastq Vbroadcastsd => broadcast::<u64>(x);
    }
    packed(PLAIN) {
        Pshufb Vpshufb => x.pairs(|a, b| host!(pshufb)(a, if x.bytes == 8 { host!(pand)(b, low([0x87u8; 16])) } else { b }));
        Punpcklqdq Vpunpcklqdq Unpcklpd Vunpcklpd Movlhps Vmovlhps => x.pairs(host!(punpcklqdq));
        Punpckhqdq Vpunpckhqdq Unpckhpd Vunpckhpd => x.pairs(host!(punpckhqdq));
    }
    registers(PLAIN) {
        Vpbroadcastb => broadcast::<u8>(x);
        Movhlps Vmovhlps => x.pairs(host!(movhlps));
        Punpcklbw Vpunpcklbw => x.pairs(host!(punpcklbw));
        Punpcklwd Vpunpcklwd => x.pairs(host!(punpcklwd));
        Punpckldq Vpunpckldq Unpcklps Vunpcklps => x.pairs(host!(punpckldq));
        Punpckhdq Vpunpckhdq Unpckhps Vunpckhps => x.upper(host!(punpckhdq));
        Pshufd Vpshufd => x.each(|a, b| shuffle_singles(a, b, x.imm));
        Shufps Vshufps => x.pairs(|a, b| shuffle_singles(a, b, x.imm));
        Shufpd Vshufpd => x.lanes(|i| shuffle_doubles(x.a[i], x.b[i], x.imm >> (2 * i)));
    }
    rare(PLAIN) {
        Movntss Movntsd => x.b;
        Vpbroadcastw => broadcast::<u16>(x);
        Vbroadcastf128 Vbroadcasti128 => [x.b[0]; 2];
        Movsldup Vmovsldup => x.each(host!(movsldup));
        Movshdup Vmovshdup => x.each(host!(movshdup));
        Punpckhbw Vpunpckhbw => x.upper(host!(punpckhbw));
        Punpckhwd Vpunpckhwd => x.upper(host!(punpckhwd));
        Packsswb Vpacksswb => x.halving(host!(packsswb));
        Packssdw Vpackssdw => x.halving(host!(packssdw));
        Packuswb Vpackuswb => x.halving(host!(packuswb));
        Packusdw Vpackusdw => x.halving(host!(packusdw));
        Pmovsxbw Vpmovsxbw => x.widen::<u64>(host!(pmovsxbw));
        Pmovsxwd Vpmovsxwd => x.widen::<u64>(host!(pmovsxwd));
        Pmovsxdq Vpmovsxdq => x.widen::<u64>(host!(pmovsxdq));
        Pmovzxbw Vpmovzxbw => x.widen::<u64>(host!(pmovzxbw));
        Pmovzxwd Vpmovzxwd => x.widen::<u64>(host!(pmovzxwd));
        Pmovzxdq Vpmovzxdq => x.widen::<u64>(host!(pmovzxdq));
        Pmovsxbd Vpmovsxbd => x.widen::<u32>(host!(pmovsxbd));
        Pmovsxwq Vpmovsxwq => x.widen::<u32>(host!(pmovsxwq));
        Pmovzxbd Vpmovzxbd => x.widen::<u32>(host!(pmovzxbd));
        Pmovzxwq Vpmovzxwq => x.widen::<u32>(host!(pmovzxwq));
        Pmovsxbq Vpmovsxbq => x.widen::<u16>(host!(pmovsxbq));
        Pmovzxbq Vpmovzxbq => x.widen::<u16>(host!(pmovzxbq));
        Pshuflw Vpshuflw Pshufw => x.each(|_, b| shuffle_words(b, 0, x.imm));
        Pshufhw Vpshufhw => x.each(|_, b| shuffle_words(b, 4, x.imm));
        Palignr Vpalignr => x.pairs(|a, b| align(a, b, x));
        Vpermd Vpermps => build(|i| element::<u32, _>(&x.b, element::<u32, _>(&x.a, i) as usize));
        Vpermq Vpermpd => build(|i| element::<u64, _>(&x.b, field(x.imm, i)));
        Vperm2f128 Vperm2i128 => x.lanes(|i| pick_lane(x, x.imm >> (4 * i)));
        Pblendw Vpblendw => x.pairs(|a, b| select(a, b, spread::<i16>(x.imm.into())));
        Blendps Vblendps Vpblendd => x.lanes(|i| select(x.a[i], x.b[i], spread::<i32>(u32::from(x.imm) >> (4 * i))));
        Blendpd Vblendpd => x.lanes(|i| select(x.a[i], x.b[i], spread::<i64>(u32::from(x.imm) >> (2 * i))));
        Pblendvb Vpblendvb => x.triples(|a, b, c| select(a, b, host!(pcmpgtb)(ZERO, c)));
        Blendvps Vblendvps => x.triples(|a, b, c| select(a, b, negative_singles(c)));
        Blendvpd Vblendvpd => x.triples(|a, b, c| select(a, b, host!(movshdup)(c, negative_singles(c))));
        Pinsrb Vpinsrb => insert::<u8>(x);
        Pinsrw Vpinsrw => insert::<u16>(x);
        Pinsrd Vpinsrd => insert::<u32>(x);
        Pinsrq Vpinsrq => insert::<u64>(x);
        Insertps Vinsertps => insert_single(x);
        Pextrb Vpextrb => extract::<u8>(x);
        Pextrw Vpextrw => extract::<u16>(x);
        Pextrd Vpextrd Extractps Vextractps => extract::<u32>(x);
        Pextrq Vpextrq => extract::<u64>(x);
        Vpermilps => if x.has_imm { x.each(|a, b| shuffle_singles(a, b, x.imm)) } else { x.pairs(host!(vex vpermilps)) };
        Vpermilpd => if x.has_imm { x.lanes(|i| shuffle_doubles(x.b[i], x.b[i], x.imm >> (2 * i))) } else { x.pairs(host!(vex vpermilpd)) };
    }
}

/// One of the four two-bit fields of an immediate.
#[inline(always)]
fn field(imm: u8, index: usize) -> usize {
    usize::from(imm >> (2 * index) & 3)
}

#[inline(always)]
fn broadcast<T: Pod>(x: &Inputs) -> Vector {
    let value: T = low(x.b);
    [build(|_| value); 2]
}

#[inline(always)]
fn shuffle_singles(a: Lane, b: Lane, imm: u8) -> Lane {
    let pick = |lane: &Lane, index| element::<u32, _>(lane, field(imm, index));
    low([pick(&a, 0), pick(&a, 1), pick(&b, 2), pick(&b, 3)])
}

#[inline(always)]
fn shuffle_doubles(a: Lane, b: Lane, imm: u8) -> Lane {
    low([element::<u64, _>(&a, imm.into()), element(&b, (imm >> 1).into())])
}

/// Rearranges the four words from `first`.
fn shuffle_words(lane: Lane, first: usize, imm: u8) -> Lane {
    build(|i| element::<u16, _>(&lane, if i & 4 == first { first + field(imm, i & 3) } else { i }))
}

/// The bytes from the immediate's offset in `b` followed by `a`.
fn align(a: Lane, b: Lane, x: &Inputs) -> Lane {
    let (a, b, bits): (u128, u128, _) = (low(a), low(b), 8 * u32::from(x.imm));
    low(match bits {
        _ if x.bytes == 8 => (a << 64 | b).unbounded_shr(bits),
        ..128 => a.unbounded_shl(128 - bits) | b >> bits,
        _ => a.unbounded_shr(bits - 128),
    })
}

fn pick_lane(x: &Inputs, control: u8) -> Lane {
    if control & 8 == 0 { element(&[x.a, x.b], control.into()) } else { ZERO }
}

fn negative_singles(lane: Lane) -> Lane {
    host!(pcmpgtd)(ZERO, lane)
}

/// The element that the immediate names, in a vector of the instruction's size.
fn position<T>(x: &Inputs) -> usize {
    usize::from(x.imm) & (usize::from(x.bytes) / size_of::<T>() - 1)
}

fn insert<T: Pod>(x: &Inputs) -> Vector {
    let mut vector = x.a;
    bytemuck::cast_slice_mut::<_, T>(&mut vector)[position::<T>(x)] = low(x.b);
    vector
}

fn extract<T: Pod>(x: &Inputs) -> Vector {
    extend(element::<T, _>(&x.b, position::<T>(x)))
}

fn insert_single(x: &Inputs) -> Vector {
    let value: u32 = element(&x.b, if x.loaded { 0 } else { field(x.imm, 3) });
    let [lane, _] = insert::<u32>(&Inputs { b: extend(value), imm: x.imm >> 4, ..*x });
    extend(host!(pandn)(spread::<i32>(x.imm.into()), lane))
}
