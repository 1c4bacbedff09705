//! Instructions without a result: no-ops, prefetches, fences and PAUSE.

use std::sync::atomic::{Ordering, fence};

use iced_x86::{Code, Instruction, Mnemonic as M};

use crate::asf::Intent;
use crate::interp::code::Insn;
use crate::interp::op::{Action, Op, general, plain, quick};
use crate::interp::{Cpu, Pause, Step, Stop};

enum Hint {
    Undefined,
    Nothing,
    Prefetch { write: bool },
    Fence,
    Pause,
}

/// These need no feature: a CPU that lacks one of them takes its encoding as a no-op.
fn classify(instruction: &Instruction) -> Option<Hint> {
    Some(match instruction.mnemonic() {
        // The register forms of PREFETCH are no-ops only on Intel's CPUs.
        _ if matches!(
            instruction.code(),
            Code::Reservednop_rm16_r16_0F0D
                | Code::Reservednop_rm32_r32_0F0D
                | Code::Reservednop_rm64_r64_0F0D
        ) =>
        {
            Hint::Undefined
        }
        M::Nop | M::Reservednop | M::Endbr32 | M::Endbr64 | M::Rdsspd | M::Rdsspq | M::Cldemote => {
            Hint::Nothing
        }
        M::Prefetchit0 | M::Prefetchit1 | M::Lfence | M::Sfence => Hint::Nothing,
        M::Prefetch
        | M::Prefetchw
        | M::Prefetchwt1
        | M::Prefetchnta
        | M::Prefetcht0
        | M::Prefetcht1
        | M::Prefetcht2 => Hint::Prefetch { write: instruction.code() == Code::Prefetchw_m8 },
        M::Mfence => Hint::Fence,
        M::Pause => Hint::Pause,
        _ => return None,
    })
}

pub fn lower(insn: &mut Insn) -> Option<Action> {
    Some(match classify(insn)? {
        Hint::Undefined => super::undefined(),
        Hint::Nothing => plain(insn, nothing),
        Hint::Prefetch { write: true } => prefetch_action::<true>(insn),
        Hint::Prefetch { write: false } => prefetch_action::<false>(insn),
        Hint::Fence => plain(insn, mfence),
        Hint::Pause => general(pause),
    })
}

/// Whether an instruction does nothing at all, given whether any region is open.
pub fn does_nothing(instruction: &Instruction, any_open: bool) -> bool {
    match classify(instruction) {
        Some(Hint::Prefetch { .. }) => !any_open,
        hint => matches!(hint, Some(Hint::Nothing)),
    }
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
