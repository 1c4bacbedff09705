//! Control, debug and model-specific registers, and the other system instructions.

use std::sync::atomic::{Ordering, fence};

use iced_x86::Mnemonic as M;

use crate::interp::code::Insn;
use crate::interp::cpu::slot::{RAX, RBX, RCX, RDX};
use crate::interp::flags::Flags;
use crate::interp::mmu::Requester;
use crate::interp::op::{Action, Op, ending, general};
use crate::interp::operand::{Any, Place, Reg, Source};
use crate::interp::width::Width;
use crate::interp::{Cpu, Step, Stop, require};
use crate::x86::Linear;
use crate::x86::bits::{cr0, cr4, dr6, dr7, efer, rflags, xcr0};
use crate::x86::exception::Exception;
use crate::x86::msr;
use crate::x86::segment::{Sreg, attr};
use crate::x86::state::Activity;

pub fn lower(insn: &mut Insn) -> Option<Action> {
    Some(match insn.mnemonic() {
        M::Mov if insn.op0_register().is_cr() => {
            by_word!(insn.size(1), W => ending(write_control::<W>))
        }
        M::Mov if insn.op1_register().is_cr() => {
            by_word!(insn.size(0), W => general(read_control::<W>))
        }
        M::Mov if insn.op0_register().is_dr() => {
            by_word!(insn.size(1), W => ending(write_debug::<W>))
        }
        M::Mov if insn.op1_register().is_dr() => {
            by_word!(insn.size(0), W => general(read_debug::<W>))
        }
        M::Smsw => {
            by_word!(insn.size(0), W => general(|cpu: &mut Cpu, op: &Op| Any::<0>::write::<W>(cpu, op, cpu.sys.cr0)))
        }
        M::Lmsw => ending(lmsw),
        M::Clts => {
            ending(|cpu: &mut Cpu, _: &Op| cpu.require_ring_0().map(|()| cpu.sys.cr0 &= !cr0::TS))
        }
        M::Invlpg => ending(invlpg),
        M::Invd | M::Wbinvd => general(|cpu: &mut Cpu, _: &Op| cpu.require_ring_0()),
        M::Rdmsr => general(rdmsr),
        M::Wrmsr => ending(wrmsr),
        M::Xgetbv => general(xgetbv),
        M::Xsetbv => ending(xsetbv),
        M::Rdtsc => general(rdtsc),
        M::Rdtscp => general(|cpu: &mut Cpu, op: &Op| {
            rdtsc(cpu, op).map(|()| cpu.regs[RCX] = cpu.sys.msrs.tsc_aux)
        }),
        M::Rdpid => {
            general(|cpu: &mut Cpu, op: &Op| Reg::<0>::write::<u32>(cpu, op, cpu.sys.msrs.tsc_aux))
        }
        M::Rdpmc => general(rdpmc),
        M::Rdrand => by_word!(insn.size(0), W => general(random::<false, W>)),
        M::Rdseed => by_word!(insn.size(0), W => general(random::<true, W>)),
        M::Serialize => ending(serialize),
        M::Cpuid => ending(cpuid),
        M::Hlt => ending(|cpu: &mut Cpu, _: &Op| {
            cpu.require_ring_0().map(|()| cpu.sys.activity = Activity::Halted)
        }),
        M::Cli => general(|cpu: &mut Cpu, _: &Op| {
            require_iopl(cpu).map(|()| cpu.control_flags &= !rflags::IF)
        }),
        M::Sti => general(sti),
        _ => return None,
    })
}

fn require_valid(condition: bool) -> Step {
    require(condition, Exception::GP0)
}

fn read_control<W: Width>(cpu: &mut Cpu, op: &Op) -> Step {
    cpu.require_ring_0()?;
    let value = match op.operands[1] {
        0 => cpu.sys.cr0,
        2 => cpu.sys.cr2,
        3 => cpu.sys.cr3,
        4 => cpu.sys.cr4,
        _ => cpu.shared.platform.task_priority(cpu.id).into(),
    };
    Reg::<0>::write::<W>(cpu, op, value)
}

