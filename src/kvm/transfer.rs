//! Moving a vCPU's state into KVM and out again.

use std::arch::x86_64::__cpuid_count;
use std::sync::LazyLock;

use iced_x86::CpuidFeature;
use kvm_bindings::{
    KVM_VCPUEVENT_VALID_NMI_PENDING, KVM_VCPUEVENT_VALID_SHADOW, KVM_X86_SHADOW_INT_STI, Msrs,
    kvm_debugregs, kvm_dtable, kvm_msr_entry, kvm_regs, kvm_segment, kvm_sregs, kvm_vcpu_events,
    kvm_xcrs,
};
use kvm_ioctls::VcpuFd;

use super::error::{Context, Error};
use super::sys;
use crate::x86::bits::{cr4, rflags};
use crate::x86::cpuid::CpuModel;
use crate::x86::exception::{Event, Exception, vector};
use crate::x86::msr;
use crate::x86::segment::{DescriptorTable, Segment, Sreg, attr};
use crate::x86::state::{CpuState, FpuState, SystemState};

/// An enabled APIC at its usual address. KVM needs it only to report the APIC in CPUID.
const APIC_BASE: u64 = 0xFEE0_0800;

fn to_kvm(segment: &Segment) -> kvm_segment {
    let bit = |bit| u8::from(segment.has(bit));
    kvm_segment {
        base: segment.base,
        limit: segment.limit,
        selector: segment.selector,
        type_: (segment.attributes & attr::TYPE) as u8,
        present: bit(attr::PRESENT),
        dpl: segment.dpl(),
        db: bit(attr::BIG),
        s: bit(attr::USER),
        l: bit(attr::LONG),
        g: bit(attr::GRANULAR),
        avl: bit(attr::AVAILABLE),
        unusable: 1 - bit(attr::PRESENT),
        padding: 0,
    }
}

/// VT-x insists that TR is marked busy. AMD-V keeps no such mark, KVM only adds it to what it
/// reports, and QEMU's emulated AMD-V ignores the I/O bitmap of a TSS that has it.
fn task_register(segment: &Segment) -> kvm_segment {
    const BUSY: u8 = 2;
    static AMD_V: LazyLock<bool> = LazyLock::new(|| __cpuid_count(0x8000_0001, 0).ecx & 4 != 0);
    let tr = to_kvm(segment);
    kvm_segment { type_: if *AMD_V { tr.type_ & !BUSY } else { tr.type_ }, ..tr }
}

fn from_kvm(segment: &kvm_segment) -> Segment {
    let present = segment.present & !segment.unusable;
    let bits = [
        (present, attr::PRESENT),
        (segment.db, attr::BIG),
        (segment.s, attr::USER),
        (segment.l, attr::LONG),
        (segment.g, attr::GRANULAR),
        (segment.avl, attr::AVAILABLE),
    ];
    let flags: u16 = bits.into_iter().map(|(set, bit)| u16::from(set & 1) * bit).sum();
    let attributes = flags | u16::from(segment.type_) | u16::from(segment.dpl) << attr::DPL_SHIFT;
    Segment { base: segment.base, limit: segment.limit, selector: segment.selector, attributes }
}

fn general_registers(regs: &mut kvm_regs) -> [&mut u64; 16] {
    let kvm_regs {
        rax,
        rcx,
        rdx,
        rbx,
        rsp,
        rbp,
        rsi,
        rdi,
        r8,
        r9,
        r10,
        r11,
        r12,
        r13,
        r14,
        r15,
        ..
    } = regs;
    [rax, rcx, rdx, rbx, rsp, rbp, rsi, rdi, r8, r9, r10, r11, r12, r13, r14, r15]
}

fn hardware_msrs(model: &CpuModel, sys: &SystemState) -> Vec<(u32, u64)> {
    let exists = |&index: &u32| index != msr::TSC_AUX || model.offers(CpuidFeature::RDTSCP);
    let entry = |index| (index, msr::read(sys, model, 0, index).unwrap_or(0));
    msr::USED_BY_HARDWARE.into_iter().filter(exists).map(entry).collect()
}

