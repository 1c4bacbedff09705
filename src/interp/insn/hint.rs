//! Instructions without a result: no-ops, prefetches, fences and PAUSE.

use std::sync::atomic::{Ordering, fence};

use iced_x86::{Code, Mnemonic as M};

use crate::asf::Intent;
use crate::interp::code::Insn;
use crate::interp::op::{Action, Op, general, plain, quick};
use crate::interp::{Cpu, Pause, Step, Stop};

/// These need no feature: a CPU that lacks one of them takes its encoding as a no-op.
pub fn lower(insn: &mut Insn) -> Option<Action> {
    Some(match insn.mnemonic() {
        // The register forms of PREFETCH are no-ops only on Intel's CPUs.
        _ if matches!(
            insn.code(),
            Code::Reservednop_rm16_r16_0F0D
                | Code::Reservednop_rm32_r32_0F0D
                | Code::Reservednop_rm64_r64_0F0D
        ) =>
        {
            super::undefined()
        }
        M::Nop | M::Reservednop | M::Endbr32 | M::Endbr64 | M::Rdsspd | M::Rdsspq | M::Cldemote => {
            plain(insn, nothing)
        }
        M::Prefetchit0 | M::Prefetchit1 | M::Lfence | M::Sfence => plain(insn, nothing),
        M::Prefetchw if insn.code() == Code::Prefetchw_m8 => prefetch_action::<true>(insn),
        M::Prefetch
        | M::Prefetchw
        | M::Prefetchwt1
        | M::Prefetchnta
        | M::Prefetcht0
        | M::Prefetcht1
        | M::Prefetcht2 => prefetch_action::<false>(insn),
        M::Mfence => plain(insn, mfence),
        M::Pause => general(pause),
        _ => return None,
    })
}

fn prefetch_action<const WRITE: bool>(insn: &Insn) -> Action {
    let unseen = |cpu: &mut Cpu, _: &Op| if cpu.careful { Err(Stop::Missed) } else { Ok(()) };
    if insn.quick { quick(unseen, prefetch::<WRITE>) } else { general(prefetch::<WRITE>) }
}

#[inline(always)]
fn nothing(_: &mut Cpu, _: &Op) -> Step {
    Ok(())
}

/// All that a prefetch does here is contend with regions (specification 6.2.1).
fn prefetch<const WRITE: bool>(cpu: &mut Cpu, op: &Op) -> Step {
    if cpu.careful
        && let Some(at) = cpu.hint(op)
    {
        cpu.probe(at, 1, if WRITE { Intent::Write } else { Intent::Read });
    }
    Ok(())
}

/// The host orders everything else as the guest expects; this is for vCPUs that run natively.
fn mfence(_: &mut Cpu, _: &Op) -> Step {
    fence(Ordering::SeqCst);
    Ok(())
}

fn pause(cpu: &mut Cpu, _: &Op) -> Step {
    cpu.pause_after(Pause::Spinning);
    Ok(())
}