fn write_control<W: Width>(cpu: &mut Cpu, op: &Op) -> Step {
    cpu.require_ring_0()?;
    let value = cpu.get::<W>(op.operands[1]);
    match op.operands[0] {
        0 => write_cr0(cpu, value)?,
        2 => cpu.sys.cr2 = value,
        3 => {
            require_valid(value & !cpu.shared.model.physical_mask() == 0)?;
            cpu.sys.cr3 = value;
            cpu.tlb.clear_local();
            cpu.flushed = true;
        }
        4 => {
            require_valid(
                value & !cpu.shared.model.cr4_mask() == 0
                    && (value & cr4::PAE != 0 || !cpu.sys.long_mode()),
            )?;
            if (std::mem::replace(&mut cpu.sys.cr4, value) ^ value)
                & (cr4::PSE | cr4::PAE | cr4::PGE)
                != 0
            {
                flush_all(cpu);
            }
        }
        _ => require_valid(value < 16)
            .map(|()| cpu.shared.platform.set_task_priority(cpu.id, value as u8))?,
    }
    cpu.serialise();
    Ok(())
}

fn flush_all(cpu: &mut Cpu) {
    cpu.tlb.clear();
    cpu.flushed = true;
}

fn write_cr0(cpu: &mut Cpu, value: u64) -> Step {
    let has = |bit| value & bit != 0;
    require_valid(
        value >> 32 == 0 && (has(cr0::PE) || !has(cr0::PG)) && (has(cr0::CD) || !has(cr0::NW)),
    )?;
    // Paging turns long mode on and off (APM 2, 14.6).
    let long = has(cr0::PG) && cpu.sys.efer & efer::LME != 0;
    if long != cpu.sys.long_mode() {
        require_valid(!cpu.sys[Sreg::Cs].has(attr::LONG) && cpu.sys.cr4 & cr4::PAE != 0)?;
        cpu.sys.efer ^= efer::LMA;
    }
    if (std::mem::replace(&mut cpu.sys.cr0, value & cr0::DEFINED | cr0::ET) ^ value)
        & (cr0::PG | cr0::WP)
        != 0
    {
        flush_all(cpu);
    }
    Ok(())
}

fn lmsw(cpu: &mut Cpu, op: &Op) -> Step {
    cpu.require_ring_0()?;
    let value = Any::<0>::read::<u16>(cpu, op)?;
    // It can set PE, but not clear it.
    write_cr0(cpu, cpu.sys.cr0 & !0xE | value & 0xF)
}

fn invlpg(cpu: &mut Cpu, op: &Op) -> Step {
    cpu.require_ring_0()?;
    let at = cpu.effective_address(op).wrapping_add(cpu.regs[op.segment]);
    cpu.tlb.invalidate(Linear(if cpu.code_bits == 64 { at } else { at & u32::MASK }));
    cpu.flushed = true;
    Ok(())
}

/// Checks an access to a debug register, and resolves DR4 and DR5 to the ones that they alias.
fn debug_register(cpu: &mut Cpu, number: u8) -> Step<&mut u64> {
    require(!matches!(number, 4 | 5) || cpu.sys.cr4 & cr4::DE == 0, Exception::UD)?;
    cpu.require_ring_0()?;
    if cpu.sys.dr7 & dr7::GD != 0 {
        cpu.raise_debug_trap(dr6::BD);
        return Err(Stop::Preempted);
    }
    Ok(match number {
        0..4 => &mut cpu.sys.dr[usize::from(number)],
        4 | 6 => &mut cpu.sys.dr6,
        _ => &mut cpu.sys.dr7,
    })
}

fn read_debug<W: Width>(cpu: &mut Cpu, op: &Op) -> Step {
    let value = *debug_register(cpu, op.operands[1])?;
    Reg::<0>::write::<W>(cpu, op, value)
}

fn write_debug<W: Width>(cpu: &mut Cpu, op: &Op) -> Step {
    let (number, value) = (op.operands[0], cpu.get::<W>(op.operands[1]));
    let register = debug_register(cpu, number)?;
    require_valid(number < 4 || value >> 32 == 0)?;
    *register = match number {
        0..4 => value,
        4 | 6 => value & (dr6::HITS | dr6::BD | dr6::BS | dr6::BT) | dr6::FIXED,
        _ => value & dr7::WRITABLE | dr7::FIXED,
    };
    Ok(())
}

fn edx_eax(cpu: &Cpu) -> u64 {
    cpu.regs[RDX] << 32 | cpu.get::<u32>(RAX)
}

fn set_edx_eax(cpu: &mut Cpu, value: u64) {
    (cpu.regs[RDX], cpu.regs[RAX]) = (value >> 32, value & u32::MASK);
}

fn rdmsr(cpu: &mut Cpu, _: &Op) -> Step {
    cpu.require_ring_0()?;
    let value =
        cpu.shared.platform.rdmsr(cpu.id, &cpu.sys, &cpu.shared.model, cpu.regs[RCX] as u32);
    set_edx_eax(cpu, value.ok_or(Exception::GP0)?);
    Ok(())
}

