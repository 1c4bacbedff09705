//! Decoding, with iced-x86. It knows no ASF, so those instructions are found among its rejects.

use iced_x86::{Code, Decoder, DecoderError, DecoderOptions, Instruction, OpKind};

use crate::x86::cpuid::CpuModel;

pub const MAX_LEN: usize = 15;

const LOCK: u8 = 0xF0;
/// VFRCZPS: an XOP instruction of map 9 with the operand form of the ASF ones.
const STAND_IN: u8 = 0x80;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AsfOpcode {
    Speculate,
    SpeculateInverted,
    Abort,
    Commit,
    Release,
    /// LOCK MOVx, LOCK PREFETCH or LOCK PREFETCHW.
    Locked,
}

pub enum Decoded {
    /// An ASF instruction comes with an ordinary one of the same length and operands.
    Valid(Instruction, Option<AsfOpcode>),
    Invalid,
    /// Over 15 bytes.
    TooLong,
    /// The bytes end inside the instruction.
    Truncated,
}

/// Decodes consecutive instructions.
pub struct Reader<'a> {
    decoder: Decoder<'a>,
    bytes: &'a [u8],
    has_asf: bool,
}

impl<'a> Reader<'a> {
    /// Branch targets and rIP-relative addresses come out as if the bytes were at `ip`.
    pub fn new(model: &CpuModel, code_bits: u8, bytes: &'a [u8], ip: u64) -> Self {
        use iced_x86::CpuidFeature::{BMI1, LZCNT};
        // Without their features, TZCNT and LZCNT are BSF and BSR.
        let unless = |feature, option| if model.offers(feature) { 0 } else { option };
        let options = DecoderOptions::AMD
            | DecoderOptions::NO_WBNOINVD
            | unless(BMI1, DecoderOptions::NO_MPFX_0FBC)
            | unless(LZCNT, DecoderOptions::NO_MPFX_0FBD);
        Self {
            decoder: Decoder::with_ip(code_bits.into(), bytes, ip, options),
            bytes,
            has_asf: model.has_asf(),
        }
    }

    pub fn next(&mut self) -> Decoded {
        let (start, ip) = (self.decoder.position(), self.decoder.ip());
        let instruction = self.decoder.decode();
        if !instruction.is_invalid() {
            return Decoded::Valid(instruction, None);
        }
        let rest = &self.bytes[start..];
        let rest = &rest[..rest.len().min(MAX_LEN)];
        match self.has_asf.then(|| decode_asf(self.decoder.bitness(), rest, ip)).flatten() {
            Some(Decoded::Valid(instruction, opcode)) => {
                self.decoder
                    .set_position(start + instruction.len())
                    .expect("the instruction lies within the bytes");
                self.decoder.set_ip(instruction.next_ip());
                Decoded::Valid(instruction, opcode)
            }
            Some(other) => other,
            None if self.decoder.last_error() == DecoderError::NoMoreBytes
                && rest.len() < MAX_LEN =>
            {
                Decoded::Truncated
            }
            None if instruction.len() == MAX_LEN => Decoded::TooLong,
            None => Decoded::Invalid,
        }
    }
}

fn decode_asf(bitness: u32, bytes: &[u8], ip: u64) -> Option<Decoded> {
    let is_prefix = |&&byte: &&u8| {
        matches!(byte, 0x26 | 0x2E | 0x36 | 0x3E | 0x64..=0x67 | LOCK | 0xF2 | 0xF3)
            || (bitness == 64 && byte & 0xF0 == 0x40)
    };
    let prefixes = bytes.iter().take_while(is_prefix).count();
    let opcode = match bytes[prefixes..] {
        [0x8F, 0xE9, 0x78, 0x0F, 0xC4, ..] => AsfOpcode::SpeculateInverted,
        [0x8F, 0xE9, 0x78, 0x0F, 0xC5, ..] => AsfOpcode::Speculate,
        [0x8F, 0xE9, 0x78, 0x0F, 0xC6, ..] => AsfOpcode::Abort,
        [0x8F, 0xE9, 0x78, 0x0F, 0xC7, ..] => AsfOpcode::Commit,
        [0x8F, map, 0x78, 0x12, modrm @ ..0xC0, ..] if map & 0x9F == 0x89 && modrm & 0x38 == 0 => {
            AsfOpcode::Release
        }
        [0x8F, map, 0x78, 0x0F | 0x12] if map & 0x9F == 0x89 && bytes.len() < MAX_LEN => {
            return Some(Decoded::Truncated);
        }
        _ if bytes[..prefixes].contains(&LOCK) => AsfOpcode::Locked,
        _ => return None,
    };
    let mut copy = bytes.to_vec();
    let mut options = DecoderOptions::AMD;
    if opcode == AsfOpcode::Locked {
        options |= DecoderOptions::NO_INVALID_CHECK;
    } else {
        copy[prefixes + 3] = STAND_IN;
    }
    let mut decoder = Decoder::with_ip(bitness, &copy, ip, options);
    let instruction = decoder.decode();
    match decoder.last_error() {
        DecoderError::None if opcode != AsfOpcode::Locked || takes_asf_lock(&instruction) => {
            Some(Decoded::Valid(instruction, Some(opcode)))
        }
        DecoderError::NoMoreBytes if bytes.len() < MAX_LEN => Some(Decoded::Truncated),
        _ => None,
    }
}

