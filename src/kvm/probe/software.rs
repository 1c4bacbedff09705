//! What the engine for user code relies on.

use kvm_ioctls::Kvm;

use super::{Findings, enter_ring_3, small_machine, tsc_reading};
use crate::devices::Clock;
use crate::kvm::error::Error;
use crate::kvm::{KvmKind, setup, user};
use crate::memory::GuestAddress;
use crate::x86::cpuid::CpuModel;
use crate::x86::limits::Limits;
use crate::x86::state::gpr;

#[rustfmt::skip]
const CODE: &[u8] = &[
    0x0F, 0x58, 0xC0, // addps xmm0, xmm0
    0x0F, 0x01, 0xF9, // rdtscp
    0x0F, 0xA2,       // cpuid
    0x0F, 0x05,       // syscall
    0xCD, 0x80,       // int 0x80
    0xCC,             // int3
];
/// The offsets of its last four instructions.
const STOPS: [u64; 4] = [6, 8, 10, 12];
/// No host has a CPU of this number.
const TSC_AUX: u64 = 0xFFF_FFF;

pub fn examine(kvm: &Kvm, model: &CpuModel) -> Result<Findings, Error> {
    let (ram, mut state) = small_machine()?;
    ram.write(GuestAddress(0), CODE);
    enter_ring_3(&mut state);
    state.sys.msrs.tsc_aux = TSC_AUX;

    let mut mirror = user::Mirror::new(&ram, false)?;
    let vm = setup::create_vm(kvm, ram)?.with_annex(mirror.annex().clone())?;
    let clock = Clock::host_tsc();
    let mut runner = user::Runner::new(&vm, model, &clock, mirror.annex(), 0)?;
    let root = mirror.root(&state.sys, true, &[0]).expect("there is room");
    let (before, mut keeps_tsc_aux) = (clock.tsc(), false);
    for stop in STOPS {
        runner.run(model, &mut state, root, &[], || None)?;
        if state.rip != stop {
            return Err(Error::Unsuited("does not stop user code where asfvm needs it to"));
        }
        keeps_tsc_aux |= state.gpr[gpr::RCX] == TSC_AUX;
        state.rip += 2;
    }
    if !(before..=clock.tsc()).contains(&tsc_reading(&state)) {
        return Err(Error::UnstableTsc);
    }
    state.rip = 0;
    if !runner.rests_in(model, &state, root)? {
        return Err(Error::Unsuited("does not tell when user code can be called back"));
    }
    let (kind, limits) = (KvmKind::Software, Limits::default());
    Ok(Findings { kind, limits, keeps_tsc_aux, stops_before_int1: false })
}
