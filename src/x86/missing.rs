//! Instructions of extensions that the CPU model lacks, and how to build a program without them.

use std::fmt;

use iced_x86::{
    CpuidFeature as F, Decoder, DecoderOptions, Formatter, Instruction, IntelFormatter,
};

use super::cpuid::CpuModel;
use super::features::OPTIONAL;

/// Prefixes whose latest instructions the decoder does not know.
const EVEX: u8 = 0x62;
const REX2: u8 = 0xD5;
/// The opcode map in which EVEX extends the integer instructions.
const APX_MAP: u8 = 4;

/// Names, and gcc's options without their `-m`, of extensions that no guest is offered.
const LEFT_OUT: &[(&[F], &str, &str)] = &[
    (&[F::AMX_TILE, F::AMX_INT8, F::AMX_BF16, F::AMX_FP16, F::AMX_COMPLEX], "AMX", "amx-tile"),
    (&[F::RTM, F::HLE_or_RTM], "RTM", "rtm"),
    (&[F::KL, F::AESKLE, F::WIDE_KL], "Key Locker", "kl"),
    (&[F::D3NOW, F::D3NOWEXT], "3DNow!", "3dnow"),
    (&[F::CET_SS], "shadow stacks", "shstk"),
    (&[F::ENQCMD], "ENQCMD", "enqcmd"),
    (&[F::FMA4], "FMA4", "fma4"),
    (&[F::LWP], "LWP", "lwp"),
    (&[F::MONITORX], "MONITORX", "mwaitx"),
    (&[F::PKU], "protection keys", "pku"),
    (&[F::PTWRITE], "PTWRITE", "ptwrite"),
    (&[F::RAO_INT], "RAO-INT", "raoint"),
    (&[F::TBM], "TBM", "tbm"),
    (&[F::TSXLDTRK], "TSXLDTRK", "tsxldtrk"),
    (&[F::UINTR], "user interrupts", "uintr"),
    (&[F::WAITPKG], "WAITPKG", "waitpkg"),
    (&[F::XOP], "XOP", "xop"),
];

#[derive(Clone, Copy, Debug)]
enum Extension {
    Avx512,
    Apx,
    Other(F),
}

/// An instruction that raised #UD because the model lacks its extension.
#[derive(Clone, Copy, Debug)]
pub struct Missing {
    instruction: Instruction,
    extension: Extension,
    /// The rIP that the kernel was given, which for an instruction in a region is the checkpoint.
    pub reported_rip: u64,
}

impl Missing {
    /// `None` if the bytes at `rip` are undefined on every CPU, or for another reason.
    pub fn find(model: &CpuModel, code_bits: u8, bytes: &[u8], rip: u64) -> Option<Self> {
        let instruction =
            Decoder::with_ip(code_bits.into(), bytes, rip, DecoderOptions::AMD).decode();
        let extension = match bytes {
            _ if !instruction.is_invalid() => {
                let lacks = |&&feature: &&F| !model.offers(feature);
                let feature = *instruction.cpuid_features().iter().find(lacks)?;
                let is_avx_512 = format!("{feature:?}").starts_with("AVX512");
                if is_avx_512 { Extension::Avx512 } else { Extension::Other(feature) }
            }
            _ if code_bits != 64 => return None,
            [REX2, ..] => Extension::Apx,
            [EVEX, payload, ..] if payload & 7 == APX_MAP || payload & 8 != 0 => Extension::Apx,
            [EVEX, ..] => Extension::Avx512,
            _ => return None,
        };
        Some(Self { instruction, extension, reported_rip: rip })
    }

    pub fn rip(&self) -> u64 {
        self.instruction.ip()
    }
}

impl fmt::Display for Missing {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        if self.instruction.is_invalid() {
            write!(f, "the instruction")?;
        } else {
            let (mut formatter, mut text) = (IntelFormatter::new(), String::new());
            formatter.options_mut().set_space_after_operand_separator(true);
            formatter.format(&self.instruction, &mut text);
            write!(f, "`{text}`")?;
        }
        let (name, option, in_v3) = match self.extension {
            Extension::Avx512 => ("AVX-512".into(), Some("avx512f"), false),
            Extension::Apx => ("APX".into(), Some("apxf"), false),
            Extension::Other(feature) => {
                let name = format!("{feature:?}").replace('_', "-");
                let optional = OPTIONAL.iter().find(|other| other.instructions == Some(feature));
                match (optional, LEFT_OUT.iter().find(|(all, ..)| all.contains(&feature))) {
                    (Some(optional), _) => (name, Some(optional.name), optional.in_v3),
                    (_, Some(&(_, name, option))) => (name.into(), Some(option), false),
                    _ => (name, None, false),
                }
            }
        };
        write!(f, " at {:#x} needs {name}, which the guest's CPU lacks", self.rip())?;
        let Some(option) = option else { return Ok(()) };
        let level = if in_v3 { "x86-64" } else { "x86-64-v3" };
        write!(f, "; build it with -mno-{option}, or with -march={level} in place of -march=native")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn explain(model: &CpuModel, bytes: &[u8]) -> Option<String> {
        Missing::find(model, 64, bytes, 0x1000).map(|missing| missing.to_string())
    }

    #[test]
    fn each_extension_is_named_with_its_option() {
        let model = CpuModel::with(1, None, |feature| !["vaes", "bmi2"].contains(&feature.name));
        let cases: [(&[u8], &str, &str); 8] = [
            (
                &[0x62, 0xF1, 0x75, 0x48, 0xFE, 0xC2],
                "`vpaddd zmm0, zmm1, zmm2` at 0x1000",
                "AVX-512",
            ),
            (
                &[0xC5, 0xF8, 0x92, 0xC8],
                "`kmovw k1, eax`",
                "-mno-avx512f, or with -march=x86-64-v3",
            ),
            (&[0xC4, 0xE2, 0x78, 0x49, 0xC0], "`tilerelease`", "-mno-amx-tile"),
            (&[0x0F, 0x01, 0xD5], "`xend`", "-mno-rtm"),
            (&[0xD5, 0x10, 0x01, 0xC0], "the instruction at 0x1000 needs APX", "-mno-apxf"),
            (&[0x62, 0xF4, 0x7C, 0x18, 0x01, 0xC8], "needs APX", "-mno-apxf"),
            (&[0xC4, 0xE2, 0x75, 0xDC, 0xC2], "needs VAES", "-mno-vaes"),
            (&[0xC4, 0xE2, 0x73, 0xF5, 0xC2], "`pdep eax", "-mno-bmi2, or with -march=x86-64 "),
        ];
        for (bytes, instruction, advice) in cases {
            let text = explain(&model, bytes).unwrap();
            assert!(text.contains(instruction) && text.contains(advice), "{text}");
        }
    }

    #[test]
    fn what_no_cpu_has_and_what_the_model_has_are_not_missing() {
        let model = CpuModel::for_host(1, None);
        // UD2, an opcode without a meaning, LOCK MOV and NOP
        for bytes in [&[0x0F, 0x0B][..], &[0x0F, 0x04], &[0xF0, 0x8B, 0x00], &[0x90]] {
            assert_eq!(explain(&model, bytes), None, "{bytes:x?}");
        }
    }
}