/// The forms of specification 5.2.1 and 5.3.1.
#[rustfmt::skip]
fn takes_asf_lock(instruction: &Instruction) -> bool {
    use Code::*;
    instruction.op_kinds().any(|kind| kind == OpKind::Memory) && matches!(
        instruction.code(),
        Mov_r8_rm8 | Mov_r16_rm16 | Mov_r32_rm32 | Mov_r64_rm64
            | Mov_rm8_r8 | Mov_rm16_r16 | Mov_rm32_r32 | Mov_rm64_r64
            | Mov_AL_moffs8 | Mov_AX_moffs16 | Mov_EAX_moffs32 | Mov_RAX_moffs64
            | Mov_moffs8_AL | Mov_moffs16_AX | Mov_moffs32_EAX | Mov_moffs64_RAX
            | Mov_rm8_imm8 | Mov_rm16_imm16 | Mov_rm32_imm32 | Mov_rm64_imm32
            | Movd_xmm_rm32 | Movq_xmm_rm64 | Movdqa_xmm_xmmm128 | Movdqu_xmm_xmmm128 | Movq_xmm_xmmm64
            | Movd_rm32_xmm | Movq_rm64_xmm | Movdqa_xmmm128_xmm | Movdqu_xmmm128_xmm | Movq_xmmm64_xmm
            | Prefetch_m8 | Prefetchw_m8
    )
}

#[cfg(test)]
mod tests {
    use iced_x86::Register;

    use super::*;

    fn decode(bytes: &[u8]) -> Decoded {
        Reader::new(&CpuModel::for_host(1, Some(4)), 64, bytes, 0).next()
    }

    #[test]
    fn release_takes_extended_base_and_index() {
        let Decoded::Valid(release, Some(AsfOpcode::Release)) =
            decode(&[0x8F, 0x89, 0x78, 0x12, 0x44, 0xC8, 0x10])
        else {
            panic!("not RELEASE");
        };
        assert_eq!(
            (release.memory_base(), release.memory_index(), release.len()),
            (Register::R8, Register::R9, 7)
        );
    }

    #[test]
    fn every_proper_prefix_of_an_asf_instruction_is_truncated() {
        let speculate: &[u8] = &[0x8F, 0xE9, 0x78, 0x0F, 0xC5];
        for whole in [
            speculate,
            &[0x8F, 0xE9, 0x78, 0x12, 0x40, 8],
            &[0xF0, 0x48, 0xC7, 0x40, 8, 1, 0, 0, 0],
        ] {
            assert!(matches!(decode(whole), Decoded::Valid(_, Some(_))));
            for len in 1..whole.len() {
                assert!(
                    matches!(decode(&whole[..len]), Decoded::Truncated),
                    "{:x?}",
                    &whole[..len]
                );
            }
        }
    }

    #[test]
    fn register_and_mmx_forms_of_lock_mov_stay_invalid() {
        for bytes in [&[0xF0, 0x8B, 0xC1][..], &[0xF0, 0x0F, 0x6E, 0x00], &[0xF0, 0x0F, 0x10, 0x00]]
        {
            assert!(matches!(decode(bytes), Decoded::Invalid), "{bytes:x?}");
        }
    }
}
