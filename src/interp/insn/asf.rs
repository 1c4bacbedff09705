//! The ASF instructions (specification chapter 5), and the ones that a region disallows (6.3).

use iced_x86::{Code, CpuidFeature, Mnemonic as M, OpKind};

use crate::asf::{Cause, Checkpoint, Intent, LINE_SIZE, Line, Reference, Refusal};
use crate::interp::code::{AsfOpcode, Insn};
use crate::interp::cpu::slot::{RAX, RSP};
use crate::interp::op::{Action, Op, ending, general};
use crate::interp::operand::{Any, Memory, Place, Source};
use crate::interp::width::Width;
use crate::interp::{Cpu, Step, Stop, require};
use crate::x86::Linear;
use crate::x86::exception::Exception;

pub fn lower(insn: &Insn, opcode: AsfOpcode) -> Action {
    match opcode {
        AsfOpcode::Speculate => ending(speculate::<false>),
        AsfOpcode::SpeculateInverted => ending(speculate::<true>),
        AsfOpcode::Commit => ending(commit),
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
        (M::Mov, false) => by_width!(size, W => general(load::<W>)),
        (M::Mov, true) => by_width!(size, W => general(store::<W>)),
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
fn require_asf_mode(cpu: &Cpu) -> Step {
    require(cpu.sys.protected_mode(), Exception::UD)
}

fn settle(cpu: &Cpu, outcome: Result<(), Refusal>) -> Step {
    require_asf_mode(cpu).and_then(|()| outcome.map_err(|refusal| cpu.refuse(refusal)))
}

fn speculate<const INVERTED: bool>(cpu: &mut Cpu, _: &Op) -> Step {
    require_asf_mode(cpu)?;
    if cpu.shared.crowded.get() {
        return Err(Stop::Crowded);
    }
    let checkpoint = Checkpoint { rip: cpu.rip, rsp: cpu.regs[RSP] };
    let outcome = cpu.shared.asf.borrow_mut().speculate(cpu.id, checkpoint, INVERTED);
    settle(cpu, outcome).map(|()| cpu.set_asf_status(0))
}

fn commit(cpu: &mut Cpu, _: &Op) -> Step {
    let outcome = cpu.shared.asf.borrow_mut().commit(cpu.id);
    settle(cpu, outcome).map(|()| cpu.set_asf_status(0))
}

fn abort(cpu: &mut Cpu, _: &Op) -> Step {
    require_asf_mode(cpu)?;
    require(cpu.abort(Cause::Abort(cpu.regs[RAX] as u16)), Exception::GP0)?;
    Err(Stop::Aborted)
}

fn release(cpu: &mut Cpu, op: &Op) -> Step {
    let line = cpu.hint(op).map(|at| Line(at.0 / LINE_SIZE as u64));
    let outcome = cpu.shared.asf.borrow_mut().release(cpu.id, line);
    settle(cpu, outcome)
}

fn address(cpu: &Cpu, op: &Op, len: usize, intent: Intent) -> Step<Linear> {
    cpu.linear(op.sreg(), cpu.effective_address(op), len, intent)
}

fn prefetch(cpu: &mut Cpu, op: &Op, reference: Reference) -> Step {
    let intent = if reference == Reference::LockPrefetchW { Intent::Write } else { Intent::Read };
    cpu.reference(address(cpu, op, 1, intent)?, 1, reference).map(drop)
}

fn lock_load(cpu: &mut Cpu, op: &Op, data: &mut [u8]) -> Step {
    cpu.read_bytes(address(cpu, op, data.len(), Intent::Read)?, data, Reference::LockLoad)
}

fn lock_store(cpu: &mut Cpu, op: &Op, data: &[u8]) -> Step {
    cpu.write_bytes(address(cpu, op, data.len(), Intent::Write)?, data, Reference::LockStore)
}

fn load<W: Width>(cpu: &mut Cpu, op: &Op) -> Step {
    let mut value = W::zeroed();
    lock_load(cpu, op, bytemuck::bytes_of_mut(&mut value))?;
    Any::<0>::write::<W>(cpu, op, value.into())
}

fn store<W: Width>(cpu: &mut Cpu, op: &Op) -> Step {
    let value = W::truncate(Any::<1>::read::<W>(cpu, op)?);
    lock_store(cpu, op, bytemuck::bytes_of(&value))
}

fn load_xmm<T, const ALIGNMENT: u64>(cpu: &mut Cpu, op: &Op) -> Step {
    cpu.require_sse()?;
    Any::<1>::require_aligned(cpu, op, ALIGNMENT)?;
    let mut value = [0; 16];
    lock_load(cpu, op, &mut value[..size_of::<T>()])?;
    cpu.fpu.ymm[usize::from(op.operands[0])][..16].copy_from_slice(&value);
    Ok(())
}

fn store_xmm<T, const ALIGNMENT: u64>(cpu: &mut Cpu, op: &Op) -> Step {
    cpu.require_sse()?;
    Any::<0>::require_aligned(cpu, op, ALIGNMENT)?;
    let value = cpu.fpu.ymm[usize::from(op.operands[1])];
    lock_store(cpu, op, &value[..size_of::<T>()])
}
