//! Registers that the host has and the CPU model lacks: those of AVX-512 and APX.
//!
//! Under PVM, user code runs with the host's XCR0, so it can use them, and loses them when it leaves
//! KVM. Only another such instruction could notice that. So a process that has used them stays in the
//! interpreter, where that instruction raises #UD and cannot give a wrong result.

use std::arch::x86_64::{__cpuid_count, CpuidResult};
use std::ops::Range;
use std::sync::LazyLock;

use kvm_bindings::KVM_MAX_CPUID_ENTRIES;
use kvm_ioctls::VcpuFd;

use super::error::{Context, Error};
use crate::x86::xsave::layout;

const XSAVE_LEAF: u32 = 0xD;
/// The mask registers, the upper halves of ZMM0 to ZMM15, ZMM16 to ZMM31, and R16 to R31.
const COMPONENTS: [u32; 4] = [5, 6, 7, 19];

/// The components that the host has, and their bytes in an XSAVE area.
static PARTS: LazyLock<Vec<(u32, Range<usize>)>> = LazyLock::new(|| {
    let present =
        if is_x86_feature_detected!("xsave") { __cpuid_count(XSAVE_LEAF, 0).eax } else { 0 };
    let part = |component| {
        let CpuidResult { eax: size, ebx: offset, .. } = __cpuid_count(XSAVE_LEAF, component);
        (component, offset as usize..(offset + size) as usize)
    };
    COMPONENTS.into_iter().filter(|component| present >> component & 1 != 0).map(part).collect()
});

/// KVM shows only the components that a vCPU's CPUID names. The guest does not see this change,
/// provided that CPUID faults.
pub fn reveal(vcpu: &VcpuFd) -> Result<(), Error> {
    let mut cpuid = vcpu.get_cpuid2(KVM_MAX_CPUID_ENTRIES).to("get CPUID")?;
    for entry in cpuid.as_mut_slice() {
        if (entry.function, entry.index) == (XSAVE_LEAF, 0) {
            PARTS.iter().for_each(|(component, _)| entry.eax |= 1 << component);
        }
    }
    vcpu.set_cpuid2(&cpuid).to("set CPUID")
}

/// Whether any of them is not zero in an XSAVE area from KVM.
pub fn are_in_use(area: &[u8]) -> bool {
    let stored: u32 = bytemuck::pod_read_unaligned(&area[layout::XSTATE_BV.start..][..4]);
    PARTS.iter().any(|(component, bytes)| {
        stored >> component & 1 != 0 && area[bytes.clone()].iter().any(|&byte| byte != 0)
    })
}
