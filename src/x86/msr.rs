//! The model-specific registers that belong to the CPU. Those of the APIC and the clock are
//! the platform's.

use serde::{Deserialize, Serialize};

use super::Linear;
use super::bits::{cr0, efer};
use super::cpuid::CpuModel;
use super::memory_type::{self, Mtrrs};
use super::segment::Sreg;
use super::state::SystemState;

const TSC: u32 = 0x10;
const PATCH_LEVEL: u32 = 0x8B;
const MTRR_CAP: u32 = 0xFE;
const SYSENTER_CS: u32 = 0x174;
const SYSENTER_ESP: u32 = 0x175;
const SYSENTER_EIP: u32 = 0x176;
const MCG_CAP: u32 = 0x179;
const MCG_STATUS: u32 = 0x17A;
const DEBUG_CTL: u32 = 0x1D9;
const PAT: u32 = 0x277;
pub const TSC_DEADLINE: u32 = 0x6E0;
/// The MTRRs and the PAT.
pub const MEMORY_TYPES: std::ops::RangeInclusive<u32> = 0x200..=0x2FF;
pub const EFER: u32 = 0xC000_0080;
const STAR: u32 = 0xC000_0081;
pub const LSTAR: u32 = 0xC000_0082;
pub const CSTAR: u32 = 0xC000_0083;
const SFMASK: u32 = 0xC000_0084;
pub const FS_BASE: u32 = 0xC000_0100;
pub const GS_BASE: u32 = 0xC000_0101;
const KERNEL_GS_BASE: u32 = 0xC000_0102;
pub const TSC_AUX: u32 = 0xC000_0103;
const PERF_FIRST: u32 = 0xC001_0000;
const PERF_LAST: u32 = 0xC001_0007;
const SYS_CFG: u32 = 0xC001_0010;
const HWCR: u32 = 0xC001_0015;
const NB_CFG: u32 = 0xC001_001F;
const DE_CFG: u32 = 0xC001_1029;
const ASF_CFG: u32 = 0xC001_1A50;
const ASF_EXCEPTION_IP: u32 = 0xC001_1A51;

/// The MSRs that instructions other than RDMSR use, apart from EFER and the segment bases.
pub const USED_BY_HARDWARE: [u32; 10] = [
    SYSENTER_CS,
    SYSENTER_ESP,
    SYSENTER_EIP,
    PAT,
    STAR,
    LSTAR,
    CSTAR,
    SFMASK,
    KERNEL_GS_BASE,
    TSC_AUX,
];

/// DebugCtl: #DB traps abort a region instead of waiting for its end (specification 4.3).
pub const DEBUG_ABORT: u64 = 1 << 16;
/// DebugCtl: LBR and BTF, which are stored and have no effect, as under KVM.
const DEBUG_BRANCHES: u64 = 3;
/// HWCR: the TSC counts at the P0 rate.
const TSC_FREQ_SEL: u64 = 1 << 24;
/// DE_CFG: LFENCE serialises dispatch.
const LFENCE_SERIALISES: u64 = 1 << 1;

/// The MSRs that are not a view of other state.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Msrs {
    pub star: u64,
    pub lstar: u64,
    pub cstar: u64,
    pub sfmask: u64,
    pub kernel_gs_base: u64,
    pub sysenter_cs: u64,
    pub sysenter_esp: u64,
    pub sysenter_eip: u64,
    pub tsc_aux: u64,
    /// What writes to the TSC have added to the machine's clock.
    pub tsc_offset: u64,
    pub pat: u64,
    pub mtrrs: Mtrrs,
    pub debug_ctl: u64,
    /// ASF_CFG\[ASFFault\] (specification 4.1).
    pub asf_fault: bool,
    pub asf_exception_ip: u64,
}

impl Default for Msrs {
    fn default() -> Self {
        Self {
            star: 0,
            lstar: 0,
            cstar: 0,
            sfmask: 0,
            kernel_gs_base: 0,
            sysenter_cs: 0,
            sysenter_esp: 0,
            sysenter_eip: 0,
            tsc_aux: 0,
            tsc_offset: 0,
            pat: memory_type::DEFAULT_PAT,
            mtrrs: Mtrrs::default(),
            debug_ctl: 0,
            asf_fault: false,
            asf_exception_ip: 0,
        }
    }
}

