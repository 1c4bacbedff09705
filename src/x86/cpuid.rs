//! The CPU model: ASF, and those of the [`features`](super::features) that the host has.
//!
//! Both engines answer CPUID from here, and the interpreter refuses any instruction whose
//! feature is not offered.

use std::arch::x86_64::{__cpuid_count, CpuidResult};

use iced_x86::CpuidFeature as F;

use super::bits::{cr4, xcr0};
use super::features::{BASELINE, OPTIONAL, Optional, Word};
use super::limits::Limits;
use super::state::SystemState;

/// The leaf that reports ASF (specification 3.1).
pub const ASF_LEAF: u32 = 0x8000_00A5;
/// Bytes of an XSAVE area without and with the AVX component.
pub const XSAVE_SIZES: [u32; 2] = [576, 832];

const LAST_BASIC_LEAF: u32 = 0xD;
const HYPERVISOR_LEAF: u32 = 0x4000_0000;
/// Family 17h, model 0: AMD's first with all of x86-64-v3, and the only one that Linux does not
/// expect to have collaborative frequency scaling.
const SIGNATURE: u32 = 0x0080_0F00;
/// In EBX of leaf 8000_0008h and EAX of leaf 8000_0021h: BTC_NO and SRSO_NO. Without them Linux
/// asks for microcode and routes every return through a thunk.
const RETURNS_ARE_SAFE: u32 = 1 << 29;
const BRAND: &[u8] = b"asfvm x86-64-v3 processor with ASF";

/// FPU, DE, PSE, TSC, MSR, PAE, MCE, CX8, APIC, MTRR, PGE, MCA, CMOV, PAT, PSE36, MMX and FXSR: the
/// bits that EDX of leaves 1 and 8000_0001h share.
const SHARED_EDX: u32 = 0x0183_F3FD;
/// SEP, CLFSH, SSE, SSE2 and HTT.
const BASIC_EDX: u32 = SHARED_EDX | 1 << 11 | 1 << 19 | 1 << 25 | 1 << 26 | 1 << 28;
/// x2APIC, and "a hypervisor is present".
const PLATFORM_ECX: u32 = 1 << 21 | 1 << 31;
/// SYSCALL, NX and long mode.
const EXTENDED_EDX: u32 = SHARED_EDX | 1 << 11 | 1 << 20 | 1 << 29;
/// CmpLegacy and 3DNowPrefetch.
const EXTENDED_ECX: u32 = 1 << 1 | 1 << 8;
/// kvmclock, that it is stable, and that port I/O needs no delay.
const PARAVIRTUAL_EAX: u32 = 1 << 1 | 1 << 3 | 1 << 24;

/// The one kind of CPU that a machine has.
#[derive(Clone, Debug)]
pub struct CpuModel {
    words: [u32; Word::COUNT],
    instructions: Vec<bool>,
    physical_bits: u32,
    cpus: u32,
    asf_capacity: Option<u16>,
    /// Whether user code may run with the host's XCR0.
    host_xsave: bool,
    pub limits: Limits,
}

fn host_leaf(leaf: u32, subleaf: u32) -> CpuidResult {
    if leaf <= __cpuid_count(leaf & 0x8000_0000, 0).eax {
        __cpuid_count(leaf, subleaf)
    } else {
        CpuidResult { eax: 0, ebx: 0, ecx: 0, edx: 0 }
    }
}

impl CpuModel {
    /// The model that this host can run. `asf_capacity` is `None` for a CPU without ASF.
    pub fn for_host(cpus: usize, asf_capacity: Option<u16>) -> Self {
        // The host's kernel may have left the AVX state disabled.
        let avx = is_x86_feature_detected!("avx");
        Self::select(cpus, asf_capacity, |feature| {
            let (leaf, subleaf, register) = feature.word.place();
            let CpuidResult { eax, ebx, ecx, edx } = host_leaf(leaf, subleaf);
            let has_state = avx || !matches!(feature.instructions, Some(F::XSAVE | F::AVX));
            [eax, ebx, ecx, edx][register] >> feature.bit & 1 != 0 && has_state
        })
    }

