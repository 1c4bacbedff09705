//! Opening KVM, and making a machine and vCPUs that behave as the CPU model says.

use std::io::ErrorKind;

use kvm_bindings::{
    CpuId, KVM_CAP_DISABLE_QUIRKS2, KVM_CAP_ENFORCE_PV_FEATURE_CPUID,
    KVM_CAP_EXIT_ON_EMULATION_FAILURE, KVM_CAP_X86_MSR_FILTER, KVM_CAP_X86_USER_SPACE_MSR,
    KVM_CPUID_FLAG_SIGNIFCANT_INDEX, KVM_X86_QUIRK_FIX_HYPERCALL_INSN,
    KVM_X86_QUIRK_MWAIT_NEVER_UD_FAULTS, kvm_cpuid_entry2, kvm_enable_cap,
};
use kvm_ioctls::{
    Kvm, MsrExitReason, MsrFilterDefaultAction, MsrFilterRange, MsrFilterRangeFlags, SyncReg,
    VcpuFd,
};

use super::error::{Context, Error};
use super::sys::{self, Vm};
use crate::devices::Clock;
use crate::memory::Ram;
use crate::x86::cpuid::CpuModel;
use crate::x86::msr;
use crate::x86::state::SystemState;

/// Three pages that Intel's KVM wants for itself, where the guest has nothing.
const TSS_ADDRESS: usize = 0xFFFB_D000;

pub fn open() -> Result<Kvm, Error> {
    let kvm = Kvm::new().map_err(|error| match std::io::Error::from(error) {
        source if source.kind() == ErrorKind::NotFound => Error::Absent,
        source if source.kind() == ErrorKind::PermissionDenied => Error::Forbidden,
        source => Error::Call { action: "open /dev/kvm", source },
    })?;
    if kvm.check_extension_raw(KVM_CAP_X86_MSR_FILTER.into()) <= 0 {
        return Err(Error::TooOld("MSR filtering"));
    }
    Ok(kvm)
}

fn capability(cap: u32, argument: u64) -> kvm_enable_cap {
    kvm_enable_cap { cap, args: [argument, 0, 0, 0], ..Default::default() }
}

/// A machine without interrupt controllers, whose MSRs are ours unless the hardware needs them.
pub fn create_vm(kvm: &Kvm, ram: Ram) -> Result<Vm, Error> {
    let vm = kvm.create_vm().to("create a machine")?;
    vm.set_tss_address(TSS_ADDRESS).to("reserve a TSS")?;
    let enable = |cap, argument| vm.enable_cap(&capability(cap, argument));
    // KVM would rewrite the other vendor's hypercall instruction, which faults in read-only code,
    // and take MONITOR and MWAIT as no-ops. The probe notices if it is too old to be stopped.
    let quirks = vm.check_extension_raw(KVM_CAP_DISABLE_QUIRKS2.into()).max(0) as u32
        & (KVM_X86_QUIRK_FIX_HYPERCALL_INSN | KVM_X86_QUIRK_MWAIT_NEVER_UD_FAULTS);
    if quirks != 0 {
        enable(KVM_CAP_DISABLE_QUIRKS2, quirks.into()).to("turn its quirks off")?;
    }
    // Otherwise an instruction of ring 3 that KVM cannot emulate gets #UD.
    enable(KVM_CAP_EXIT_ON_EMULATION_FAILURE, 1)
        .map_err(|_| Error::TooOld("exits for failed emulation"))?;
    // No filter applies to the x2APIC's MSRs. They come to us because KVM finds them invalid.
    enable(KVM_CAP_X86_USER_SPACE_MSR, MsrExitReason::all().bits().into()).to("forward MSRs")?;
    let allow = |base| MsrFilterRange {
        // The engine has to know where SYSCALL leads from 32-bit code. It passes the write on.
        flags: if base == msr::CSTAR {
            MsrFilterRangeFlags::READ
        } else {
            MsrFilterRangeFlags::all()
        },
        base,
        msr_count: 1,
        bitmap: &[1, 0, 0, 0, 0, 0, 0, 0],
    };
    let kept: Vec<_> = msr::USED_BY_HARDWARE
        .into_iter()
        .chain([msr::EFER, msr::FS_BASE, msr::GS_BASE])
        .map(allow)
        .collect();
    vm.set_msr_filter(MsrFilterDefaultAction::DENY, &kept).to("filter MSRs")?;
    Vm::new(vm, ram)
}

pub fn create_vcpu(vm: &Vm, model: &CpuModel, clock: &Clock, id: usize) -> Result<VcpuFd, Error> {
    let mut vcpu = vm.fd.create_vcpu(id as u64).to("create a vCPU")?;
    let reset = SystemState::default();
    let entries: Vec<_> = CpuModel::leaves()
        .map(|(function, subleaf)| {
            let (index, flags) =
                subleaf.map_or((0, 0), |index| (index, KVM_CPUID_FLAG_SIGNIFCANT_INDEX));
            let [eax, ebx, ecx, edx] = model.cpuid(id, &reset, function, index);
            kvm_cpuid_entry2 { function, index, flags, eax, ebx, ecx, edx, ..Default::default() }
        })
        .collect();
    vcpu.set_cpuid2(&CpuId::from_entries(&entries).expect("the model has few leaves"))
        .to("set CPUID")?;
    vcpu.enable_cap(&capability(KVM_CAP_ENFORCE_PV_FEATURE_CPUID, 1))
        .to("limit hypercalls to those that CPUID offers")?;
    sys::set_tsc_offset(&vcpu, clock.tsc_offset())?;
    vcpu.set_sync_valid_reg(SyncReg::Register);
    vcpu.set_sync_valid_reg(SyncReg::SystemRegister);
    Ok(vcpu)
}