/// RDMSR, with the machine's clock at `tsc`. `None` if the CPU has no such register.
pub fn read(sys: &SystemState, model: &CpuModel, tsc: u64, index: u32) -> Option<u64> {
    let msrs = &sys.msrs;
    Some(match index {
        TSC => tsc.wrapping_add(msrs.tsc_offset),
        MTRR_CAP => memory_type::CAPABILITIES,
        SYSENTER_CS => msrs.sysenter_cs,
        SYSENTER_ESP => msrs.sysenter_esp,
        SYSENTER_EIP => msrs.sysenter_eip,
        DEBUG_CTL => msrs.debug_ctl,
        PAT => msrs.pat,
        EFER => sys.efer,
        STAR => msrs.star,
        LSTAR => msrs.lstar,
        CSTAR => msrs.cstar,
        SFMASK => msrs.sfmask,
        FS_BASE => sys[Sreg::Fs].base,
        GS_BASE => sys[Sreg::Gs].base,
        KERNEL_GS_BASE => msrs.kernel_gs_base,
        TSC_AUX => msrs.tsc_aux,
        HWCR => TSC_FREQ_SEL,
        DE_CFG => LFENCE_SERIALISES,
        PATCH_LEVEL | SYS_CFG | NB_CFG | PERF_FIRST..=PERF_LAST => 0,
        // The machine-check architecture, with no banks and so never an error.
        MCG_CAP | MCG_STATUS => 0,
        ASF_CFG if model.has_asf() => msrs.asf_fault.into(),
        ASF_EXCEPTION_IP if model.has_asf() => msrs.asf_exception_ip,
        _ => return msrs.mtrrs.read(index),
    })
}

/// WRMSR, with the machine's clock at `tsc`. Returns whether the CPU accepts it.
pub fn write(sys: &mut SystemState, model: &CpuModel, tsc: u64, index: u32, value: u64) -> bool {
    let address = Linear(value).is_canonical().then_some(value);
    let low_half = Some(value & 0xFFFF_FFFF);
    let only = |bits: u64| (value & !bits == 0).then_some(value);
    let (register, accepted) = match index {
        TSC => (&mut sys.msrs.tsc_offset, Some(value.wrapping_sub(tsc))),
        SYSENTER_CS => (&mut sys.msrs.sysenter_cs, low_half),
        SYSENTER_ESP => (&mut sys.msrs.sysenter_esp, address),
        SYSENTER_EIP => (&mut sys.msrs.sysenter_eip, address),
        DEBUG_CTL => (
            &mut sys.msrs.debug_ctl,
            only(DEBUG_BRANCHES | if model.has_asf() { DEBUG_ABORT } else { 0 }),
        ),
        PAT => (&mut sys.msrs.pat, memory_type::is_valid_pat(value).then_some(value)),
        EFER => {
            let switches_while_paging =
                sys.cr0 & cr0::PG != 0 && (sys.efer ^ value) & efer::LME != 0;
            let active = sys.efer & efer::LMA;
            let valid = only(efer::SCE | efer::LME | efer::LMA | efer::NXE)
                .filter(|_| !switches_while_paging);
            (&mut sys.efer, valid.map(|value| value & !efer::LMA | active))
        }
        STAR => (&mut sys.msrs.star, Some(value)),
        LSTAR => (&mut sys.msrs.lstar, address),
        CSTAR => (&mut sys.msrs.cstar, address),
        SFMASK => (&mut sys.msrs.sfmask, low_half),
        FS_BASE => (&mut sys[Sreg::Fs].base, address),
        GS_BASE => (&mut sys[Sreg::Gs].base, address),
        KERNEL_GS_BASE => (&mut sys.msrs.kernel_gs_base, address),
        TSC_AUX => (&mut sys.msrs.tsc_aux, low_half),
        MCG_STATUS => return value == 0,
        // These tune or observe hardware that is not there.
        HWCR | DE_CFG | PATCH_LEVEL | SYS_CFG | NB_CFG | PERF_FIRST..=PERF_LAST => return true,
        ASF_CFG if model.has_asf() && value <= 1 => {
            sys.msrs.asf_fault = value == 1;
            return true;
        }
        _ => return sys.msrs.mtrrs.write(index, value, model.physical_mask()),
    };
    accepted.map(|value| *register = value).is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn asf_registers_refuse_reserved_bits_and_writes() {
        let (mut sys, model) = (SystemState::default(), CpuModel::for_host(1, Some(4)));
        assert_eq!(read(&sys, &model, 0, 0xC001_1A50), Some(0));
        assert!(write(&mut sys, &model, 0, 0xC001_1A50, 1));
        assert!(!write(&mut sys, &model, 0, 0xC001_1A50, 2));
        assert_eq!(read(&sys, &model, 0, 0xC001_1A50), Some(1));
        assert!(!write(&mut sys, &model, 0, 0xC001_1A51, 0));
    }

    #[test]
    fn a_cpu_without_asf_lacks_them() {
        let (mut sys, model) = (SystemState::default(), CpuModel::for_host(1, None));
        assert_eq!(read(&sys, &model, 0, 0xC001_1A50), None);
        assert_eq!(read(&sys, &model, 0, 0xC001_1A51), None);
        assert!(!write(&mut sys, &model, 0, 0x1D9, 1 << 16));
    }

    #[test]
    fn the_tsc_counts_on_from_a_written_value() {
        let (mut sys, model) = (SystemState::default(), CpuModel::for_host(1, None));
        assert!(write(&mut sys, &model, 1000, 0x10, 5));
        assert_eq!(read(&sys, &model, 1100, 0x10), Some(105));
    }
}