    /// A model that the host may not be able to run: the interpreter leaves many instructions to
    /// the host, so a test must choose those that it executes.
    #[cfg(test)]
    pub fn with(
        cpus: usize,
        asf_capacity: Option<u16>,
        wanted: impl Fn(&Optional) -> bool,
    ) -> Self {
        Self::select(cpus, asf_capacity, wanted)
    }

    /// The model with the features that are `wanted` and have what they need.
    fn select(cpus: usize, asf_capacity: Option<u16>, wanted: impl Fn(&Optional) -> bool) -> Self {
        let mut model = Self {
            words: [0; _],
            instructions: vec![false; F::values().len()],
            physical_bits: (host_leaf(0x8000_0008, 0).eax & 0xFF).clamp(36, 40),
            cpus: cpus as u32,
            asf_capacity,
            host_xsave: false,
            limits: Limits::default(),
        };
        for feature in BASELINE {
            model.instructions[feature as usize] = true;
        }
        for feature in OPTIONAL {
            if wanted(feature) && feature.needs.iter().all(|&needed| model.offers(needed)) {
                model.words[feature.word as usize] |= 1 << feature.bit;
                if let Some(instructions) = feature.instructions {
                    model.instructions[instructions as usize] = true;
                }
            }
        }
        // Without RDPID, Linux's vDSO finds the CPU's number by LSL, which under PVM reads the
        // host's GDT. KVM emulates RDPID where the host lacks it.
        model.instructions[F::RDPID as usize] = model.offers(F::RDTSCP);
        model
    }

    /// Under PVM, XSAVE in user code stores the host's components too. So user code is told the
    /// host's sizes, and may restore an area that names those components.
    pub fn allow_for_host_xsave(&mut self) {
        self.host_xsave = self.offers(F::XSAVE);
    }

    pub fn has_host_xsave(&self, sys: &SystemState) -> bool {
        self.host_xsave && sys.cpl == 3
    }

