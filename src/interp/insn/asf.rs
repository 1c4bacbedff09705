//! The ASF instructions (specification chapter 5), and the ones that a region disallows (6.3).

use bytemuck::Pod;
use iced_x86::{Code, CpuidFeature, Mnemonic as M, OpKind};

use crate::asf::{Cause, Checkpoint, Intent, LINE_SIZE, Line, Reference, Refusal};
use crate::interp::code::{AsfOpcode, Insn};
use crate::interp::cpu::slot::{RAX, RSP};
use crate::interp::op::{Action, Op, ending, general, place};
use crate::interp::operand::{Any, Memory, Place, Reg, Source};
use crate::interp::width::Width;
use crate::interp::{Cpu, Pause, Step, Stop, require};
use crate::x86::Linear;
use crate::x86::exception::Exception;

pub fn lower(insn: &Insn, opcode: AsfOpcode) -> Action {
    match opcode {
        AsfOpcode::Speculate => general(speculate::<false>),
        AsfOpcode::SpeculateInverted => general(speculate::<true>),
        AsfOpcode::Commit => general(commit),
        AsfOpcode::Abort => ending(abort),
        AsfOpcode::Release => general(release),
        AsfOpcode::Locked if insn.in_region => lower_locked(insn),
        AsfOpcode::Locked => ending(|cpu: &mut Cpu, _: &Op| {
            require_asf_mode(cpu)?;
            let refusal = cpu.shared.asf().refusal_outside_region();
            Err(cpu.refuse(refusal))
        }),
    }
}

fn lower_locked(insn: &Insn) -> Action {
    let (size, stores) = (insn.memory_size().size(), insn.op0_kind() == OpKind::Memory);
    match (insn.mnemonic(), stores) {
        (M::Prefetch, _) => {
            general(|cpu: &mut Cpu, op: &Op| prefetch(cpu, op, Reference::LockPrefetch))
        }
        (M::Prefetchw, _) => {
            general(|cpu: &mut Cpu, op: &Op| prefetch(cpu, op, Reference::LockPrefetchW))
        }
        (M::Mov, _) => by_width!(size, W => match (stores, insn.op.operands[usize::from(stores)]) {
            (false, ..place::HIGH_BYTE) => general(load::<W, Reg<0>>),
            (false, _) => general(load::<W, Any<0>>),
            (true, ..place::HIGH_BYTE) => general(store::<W, Reg<1>>),
            (true, _) => general(store::<W, Any<1>>),
        }),
        (M::Movdqa, false) => general(load_xmm::<u128, 16>),
        (M::Movdqa, true) => general(store_xmm::<u128, 16>),
        (_, false) => by_width!(size, T in [u32, u64] u128 => general(load_xmm::<T, 1>)),
        (_, true) => by_width!(size, T in [u32, u64] u128 => general(store_xmm::<T, 1>)),
    }
}

#[rustfmt::skip]
pub fn is_disallowed(insn: &Insn) -> bool {
    let far = insn.is_jmp_far() || insn.is_jmp_far_indirect() || insn.is_call_far() || insn.is_call_far_indirect();
    far || insn.is_privileged() || insn.cpuid_features().contains(&CpuidFeature::SVM) || insn.code() == Code::Skinit || matches!(
        insn.mnemonic(),
        M::Retf | M::Syscall | M::Sysenter
            | M::Int | M::Int1 | M::Int3 | M::Into | M::Iret | M::Iretd | M::Iretq | M::Rsm | M::Bound | M::Ud2
            | M::Pushf | M::Pushfd | M::Pushfq | M::Popf | M::Popfd | M::Popfq
            | M::Pause | M::Cpuid | M::Monitor | M::Mwait | M::Rdtsc | M::Rdtscp | M::Rdpmc
            | M::Sidt | M::Sldt | M::Sgdt | M::Str | M::Smsw
    )
}

/// ASF does not exist in real mode.
#[inline(always)]
fn require_asf_mode(cpu: &Cpu) -> Step {
    require(cpu.sys.protected_mode(), Exception::UD)
}

#[inline(always)]
fn settle(cpu: &Cpu, outcome: Result<(), Refusal>) -> Step {
    require_asf_mode(cpu).and_then(|()| outcome.map_err(|refusal| cpu.refuse(refusal)))
}