fn msr_list(values: &[(u32, u64)]) -> Msrs {
    let entry = |&(index, data)| kvm_msr_entry { index, reserved: 0, data };
    Msrs::from_entries(&Vec::from_iter(values.iter().map(entry))).expect("there are few")
}

/// KVM stops at the first MSR that it refuses, and says how many came before it.
fn require_all(done: usize, msrs: &Msrs) -> std::io::Result<()> {
    msrs.as_slice().get(done).map_or(Ok(()), |refused| {
        Err(std::io::Error::other(format!("it refuses MSR {:#x}", refused.index)))
    })
}

pub fn system_registers(sys: &SystemState) -> kvm_sregs {
    let [es, cs, ss, ds, fs, gs] = sys.segments.each_ref().map(to_kvm);
    let [gdt, idt] = [sys.gdtr, sys.idtr].map(|table| kvm_dtable {
        base: table.base,
        limit: table.limit,
        padding: [0; 3],
    });
    let (ss, tr, ldt) =
        (kvm_segment { dpl: sys.cpl, ..ss }, task_register(&sys.tr), to_kvm(&sys.ldtr));
    let SystemState { cr0, cr2, cr3, cr4, efer, .. } = *sys;
    kvm_sregs {
        cs,
        ds,
        es,
        fs,
        gs,
        ss,
        tr,
        ldt,
        gdt,
        idt,
        cr0,
        cr2,
        cr3,
        cr4,
        efer,
        apic_base: APIC_BASE,
        ..Default::default()
    }
}

pub fn registers(state: &CpuState) -> kvm_regs {
    let mut regs = kvm_regs { rip: state.rip, rflags: state.rflags, ..Default::default() };
    general_registers(&mut regs)
        .into_iter()
        .zip(state.gpr)
        .for_each(|(register, value)| *register = value);
    regs
}

pub fn put_msrs(vcpu: &VcpuFd, values: &[(u32, u64)]) -> Result<(), Error> {
    let msrs = msr_list(values);
    require_all(vcpu.set_msrs(&msrs).to("set MSRs")?, &msrs).to("set MSRs")
}

pub fn put_xcr0(vcpu: &VcpuFd, model: &CpuModel, value: u64) -> Result<(), Error> {
    let mut xcrs = kvm_xcrs { nr_xcrs: 1, ..Default::default() };
    xcrs.xcrs[0].value = value;
    if model.offers(CpuidFeature::XSAVE) { vcpu.set_xcrs(&xcrs).to("set XCR0") } else { Ok(()) }
}

/// Loads `state`, with no event in flight. With `flush_tlb`, no translation survives.
pub fn put(
    vcpu: &VcpuFd,
    model: &CpuModel,
    state: &CpuState,
    flush_tlb: bool,
) -> Result<(), Error> {
    let sys = &state.sys;
    let sregs = system_registers(sys);
    if flush_tlb {
        // KVM has no call for this, but does it whenever CR4 changes.
        vcpu.set_sregs(&kvm_sregs { cr4: sys.cr4 ^ cr4::PGE, ..sregs }).to("flush the TLB")?;
    }
    vcpu.set_sregs(&sregs).to("set the system registers")?;

    vcpu.set_regs(&registers(state)).to("set the general registers")?;
    put_msrs(vcpu, &hardware_msrs(model, sys))?;
    put_xcr0(vcpu, model, sys.xcr0)?;
    sys::set_xsave(vcpu, &state.fpu.to_xsave())?;
    vcpu.set_debug_regs(&kvm_debugregs {
        db: sys.dr,
        dr6: sys.dr6,
        dr7: sys.dr7,
        ..Default::default()
    })
    .to("set the debug registers")?;

    let mut events = kvm_vcpu_events {
        flags: KVM_VCPUEVENT_VALID_SHADOW | KVM_VCPUEVENT_VALID_NMI_PENDING,
        ..Default::default()
    };
    events.interrupt.shadow = if sys.interrupt_shadow && state.rflags & rflags::IF != 0 {
        KVM_X86_SHADOW_INT_STI as u8
    } else {
        0
    };
    events.nmi.masked = sys.nmi_blocked.into();
    vcpu.set_vcpu_events(&events).to("set the pending events")
}

