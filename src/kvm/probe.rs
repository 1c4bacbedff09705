//! Finding out what kind of KVM the host has, by watching it run a few instructions.

use kvm_ioctls::{Kvm, VcpuExit, VcpuFd};

use super::error::{Context, Error};
use super::{KvmKind, setup, transfer};
use crate::devices::Clock;
use crate::memory::{GuestAddress, PAGE_SIZE, Ram};
use crate::x86::bits::{cr0, cr4, efer};
use crate::x86::cpuid::CpuModel;
use crate::x86::segment::{Segment, Sreg, attr};
use crate::x86::state::{CpuState, gpr};

/// The four levels of tables follow the code, and two data pages follow them.
const LAST_TABLE: u64 = 4 * PAGE_SIZE;
const DATA_PAGES: [u64; 2] = [5 * PAGE_SIZE, 6 * PAGE_SIZE];
const PRESENT_WRITABLE: u64 = 3;

#[rustfmt::skip]
const CODE: &[u8] = &[
    0x0F, 0x58, 0xC0,                         // addps xmm0, xmm0: beyond KVM's emulator
    0x8B, 0x1C, 0x25, 0x00, 0x10, 0x00, 0x00, // mov ebx, [0x1000]
    0x0F, 0x31,                               // rdtsc
    0xF4,                                     // hlt
];

/// Whether the code ran to its end.
fn run(vcpu: &mut VcpuFd) -> Result<bool, Error> {
    loop {
        match vcpu.run() {
            Err(error) if error.errno() == libc::EINTR => {}
            Ok(VcpuExit::Hlt) => return Ok(true),
            Ok(VcpuExit::InternalError) => return Ok(false),
            other => return Err(Error::UnexpectedExit(format!("{:x?}", other.to("run a vCPU")?))),
        }
    }
}

pub fn kind(kvm: &Kvm, model: &CpuModel) -> Result<KvmKind, Error> {
    let ram = Ram::new(8 * PAGE_SIZE).map_err(std::io::Error::other).to("get memory")?;
    let store = |at, value: u64| ram.write(GuestAddress(at), &value.to_le_bytes());
    ram.write(GuestAddress(0), CODE);
    for table in (PAGE_SIZE..LAST_TABLE).step_by(PAGE_SIZE as usize) {
        store(table, (table + PAGE_SIZE) | PRESENT_WRITABLE);
    }
    store(LAST_TABLE, PRESENT_WRITABLE);

    let mut start = CpuState { rip: 0, ..CpuState::default() };
    let sys = &mut start.sys;
    (sys.cr0, sys.cr3, sys.cr4, sys.efer) =
        (cr0::PG | cr0::PE | cr0::ET, PAGE_SIZE, cr4::PAE | cr4::OSFXSR, efer::LME | efer::LMA);
    sys.segments.fill(Segment::flat(0x10, attr::FLAT_DATA));
    sys[Sreg::Cs] = Segment::flat(0x08, attr::FLAT_CODE_64);

    let vm = setup::create_vm(kvm, ram.clone())?;
    let clock = Clock::starting_at_zero();
    let mut vcpu = setup::create_vcpu(&vm, model, &clock, 0)?;
    // The second round moves a page behind KVM's back, as the interpreter will.
    for page in DATA_PAGES {
        store(page, page);
        store(LAST_TABLE + 8, page | PRESENT_WRITABLE);
        transfer::put(&vcpu, model, &start, true)?;
        let before = clock.tsc();
        if !run(&mut vcpu)? {
            return Ok(KvmKind::Software);
        }
        let (after, mut end) = (clock.tsc(), start.clone());
        transfer::take_user_state(&vcpu, &mut end)?;
        if end.gpr[gpr::RBX] != page {
            return Err(Error::NoNestedPaging);
        }
        if !(before..=after).contains(&(end.gpr[gpr::RDX] << 32 | end.gpr[gpr::RAX])) {
            return Err(Error::UnstableTsc);
        }
    }
    Ok(KvmKind::Hardware)
}