/// Like COMMIT, it branches to the next instruction, whose block differs inside a region.
#[inline(always)]
fn speculate<const INVERTED: bool>(cpu: &mut Cpu, op: &Op) -> Step<u64> {
    require_asf_mode(cpu)?;
    if cpu.shared.crowded.get() {
        return Err(Stop::Crowded);
    }
    let checkpoint = Checkpoint { rip: cpu.next_rip(op), rsp: cpu.regs[RSP] };
    let mut asf = cpu.shared.asf.borrow_mut();
    let (first, outermost) = (!asf.any_open(), !asf.in_region(cpu.id));
    let outcome = asf.speculate(cpu.id, checkpoint, INVERTED);
    drop(asf);
    settle(cpu, outcome)?;
    cpu.set_asf_status(0);
    if outermost {
        cpu.follow_regions();
        if cpu.shared.recording.get() {
            cpu.record_begin();
        }
        if cpu.manner.at_region_edges || (first && cpu.manner.until_region) {
            cpu.pause_after(Pause::RegionOpened);
        }
    }
    Ok(checkpoint.rip)
}

#[inline(always)]
fn commit(cpu: &mut Cpu, op: &Op) -> Step<u64> {
    let outcome = cpu.shared.asf.borrow_mut().commit(cpu.id);
    settle(cpu, outcome)?;
    cpu.set_asf_status(0);
    if !cpu.follow_regions() {
        cpu.after_region();
    }
    Ok(cpu.next_rip(op))
}

fn abort(cpu: &mut Cpu, _: &Op) -> Step {
    require_asf_mode(cpu)?;
    require(cpu.abort(Cause::Abort(cpu.regs[RAX] as u16)), Exception::GP0)?;
    Err(Stop::Aborted)
}

fn release(cpu: &mut Cpu, op: &Op) -> Step {
    let line = cpu.hint(op).map(|at| Line(at.0 / LINE_SIZE as u64));
    let outcome = cpu.shared.asf.borrow_mut().release(cpu.id, line);
    if let Some(line) = line.filter(|_| cpu.shared.recording.get())
        && cpu.shared.asf().state(cpu.id, line).is_none()
    {
        cpu.record_release(line);
    }
    settle(cpu, outcome)
}

#[inline(always)]
fn address(cpu: &Cpu, op: &Op, len: usize, intent: Intent) -> Step<Linear> {
    cpu.linear(op.sreg(), cpu.effective_address(op), len, intent)
}

fn prefetch(cpu: &mut Cpu, op: &Op, reference: Reference) -> Step {
    let intent = if reference == Reference::LockPrefetchW { Intent::Write } else { Intent::Read };
    cpu.reference(address(cpu, op, 1, intent)?, 1, reference).map(drop)
}

#[inline(always)]
fn lock_load<T: Pod>(cpu: &mut Cpu, op: &Op) -> Step<T> {
    cpu.load_at(address(cpu, op, size_of::<T>(), Intent::Read)?, Reference::LockLoad)
}

#[inline(always)]
fn lock_store<T: Pod>(cpu: &mut Cpu, op: &Op, value: T) -> Step {
    cpu.store_at(address(cpu, op, size_of::<T>(), Intent::Write)?, value, Reference::LockStore)
}

#[inline(always)]
fn load<W: Width, A: Place>(cpu: &mut Cpu, op: &Op) -> Step {
    let value: W = lock_load(cpu, op)?;
    A::write::<W>(cpu, op, value.into())
}

#[inline(always)]
fn store<W: Width, B: Source>(cpu: &mut Cpu, op: &Op) -> Step {
    let value = W::truncate(B::read::<W>(cpu, op)?);
    lock_store(cpu, op, value)
}

fn load_xmm<T: Pod + Into<u128>, const ALIGNMENT: u64>(cpu: &mut Cpu, op: &Op) -> Step {
    cpu.require_sse()?;
    Any::<1>::require_aligned(cpu, op, ALIGNMENT)?;
    let value: u128 = lock_load::<T>(cpu, op)?.into();
    cpu.fpu.ymm[usize::from(op.operands[0])][..16].copy_from_slice(&value.to_le_bytes());
    Ok(())
}

fn store_xmm<T: Pod, const ALIGNMENT: u64>(cpu: &mut Cpu, op: &Op) -> Step {
    cpu.require_sse()?;
    Any::<0>::require_aligned(cpu, op, ALIGNMENT)?;
    let value = &cpu.fpu.ymm[usize::from(op.operands[1])][..size_of::<T>()];
    lock_store::<T>(cpu, op, bytemuck::pod_read_unaligned(value))
}
