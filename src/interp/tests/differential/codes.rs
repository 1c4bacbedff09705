//! Which instructions are compared, and which are not.

use std::arch::x86_64::__cpuid;
use std::sync::LazyLock;

use iced_x86::{Code, CpuidFeature as F, DecoderOptions, EncodingKind, Mnemonic as M};

use crate::interp::tests::VECTOR_SETS;
use crate::x86::cpuid::CpuModel;

/// The model is an AMD CPU. Where the vendors differ, only an AMD host can be its judge.
pub static HOST_IS_AMD: LazyLock<bool> = LazyLock::new(|| __cpuid(0).ebx.to_le_bytes() == *b"Auth");

/// Why an instruction that the model offers to ring 3 is not compared, if it is not.
fn reason_to_leave_out(code: Code) -> Option<&'static str> {
    Some(match (code.mnemonic(), code) {
        (M::Cpuid | M::Xgetbv, _) => "it describes the CPU, and the host is not the model",
        (M::Rdtsc | M::Rdtscp | M::Rdpid | M::Rdpmc | M::Rdrand | M::Rdseed, _) => {
            "its result differs from run to run"
        }
        (M::Syscall | M::Sysenter, _) => "it would call the host's kernel",
        (M::Sgdt | M::Sidt | M::Sldt | M::Str | M::Smsw, _) => "it shows the host kernel's state",
        (M::Cli | M::Sti, _) => "it needs I/O privilege",
        _ if code.op_code().is_input_output() => "it needs I/O privilege",
        (M::Xsavec | M::Xsavec64 | M::Xsaveopt | M::Xsaveopt64, _) => {
            "each CPU decides which components it leaves out"
        }
        (_, Code::Bswap_r16) => "its result is undefined",
        _ if code_sizes(code).is_empty() => "it is AMD's alone, and the host is not AMD's",
        _ => return None,
    })
}

/// Every offered instruction is in exactly one group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Group {
    Integer,
    /// Far transfers, and whatever else takes a selector.
    Segments,
    X87,
    /// FXSAVE, XSAVE and their opposites.
    SavedState,
    /// MMX and SSE.
    LegacyVector,
    Avx,
}

impl Group {
    pub fn of(code: Code) -> Self {
        let needs = |features: &[F]| code.cpuid_features().iter().any(|f| features.contains(f));
        match code.mnemonic() {
            M::Lfence | M::Sfence | M::Mfence | M::Movnti => Self::Integer,
            M::Prefetchnta | M::Prefetcht0 | M::Prefetcht1 | M::Prefetcht2 => Self::Integer,
            M::Wait => Self::X87,
            _ if needs(&[F::FPU, F::FPU287, F::FPU387]) => Self::X87,
            _ if needs(&[F::FXSR, F::XSAVE]) => Self::SavedState,
            _ if needs(VECTOR_SETS) && code.encoding() == EncodingKind::VEX => Self::Avx,
            _ if needs(VECTOR_SETS) => Self::LegacyVector,
            _ if involves_segments(code) => Self::Segments,
            _ => Self::Integer,
        }
    }

    /// Its instructions that the model offers to ring 3, but for those that are left out.
    pub fn codes(self) -> Vec<Code> {
        let model = CpuModel::for_host(1, None);
        let is_offered = |code: Code| {
            let info = code.op_code();
            info.is_instruction()
                && info.cpl3()
                && matches!(info.encoding(), EncodingKind::Legacy | EncodingKind::VEX)
                && info.decoder_option() == DecoderOptions::NONE
                && (info.amd_decoder32() || info.amd_decoder64())
                && code.cpuid_features().iter().all(|&feature| model.offers(feature))
        };
        Code::values()
            .filter(|&code| is_offered(code) && Self::of(code) == self)
            .filter(|&code| reason_to_leave_out(code).is_none())
            .collect()
    }
}

fn involves_segments(code: Code) -> bool {
    use iced_x86::OpCodeOperandKind::{cs, ds, es, fs, gs, seg_reg, ss};
    let names_one = |kind| [seg_reg, es, cs, ss, ds, fs, gs].contains(kind);
    code.op_code().op_kinds().iter().any(names_one)
        || is_far(code)
        || matches!(
            code.mnemonic(),
            M::Lds | M::Les | M::Lfs | M::Lgs | M::Lss | M::Lar | M::Lsl | M::Verr | M::Verw
        )
}

pub fn is_far(code: Code) -> bool {
    code.is_jmp_far()
        || code.is_call_far()
        || code.is_jmp_far_indirect()
        || code.is_call_far_indirect()
        || matches!(code.mnemonic(), M::Retf | M::Iret | M::Iretd | M::Iretq)
}

/// These are no-ops for Intel, and undefined for AMD.
pub fn is_prefetch_of_register(code: Code) -> bool {
    code.mnemonic() == M::Reservednop && code.op_code().op_code() == 0x0D
}

/// The sizes of code in which the host and the model both have the instruction.
pub fn code_sizes(code: Code) -> Vec<u32> {
    let info = code.op_code();
    [
        (16, info.mode16() && info.amd_decoder16(), info.intel_decoder16()),
        (32, info.mode32() && info.amd_decoder32(), info.intel_decoder32()),
        (64, info.mode64() && info.amd_decoder64(), info.intel_decoder64()),
    ]
    .into_iter()
    .filter_map(|(bits, amd, intel)| {
        (amd && (*HOST_IS_AMD || intel && !is_prefetch_of_register(code))).then_some(bits)
    })
    .collect()
}
