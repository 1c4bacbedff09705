//! VMCALL and VMMCALL, which a guest may use because CPUID has KVM's signature. A hardware KVM
//! answers them by itself, so these answers must be the same.

use iced_x86::Mnemonic as M;

use crate::interp::code::Insn;
use crate::interp::cpu::slot::{RAX, RBX, RCX};
use crate::interp::mmu::Requester;
use crate::interp::op::{Action, Op, ending};
use crate::interp::{Cpu, Step, require};
use crate::memory::GuestAddress;
use crate::x86::exception::Exception;
use crate::x86::hypercall::{
    BAD_ADDRESS, CLOCK_PAIRING, NO_SUCH_CALL, NOT_PERMITTED, NOT_SUPPORTED, POLL_INTERRUPTS,
    WALL_CLOCK,
};

/// These need no feature.
pub fn lower(insn: &mut Insn) -> Option<Action> {
    match insn.mnemonic() {
        M::Vmcall => Some(ending(vmcall)),
        M::Vmmcall => Some(ending(vmmcall)),
        _ => None,
    }
}

fn vmcall(cpu: &mut Cpu, op: &Op) -> Step {
    require(cpu.sys.cpl == 0 || !cpu.shared.model.limits.no_user_vmcall, Exception::GP0)?;
    vmmcall(cpu, op)
}

fn vmmcall(cpu: &mut Cpu, _: &Op) -> Step {
    let mask = if cpu.code_bits == 64 { u64::MAX } else { u32::MAX.into() };
    let [number, first, second] = [RAX, RBX, RCX].map(|slot| cpu.regs[slot] & mask);
    let result = match number {
        _ if cpu.sys.cpl != 0 => NOT_PERMITTED,
        POLL_INTERRUPTS => 0,
        CLOCK_PAIRING => pair_clocks(cpu, GuestAddress(first), second),
        _ => NO_SUCH_CALL,
    };
    cpu.regs[RAX] = result as u64 & mask;
    cpu.attention = true;
    Ok(())
}

/// Stores a `struct kvm_clock_pairing`.
fn pair_clocks(cpu: &Cpu, at: GuestAddress, kind: u64) -> i64 {
    if kind != WALL_CLOCK || cpu.shared.model.limits.no_clock_pairing {
        return NOT_SUPPORTED;
    }
    let platform = &cpu.shared.platform;
    platform.clock().count(cpu.counts().1);
    let (time, tsc) = platform.clock().pairing();
    let tsc = tsc.wrapping_add(cpu.sys.msrs.tsc_offset);
    let record = [time.as_secs(), time.subsec_nanos().into(), tsc, 0, 0, 0, 0, 0];
    let host = Requester(&cpu.shared, cpu.actor(true));
    if platform.write_ram(at, bytemuck::bytes_of(&record), &host) { 0 } else { BAD_ADDRESS }
}
