//! The calls to KVM that need `unsafe`, behind safe interfaces.

use std::fs::File;
use std::io;
use std::os::fd::FromRawFd;

use kvm_bindings::{
    KVM_VCPU_TSC_CTRL, KVM_VCPU_TSC_OFFSET, KVMIO, kvm_device_attr, kvm_interrupt,
    kvm_userspace_memory_region, kvm_xsave,
};
use kvm_ioctls::{VcpuExit, VcpuFd, VmFd};
use vm_memory::{GuestMemoryBackend, GuestMemoryMmap, GuestMemoryRegion};
use vmm_sys_util::ioctl::{ioctl, ioctl_with_ref};
use vmm_sys_util::{ioctl_io_nr, ioctl_iow_nr};

use super::error::{Context, Error};
use crate::memory::Ram;
use crate::x86::bits::xcr0;
use crate::x86::xsave::layout;

ioctl_iow_nr!(KVM_INTERRUPT, KVMIO, 0x86, kvm_interrupt);
ioctl_io_nr!(KVM_GET_STATS_FD, KVMIO, 0xCE);
ioctl_iow_nr!(KVM_SET_DEVICE_ATTR, KVMIO, 0xE1, kvm_device_attr);

pub fn checked(result: i32) -> io::Result<()> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

/// A KVM machine with its RAM. Its vCPUs must not run once it is dropped.
pub struct Vm {
    pub fd: VmFd,
    pub ram: Ram,
    /// Memory of the monitor's that vCPUs can reach too.
    annex: GuestMemoryMmap,
}

impl Vm {
    pub fn new(fd: VmFd, ram: Ram) -> Result<Self, Error> {
        let vm = Self { fd, ram, annex: GuestMemoryMmap::new() };
        vm.set_slots(vm.ram.mapping(), 0, true).map(|()| vm)
    }

    fn set_slots(
        &self,
        memory: &GuestMemoryMmap,
        first: usize,
        present: bool,
    ) -> Result<(), Error> {
        (first as u32..).zip(memory.iter()).try_for_each(|(slot, region)| {
            let region = kvm_userspace_memory_region {
                slot,
                flags: 0,
                guest_phys_addr: region.start_addr().0,
                memory_size: if present { region.len() } else { 0 },
                userspace_addr: region.as_ptr() as u64,
            };
            // SAFETY: the mapping is one of ours, which we keep for as long as a vCPU can run.
            unsafe { self.fd.set_user_memory_region(region) }.to("map guest memory")
        })
    }

    fn set_annex(&self, present: bool) -> Result<(), Error> {
        self.set_slots(&self.annex, self.ram.mapping().num_regions(), present)
    }

    pub fn with_annex(self, annex: GuestMemoryMmap) -> Result<Self, Error> {
        assert_eq!(self.annex.num_regions(), 0);
        let vm = Self { annex, ..self };
        vm.set_annex(true).map(|()| vm)
    }

    /// Makes KVM forget what it has derived from page tables in the annex. No vCPU may be running.
    pub fn drop_shadow_tables(&self) -> Result<(), Error> {
        self.set_annex(false).and_then(|()| self.set_annex(true))
    }
}

/// Opens a vCPU's statistics (`Documentation/virt/kvm/api.rst`, KVM_GET_STATS_FD).
pub fn statistics(vcpu: &VcpuFd) -> Result<File, Error> {
    // SAFETY: the call takes no argument.
    let fd = unsafe { ioctl(vcpu, KVM_GET_STATS_FD()) };
    checked(fd).map_err(|_| Error::TooOld("statistics"))?;
    // SAFETY: the descriptor is new.
    Ok(unsafe { File::from_raw_fd(fd) })
}

/// Makes the guest's TSC the host's plus `offset`. PVM ignores the offset.
pub fn set_tsc_offset(vcpu: &VcpuFd, offset: u64) -> Result<(), Error> {
    let attribute = kvm_device_attr {
        flags: 0,
        group: KVM_VCPU_TSC_CTRL,
        attr: KVM_VCPU_TSC_OFFSET.into(),
        addr: (&raw const offset).expose_provenance() as u64,
    };
    // SAFETY: KVM reads the structure and the offset, which outlive the call.
    checked(unsafe { ioctl_with_ref(vcpu, KVM_SET_DEVICE_ATTR(), &attribute) })
        .map_err(|_| Error::TooOld("control of the TSC offset"))
}

/// KVM_RUN, with the guest's CR8 going in and coming out.
pub fn run_with_cr8(vcpu: &mut VcpuFd, cr8: u8) -> (Result<VcpuExit<'_>, kvm_ioctls::Error>, u8) {
    vcpu.get_kvm_run().cr8 = cr8.into();
    let field = &raw const vcpu.get_kvm_run().cr8;
    let exit = vcpu.run();
    // SAFETY: the mapping lives as long as the vCPU, and no exit refers to this part of it.
    (exit, unsafe { field.read_volatile() } as u8)
}

pub fn inject_interrupt(vcpu: &VcpuFd, vector: u8) -> Result<(), Error> {
    // SAFETY: KVM only reads the structure.
    checked(unsafe { ioctl_with_ref(vcpu, KVM_INTERRUPT(), &kvm_interrupt { irq: vector.into() }) })
        .to("inject an interrupt")
}

pub fn set_xsave(vcpu: &VcpuFd, area: &[u8]) -> Result<(), Error> {
    let mut xsave = kvm_xsave::default();
    bytemuck::cast_slice_mut(&mut xsave.region)[..area.len()].copy_from_slice(area);
    // While the upper halves count as in use, Intel's CPUs run SSE code at half its speed or less.
    if area[layout::YMM_HIGH].iter().all(|&byte| byte == 0) {
        xsave.region[layout::XSTATE_BV.start / 4] &= !xcr0::AVX as u32;
    }
    // SAFETY: KVM reads more than the structure only in a process that has asked for AMX.
    unsafe { vcpu.set_xsave(&xsave) }.to("set the vector registers")
}

/// The elements of the port access that the vCPU has exited for: several, for a string instruction.
pub fn port_elements(vcpu: &mut VcpuFd) -> std::slice::ChunksMut<'_, u8> {
    let run = vcpu.get_kvm_run();
    assert_eq!(run.exit_reason, kvm_bindings::KVM_EXIT_IO);
    // SAFETY: the exit reason selects this member, and KVM puts the data inside the same mapping.
    unsafe {
        let io = run.__bindgen_anon_1.io;
        let data = std::ptr::from_mut(run).cast::<u8>().add(io.data_offset as usize);
        std::slice::from_raw_parts_mut(data, usize::from(io.size) * io.count as usize)
            .chunks_mut(io.size.into())
    }
}
