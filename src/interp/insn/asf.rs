//! The ASF instructions (specification chapter 5), and the ones that a region disallows (6.3).

use bytemuck::Pod;
use iced_x86::{Code, CpuidFeature, Instruction, Mnemonic as M, OpKind};

use crate::asf::{Cause, Checkpoint, LINE_SIZE, Line, Reference, Refusal};
use crate::interp::code::{AsfOpcode, Insn};
use crate::interp::cpu::slot::{RAX, RSP};
use crate::interp::op::{Action, Op, ending, general, linked, place, quick};
use crate::interp::operand::{Address, Any, Indexed, Memory, Place, Reg, Source};
use crate::interp::width::Width;
use crate::interp::{Cpu, Pause, Step, Stop, require};
use crate::memory::PAGE_SIZE;
use crate::x86::exception::Exception;

pub fn lower(insn: &Insn, opcode: AsfOpcode) -> Action {
    let links = insn.quick && insn.next_ip() < PAGE_SIZE;
    match opcode {
        AsfOpcode::Speculate if links => {
            linked(speculate::<false, true>, speculate::<false, false>)
        }
        AsfOpcode::Speculate => general(speculate::<false, false>),
        AsfOpcode::SpeculateInverted => general(speculate::<true, false>),
        AsfOpcode::Commit if insn.quick => quick(commit::<true>, commit::<false>),
        AsfOpcode::Commit => general(commit::<false>),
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
    let is_quick =
        insn.quick && insn.op.is_flat() && insn.op.operands[usize::from(stores)] < place::HIGH_BYTE;
    match (insn.mnemonic(), stores) {
        (M::Prefetch, _) => {
            general(|cpu: &mut Cpu, op: &Op| prefetch(cpu, op, Reference::LockPrefetch))
        }
        (M::Prefetchw, _) => {
            general(|cpu: &mut Cpu, op: &Op| prefetch(cpu, op, Reference::LockPrefetchW))
        }
        (M::Mov, false) if is_quick => {
            by_width!(size, W => quick(load_quickly::<W>, load::<W>))
        }
        (M::Mov, true) if is_quick => {
            by_width!(size, W => quick(store_quickly::<W>, store::<W>))
        }
        (M::Mov, false) => by_width!(size, W => general(load::<W>)),
        (M::Mov, true) => by_width!(size, W => general(store::<W>)),
        (M::Movdqa, false) => general(load_xmm::<u128, 16>),
        (M::Movdqa, true) => general(store_xmm::<u128, 16>),
        (_, false) => by_width!(size, T in [u32, u64] u128 => general(load_xmm::<T, 1>)),
        (_, true) => by_width!(size, T in [u32, u64] u128 => general(store_xmm::<T, 1>)),
    }
}

#[rustfmt::skip]
pub fn is_disallowed(insn: &Instruction) -> bool {
    let far = insn.is_jmp_far() || insn.is_jmp_far_indirect() || insn.is_call_far() || insn.is_call_far_indirect();
    far || insn.is_privileged() || insn.cpuid_features().contains(&CpuidFeature::SVM) || insn.code() == Code::Skinit || matches!(
        insn.mnemonic(),
        M::Retf | M::Syscall | M::Sysenter | M::Vmcall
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
pub fn speculate<const INVERTED: bool, const QUICK: bool>(cpu: &mut Cpu, op: &Op) -> Step<u64> {
    if !QUICK {
        require_asf_mode(cpu)?;
    }
    if cpu.shared.crowded.get() {
        return Err(Stop::Crowded);
    }
    let checkpoint = Checkpoint { rip: cpu.next_rip(op), rsp: cpu.regs[RSP] };
    let mut asf = cpu.shared.asf.borrow_mut();
    let outermost = !asf.in_region(cpu.id);
    let pauses = cpu.manner.pauses_at_speculate(asf.any_open());
    if QUICK && pauses {
        return Err(Stop::Missed);
    }
    let outcome = asf.speculate(cpu.id, checkpoint, INVERTED);
    drop(asf);
    outcome.map_err(|refusal| if QUICK { Stop::Missed } else { cpu.refuse(refusal) })?;
    cpu.set_asf_status(0);
    cpu.follow_regions(true, true);
    if outermost && cpu.shared.recording.get() {
        cpu.note_position(op);
        cpu.record_begin();
    }
    if outermost && pauses {
        cpu.pause_after(Pause::RegionOpened);
    }
    Ok(checkpoint.rip)
}

#[inline(always)]
pub fn commit<const QUICK: bool>(cpu: &mut Cpu, op: &Op) -> Step<u64> {
    let mut asf = cpu.shared.asf.borrow_mut();
    let outermost = asf.nesting(cpu.id) == 1;
    if QUICK && (!asf.in_region(cpu.id) || cpu.manner.at_region_edges) {
        return Err(Stop::Missed);
    }
    let (outcome, any_open) = (asf.commit(cpu.id), asf.any_open());
    drop(asf);
    if !QUICK {
        settle(cpu, outcome)?;
    }
    cpu.set_asf_status(0);
    if outermost {
        cpu.follow_regions(any_open, false);
        cpu.note_position(op);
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

fn prefetch(cpu: &mut Cpu, op: &Op, reference: Reference) -> Step {
    let at = cpu.linear(op.sreg(), cpu.effective_address(op), 1, reference.intent())?;
    cpu.reference(at, 1, reference).map(drop)
}

fn load<W: Width>(cpu: &mut Cpu, op: &Op) -> Step {
    let value: W = cpu.load_operand(op, Reference::LockLoad)?;
    Any::<0>::write::<W>(cpu, op, value.into())
}

fn store<W: Width>(cpu: &mut Cpu, op: &Op) -> Step {
    let value = W::truncate(Any::<1>::read::<W>(cpu, op)?);
    cpu.store_operand(op, value, Reference::LockStore)
}

#[inline(always)]
fn load_quickly<W: Width>(cpu: &mut Cpu, op: &Op) -> Step {
    let spot = cpu.admit_quickly::<W, false>(op, Indexed::<1>::linear(cpu, op));
    let value = spot.ok_or(Stop::Missed)?.read();
    Reg::<0>::write::<W>(cpu, op, value.into())
}

#[inline(always)]
fn store_quickly<W: Width>(cpu: &mut Cpu, op: &Op) -> Step {
    let (at, value) = (Indexed::<0>::linear(cpu, op), Reg::<1>::read::<W>(cpu, op)?);
    let spot = cpu.admit_quickly::<W, true>(op, at).ok_or(Stop::Missed);
    spot.map(|spot| spot.write(W::truncate(value)))
}

fn load_xmm<T: Pod + Into<u128>, const ALIGNMENT: u64>(cpu: &mut Cpu, op: &Op) -> Step {
    cpu.require_sse()?;
    Any::<1>::require_aligned(cpu, op, ALIGNMENT)?;
    let value: u128 = cpu.load_operand::<T>(op, Reference::LockLoad)?.into();
    cpu.fpu.ymm[usize::from(op.operands[0])][..16].copy_from_slice(&value.to_le_bytes());
    Ok(())
}

fn store_xmm<T: Pod, const ALIGNMENT: u64>(cpu: &mut Cpu, op: &Op) -> Step {
    cpu.require_sse()?;
    Any::<0>::require_aligned(cpu, op, ALIGNMENT)?;
    let value = &cpu.fpu.ymm[usize::from(op.operands[1])][..size_of::<T>()];
    cpu.store_operand::<T>(op, bytemuck::pod_read_unaligned(value), Reference::LockStore)
}