    /// The features of x86-64-v3 that this model lacks.
    pub fn missing_features(&self) -> Vec<&'static str> {
        let missing = |feature: &&Optional| {
            feature.in_v3 && self.words[feature.word as usize] >> feature.bit & 1 == 0
        };
        OPTIONAL.iter().filter(missing).map(|feature| feature.name).collect()
    }

    pub fn offers(&self, feature: F) -> bool {
        self.instructions[feature as usize]
    }

    pub fn has_asf(&self) -> bool {
        self.asf_capacity.is_some()
    }

    /// The bits that a physical address may have.
    pub fn physical_mask(&self) -> u64 {
        (1 << self.physical_bits) - 1
    }

    /// The bits that CR4 may have.
    pub fn cr4_mask(&self) -> u64 {
        let optional = |feature, bit| if self.offers(feature) { bit } else { 0 };
        cr4::TSD
            | cr4::DE
            | cr4::PSE
            | cr4::PAE
            | cr4::MCE
            | cr4::PGE
            | cr4::PCE
            | cr4::OSFXSR
            | cr4::OSXMMEXCPT
            | optional(F::FSGSBASE, cr4::FSGSBASE)
            | optional(F::XSAVE, cr4::OSXSAVE)
    }

    /// Every leaf that is not all zeros, with its subleaf where that matters.
    pub fn leaves() -> impl Iterator<Item = (u32, Option<u32>)> {
        let plain = [0, 1, 6, HYPERVISOR_LEAF, HYPERVISOR_LEAF + 1, 0x8000_0021, ASF_LEAF]
            .into_iter()
            .chain(0x8000_0000..=0x8000_0008);
        let indexed = [(7, 0), (7, 1), (0xB, 0), (0xB, 1), (0xB, 2), (0xD, 0), (0xD, 1), (0xD, 2)];
        plain.map(|leaf| (leaf, None)).chain(indexed.map(|(leaf, subleaf)| (leaf, Some(subleaf))))
    }

    /// All that a guest can learn of the model.
    pub fn fingerprint(&self) -> Vec<[u32; 4]> {
        let reset = SystemState::default();
        Self::leaves()
            .map(|(leaf, subleaf)| self.cpuid(0, &reset, leaf, subleaf.unwrap_or(0)))
            .collect()
    }

    /// EAX, EBX, ECX and EDX of CPUID on vCPU `cpu`.
    pub fn cpuid(&self, cpu: usize, sys: &SystemState, leaf: u32, subleaf: u32) -> [u32; 4] {
        let id = cpu as u32;
        let word = |word: Word| self.words[word as usize];
        let text = |bytes: &[u8], index: u32| {
            u32::from_le_bytes(std::array::from_fn(|i| {
                bytes.get(4 * index as usize + i).copied().unwrap_or(0)
            }))
        };
        let vendor = |last| {
            [last, text(b"AuthenticAMD", 0), text(b"AuthenticAMD", 2), text(b"AuthenticAMD", 1)]
        };
        let core_bits = self.cpus.next_power_of_two().ilog2();
        let [legacy_size, avx_size] = XSAVE_SIZES;
        let enabled_size = if sys.xcr0 & xcr0::AVX == 0 { legacy_size } else { avx_size };
        match (leaf, subleaf) {
            (0, _) => vendor(LAST_BASIC_LEAF),
            (1, _) => {
                let osxsave = u32::from(sys.cr4 & cr4::OSXSAVE != 0) << 27;
                let platform = PLATFORM_ECX | u32::from(!self.limits.no_tsc_deadline) << 24;
                // Bits 15:8 are the size of a line in quadwords (specification 3.2).
                let ebx = id << 24 | self.cpus << 16 | 8 << 8;
                [SIGNATURE, ebx, word(Word::BasicEcx) | platform | osxsave, BASIC_EDX]
            }
            // The APIC timer runs in every power state.
            (6, _) => [1 << 2, 0, 0, 0],
            (7, 0) => {
                let rdpid = u32::from(self.offers(F::RDPID)) << 22;
                let ecx = word(Word::StructuredEcx) | rdpid;
                [1, word(Word::StructuredEbx), ecx, word(Word::StructuredEdx)]
            }
            (7, 1) => [word(Word::SubleafEax), 0, 0, word(Word::SubleafEdx)],
            // One package of single-threaded cores.
            (0xB, 0) => [0, 1, 1 << 8, id],
            (0xB, 1) => [core_bits, self.cpus, 2 << 8 | 1, id],
            (0xB, level) => [0, 0, level & 0xFF, id],
            (0xD, _) if self.has_host_xsave(sys) => {
                let CpuidResult { eax, ebx, ecx, edx } = host_leaf(leaf, subleaf);
                match subleaf {
                    0 => [(xcr0::X87 | xcr0::SSE | xcr0::AVX) as u32, ebx, ecx, 0],
                    1 => [word(Word::XsaveEax), ebx, 0, 0],
                    _ => [eax, ebx, ecx, edx],
                }
            }
            (0xD, 0) if self.offers(F::XSAVE) => {
                [(xcr0::X87 | xcr0::SSE | xcr0::AVX) as u32, enabled_size, avx_size, 0]
            }
            (0xD, 1) if self.offers(F::XSAVE) => [word(Word::XsaveEax), enabled_size, 0, 0],
            (0xD, 2) if self.offers(F::XSAVE) => [avx_size - legacy_size, legacy_size, 0, 0],
            // Guests look for this name before they use kvmclock, which tells them the TSC's rate.
            (HYPERVISOR_LEAF, _) => {
                [leaf + 1, text(b"KVMKVMKVM", 0), text(b"KVMKVMKVM", 1), text(b"KVMKVMKVM", 2)]
            }
            (0x4000_0001, _) => [PARAVIRTUAL_EAX, 0, 0, 0],
            (0x8000_0000, _) => vendor(ASF_LEAF),
            (0x8000_0001, _) => [
                SIGNATURE,
                0,
                word(Word::ExtendedEcx) | EXTENDED_ECX,
                word(Word::ExtendedEdx) | EXTENDED_EDX,
            ],
            (0x8000_0002..=0x8000_0004, _) => {
                [0, 1, 2, 3].map(|i| text(BRAND, (leaf - 0x8000_0002) * 4 + i))
            }
            // Level-1 TLBs, and 32 KiB 8-way caches of 64-byte lines.
            (0x8000_0005, _) => [0xFF40_FF40, 0xFF40_FF40, 0x2008_0140, 0x2008_0140],
            // Level-2 TLBs, a 512 KiB L2 and a 16 MiB L3.
            (0x8000_0006, _) => [0x6400_6400, 0x6400_6400, 0x0200_6140, 0x0080_8140],
            // The TSC is invariant.
            (0x8000_0007, _) => [0, 0, 0, 1 << 8],
            (0x8000_0008, _) => [
                48 << 8 | self.physical_bits,
                word(Word::CapacityEbx) | RETURNS_ARE_SAFE,
                core_bits << 12 | (self.cpus - 1),
                0,
            ],
            (0x8000_0021, _) => [RETURNS_ARE_SAFE, 0, 0, 0],
            (ASF_LEAF, _) => [0, self.asf_capacity.unwrap_or(0).into(), 0, self.has_asf().into()],
            _ => [0; 4],
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn leaf(capacity: Option<u16>, leaf: u32) -> [u32; 4] {
        CpuModel::for_host(4, capacity).cpuid(3, &SystemState::default(), leaf, 0)
    }

    #[test]
    fn asf_leaf_is_in_range_and_gives_the_capacity() {
        assert_eq!(leaf(Some(256), 0x8000_0000)[0], 0x8000_00A5);
        assert_eq!(leaf(Some(256), 0x8000_00A5), [0, 256, 0, 1]);
        assert_eq!(leaf(None, 0x8000_00A5), [0; 4]);
    }

    #[test]
    fn leaf_one_gives_apic_id_core_count_and_line_size() {
        assert_eq!(leaf(None, 1)[1], 0x0304_0800);
    }

    /// A snapshot is resumed only by a model with the same fingerprint.
    #[test]
    fn each_feature_shows_in_its_own_bit_of_the_fingerprint() {
        let all = CpuModel::with(1, None, |_| true);
        for feature in OPTIONAL {
            let others = CpuModel::with(1, None, |other| other.name != feature.name);
            assert_ne!(all.fingerprint(), others.fingerprint(), "{}", feature.name);
            let (leaf, subleaf, register) = feature.word.place();
            let bits = [&all, &others].map(|model| {
                model.cpuid(0, &SystemState::default(), leaf, subleaf)[register] >> feature.bit & 1
            });
            assert_eq!(bits, [1, 0], "{}", feature.name);
        }
    }

    #[test]
    fn the_model_has_the_extensions_that_the_standard_library_finds() {
        let model = CpuModel::for_host(1, None);
        macro_rules! check {
            ($($feature:ident $name:tt)*) => {
                $(assert_eq!(model.offers(F::$feature), is_x86_feature_detected!($name), $name);)*
            };
        }
        check! {
            AES "aes" PCLMULQDQ "pclmulqdq" SHA "sha" ADX "adx" RDSEED "rdseed" SSE4A "sse4a"
            GFNI "gfni" VAES "vaes" VPCLMULQDQ "vpclmulqdq" XSAVEOPT "xsaveopt" AVX_VNNI "avxvnni"
            AVX_VNNI_INT8 "avxvnniint8" AVX_VNNI_INT16 "avxvnniint16" AVX_IFMA "avxifma"
            AVX_NE_CONVERT "avxneconvert" SHA512 "sha512" SM3 "sm3" SM4 "sm4"
        }
    }

    #[test]
    fn every_leaf_with_content_is_listed() {
        let listed: Vec<u32> = CpuModel::leaves().map(|(leaf, _)| leaf).collect();
        for number in [0, 0x4000_0000, 0x8000_0000].into_iter().flat_map(|base| base..base + 0x100)
        {
            assert!(leaf(Some(4), number) == [0; 4] || listed.contains(&number), "{number:#x}");
        }
    }
}