/// Updates the segments, tables and control registers from KVM's.
pub fn take_system_registers(sys: &mut SystemState, sregs: &kvm_sregs) {
    sys.segments = [&sregs.es, &sregs.cs, &sregs.ss, &sregs.ds, &sregs.fs, &sregs.gs].map(from_kvm);
    (sys.tr, sys.ldtr) = (from_kvm(&sregs.tr), from_kvm(&sregs.ldt));
    [sys.gdtr, sys.idtr] = [sregs.gdt, sregs.idt]
        .map(|table| DescriptorTable { base: table.base, limit: table.limit });
    (sys.cr0, sys.cr2, sys.cr3, sys.cr4, sys.efer) =
        (sregs.cr0, sregs.cr2, sregs.cr3, sregs.cr4, sregs.efer);
    sys.cpl = if sys.protected_mode() { sys[Sreg::Ss].dpl() } else { 0 };
}

/// Updates all that user code can change, but for the segments. Returns whether there are
/// [foreign](super::foreign) registers too, which `state` cannot hold.
pub fn take_user_state(vcpu: &mut VcpuFd, state: &mut CpuState) -> Result<bool, Error> {
    let mut regs = vcpu.sync_regs_mut().regs;
    (state.rip, state.rflags) = (regs.rip, regs.rflags);
    state.gpr = general_registers(&mut regs).map(|register| *register);
    let xsave = vcpu.get_xsave().to("get the vector registers")?;
    let area = bytemuck::cast_slice(&xsave.region);
    state.fpu = FpuState::from_xsave(area.first_chunk().expect("the area has 4 KiB"));
    Ok(super::foreign::are_in_use(area))
}

/// Updates all of `state` that KVM holds. Returns the event that it was about to deliver, if any.
pub fn take(
    vcpu: &mut VcpuFd,
    model: &CpuModel,
    state: &mut CpuState,
) -> Result<Option<Event>, Error> {
    // This comes first, because it is what moves a pending exception's details to CR2 or DR6.
    let events = vcpu.get_vcpu_events().to("get the pending events")?;
    take_user_state(vcpu, state)?;
    let sys = &mut state.sys;
    take_system_registers(sys, &vcpu.get_sregs().to("get the system registers")?);
    (sys.interrupt_shadow, sys.nmi_blocked) =
        (events.interrupt.shadow != 0, events.nmi.masked != 0);

    let mut msrs = msr_list(&hardware_msrs(model, sys));
    require_all(vcpu.get_msrs(&mut msrs).to("get MSRs")?, &msrs).to("get MSRs")?;
    for entry in msrs.as_slice() {
        msr::write(sys, model, 0, entry.index, entry.data);
    }
    if model.offers(CpuidFeature::XSAVE) {
        sys.xcr0 = vcpu.get_xcrs().to("get XCR0")?.xcrs[0].value;
    }
    let debug = vcpu.get_debug_regs().to("get the debug registers")?;
    (sys.dr, sys.dr6, sys.dr7) = (debug.db, debug.dr6, debug.dr7);

    let exception = events.exception;
    Ok(match (exception.injected | exception.pending != 0, exception.nr) {
        // The interpreter finds out for itself whether the instruction is ASF.
        (true, vector::UD) => None,
        (true, vector::DB) => Some(Event::Trap(vector::DB)),
        (true, vector) => Some(Event::Fault(Exception { vector, code: exception.error_code })),
        (false, _) => {
            (events.interrupt.injected != 0).then_some(Event::Interrupt(events.interrupt.nr))
        }
    })
}