fn wrmsr(cpu: &mut Cpu, _: &Op) -> Step {
    cpu.require_ring_0()?;
    let (index, value) = (cpu.regs[RCX] as u32, edx_eax(cpu));
    let device = cpu.actor(true);
    require_valid(cpu.shared.platform.wrmsr(
        cpu.id,
        &mut cpu.sys,
        &cpu.shared.model,
        index,
        value,
        &Requester(&cpu.shared, device),
    ))?;
    cpu.attention = true;
    if index == msr::EFER {
        flush_all(cpu);
    } else if msr::MEMORY_TYPES.contains(&index) {
        cpu.tlb.clear();
    }
    Ok(())
}

fn require_xcr0(cpu: &Cpu) -> Step {
    require(cpu.sys.cr4 & cr4::OSXSAVE != 0, Exception::UD)?;
    require_valid(cpu.get::<u32>(RCX) == 0)
}

fn xgetbv(cpu: &mut Cpu, _: &Op) -> Step {
    require_xcr0(cpu).map(|()| set_edx_eax(cpu, cpu.sys.xcr0))
}

fn xsetbv(cpu: &mut Cpu, _: &Op) -> Step {
    require_xcr0(cpu)?;
    cpu.require_ring_0()?;
    let value = edx_eax(cpu);
    let valid = [xcr0::X87, xcr0::X87 | xcr0::SSE, xcr0::X87 | xcr0::SSE | xcr0::AVX];
    require_valid(valid.contains(&value)).map(|()| cpu.sys.xcr0 = value)
}

fn rdtsc(cpu: &mut Cpu, _: &Op) -> Step {
    cpu.shared.platform.clock().count(cpu.counts().1);
    cpu.tsc().map(|tsc| set_edx_eax(cpu, tsc))
}

impl Cpu {
    #[inline]
    pub(in crate::interp) fn tsc(&self) -> Step<u64> {
        require_valid(self.sys.cpl == 0 || self.sys.cr4 & cr4::TSD == 0)?;
        Ok(self.shared.platform.clock().tsc().wrapping_add(self.sys.msrs.tsc_offset))
    }
}

/// The four counters never count.
fn rdpmc(cpu: &mut Cpu, _: &Op) -> Step {
    let exists = cpu.get::<u32>(RCX) < 4 && !cpu.shared.model.limits.no_counters;
    require_valid((cpu.sys.cpl == 0 || cpu.sys.cr4 & cr4::PCE != 0) && exists)
        .map(|()| set_edx_eax(cpu, 0))
}

/// RDRAND, or RDSEED if `FRESH`.
fn random<const FRESH: bool, W: Width>(cpu: &mut Cpu, op: &Op) -> Step {
    use std::arch::x86_64::{_rdrand64_step, _rdseed64_step};
    let seeded = cpu.shared.random.borrow_mut().as_mut().map(|random| random.u64(..));
    let mut value = seeded.unwrap_or(0);
    let step = if FRESH { _rdseed64_step } else { _rdrand64_step };
    // SAFETY: the model offers each instruction only if the host has it.
    let succeeded = seeded.is_some() || unsafe { step(&mut value) } == 1;
    cpu.flags = Flags::from_bits(0).with_carry(succeeded);
    Reg::<0>::write::<W>(cpu, op, value)
}

/// Like any serialising instruction, it keeps later loads behind earlier stores.
fn serialize(cpu: &mut Cpu, _: &Op) -> Step {
    fence(Ordering::SeqCst);
    cpu.serialise();
    Ok(())
}

fn cpuid(cpu: &mut Cpu, _: &Op) -> Step {
    let values =
        cpu.shared.model.cpuid(cpu.id, &cpu.sys, cpu.regs[RAX] as u32, cpu.regs[RCX] as u32);
    [cpu.regs[RAX], cpu.regs[RBX], cpu.regs[RCX], cpu.regs[RDX]] = values.map(u64::from);
    cpu.serialise();
    Ok(())
}

fn require_iopl(cpu: &Cpu) -> Step {
    require_valid(cpu.sys.cpl <= cpu.iopl())
}

fn sti(cpu: &mut Cpu, op: &Op) -> Step {
    require_iopl(cpu)?;
    if !cpu.flag(rflags::IF) {
        cpu.control_flags |= rflags::IF;
        (cpu.shadow, cpu.shadow_began) = (Some(cpu.next_rip(op)), Some(cpu.counts().0));
        cpu.attention |= cpu.interrupt_is_waiting();
    }
    Ok(())
}
