//! Far control transfers: far branches, software interrupts, and system calls.

use iced_x86::{Code, Mnemonic as M, OpKind};

use crate::interp::code::Insn;
use crate::interp::cpu::slot::{R11, RCX, RDX, RSP};
use crate::interp::op::{Action, Op, ending, place};
use crate::interp::width::Width;
use crate::interp::{Cpu, Step, require};
use crate::x86::bits::{efer, rflags};
use crate::x86::exception::{Event, Exception, vector};
use crate::x86::segment::{Segment, Sreg, attr};

pub fn lower(insn: &mut Insn) -> Option<Action> {
    let pointer_size = match insn.op0_kind() {
        OpKind::FarBranch16 => 2,
        OpKind::FarBranch32 => 4,
        _ => insn.memory_size().size().saturating_sub(2),
    };
    Some(match insn.mnemonic() {
        M::Jmp => by_word!(pointer_size, W => ending(branch::<false, W>)),
        M::Call => by_word!(pointer_size, W => ending(branch::<true, W>)),
        M::Retf => {
            by_word!((insn.stack_bytes() - insn.op.imm() as usize) / 2, W => ending(retf::<W>))
        }
        M::Iret => ending(iret::<u16>),
        M::Iretd => ending(iret::<u32>),
        M::Iretq => ending(iret::<u64>),
        M::Int => ending(|cpu: &mut Cpu, op: &Op| {
            cpu.enter_handler(Event::Software(op.imm() as u8), false)
        }),
        M::Int1 => {
            ending(|cpu: &mut Cpu, _: &Op| cpu.enter_handler(Event::Trap(vector::DB), false))
        }
        M::Int3 => {
            ending(|cpu: &mut Cpu, _: &Op| cpu.enter_handler(Event::Software(vector::BP), false))
        }
        M::Into => ending(into),
        M::Syscall => ending(syscall),
        M::Sysret => ending(sysret::<u32>),
        M::Sysretq => ending(sysret::<u64>),
        M::Sysenter => ending(sysenter),
        M::Sysexit if insn.code() == Code::Sysexitd => ending(sysexit),
        _ => return None,
    })
}

impl Cpu {
    /// The offset and the selector in a far-pointer memory operand.
    pub(super) fn load_far_pointer<W: Width>(&mut self, op: &Op) -> Step<(u64, u16)> {
        let at = self.effective_address(op);
        Ok((
            self.load::<W>(op.sreg(), at)?.into(),
            self.load(op.sreg(), at.wrapping_add(W::BYTES) & op.address_mask())?,
        ))
    }

    /// Loads the fixed segments of a fast system call or return, without looking at the GDT.
    fn enter_flat(&mut self, code: u16, stack: u16, cpl: u8, is_64_bit: bool, rip: u64) {
        let at_level = |selector: u16| selector & !3 | u16::from(cpl);
        let attributes = if is_64_bit { attr::FLAT_CODE_64 } else { attr::FLAT_CODE_32 };
        self.sys[Sreg::Ss] = Segment::flat(at_level(stack), attr::FLAT_DATA);
        self.enter_code(Segment::flat(at_level(code), attributes), cpl, rip);
    }
}

fn branch<const CALL: bool, W: Width>(cpu: &mut Cpu, op: &Op) -> Step {
    let (offset, selector) = if op.operands[0] == place::IMMEDIATE {
        (op.imm() & W::MASK, (op.imm() >> 32) as u16)
    } else {
        cpu.load_far_pointer::<W>(op)?
    };
    cpu.far_branch::<W>(selector, offset, CALL)
}

fn retf<W: Width>(cpu: &mut Cpu, op: &Op) -> Step {
    cpu.far_return::<W>(op.imm())
}

fn iret<W: Width>(cpu: &mut Cpu, _: &Op) -> Step {
    cpu.interrupt_return::<W>()
}

fn into(cpu: &mut Cpu, _: &Op) -> Step {
    if cpu.flags.overflow() {
        cpu.enter_handler(Event::Software(vector::OF), false)
    } else {
        Ok(())
    }
}

fn syscall(cpu: &mut Cpu, _: &Op) -> Step {
    require(cpu.sys.efer & efer::SCE != 0, Exception::UD)?;
    let (msrs, long) = (&cpu.sys.msrs, cpu.sys.long_mode());
    let code = (msrs.star >> 32) as u16;
    let (target, cleared) = match cpu.code_bits {
        64 => (msrs.lstar, msrs.sfmask),
        _ if long => (msrs.cstar, msrs.sfmask),
        _ => (msrs.star & u32::MASK, rflags::IF),
    };
    cpu.regs[RCX] = cpu.rip;
    if long {
        cpu.regs[R11] = cpu.rflags();
    }
    cpu.set_rflags(cpu.rflags() & !cleared);
    cpu.enter_flat(code, code.wrapping_add(8), 0, long, target);
    cpu.step_by_new_flags();
    Ok(())
}

fn sysret<W: Width>(cpu: &mut Cpu, _: &Op) -> Step {
    require(cpu.sys.efer & efer::SCE != 0, Exception::UD)?;
    require(cpu.sys.protected_mode() && cpu.sys.cpl == 0, Exception::GP0)?;
    let (base, is_64_bit) = ((cpu.sys.msrs.star >> 48) as u16, W::BITS == 64);
    cpu.set_rflags(if cpu.code_bits == 64 {
        cpu.regs[R11] & !(rflags::RF | rflags::VM)
    } else {
        cpu.rflags() | rflags::IF
    });
    cpu.enter_flat(
        base.wrapping_add(if is_64_bit { 16 } else { 0 }),
        base.wrapping_add(8),
        3,
        is_64_bit,
        cpu.get::<W>(RCX),
    );
    cpu.step_by_new_flags();
    Ok(())
}

/// The selector that SYSENTER and SYSEXIT count from. AMD has neither in long mode.
fn sysenter_base(cpu: &Cpu) -> Step<u16> {
    require(!cpu.sys.long_mode(), Exception::UD)?;
    let base = cpu.sys.msrs.sysenter_cs as u16;
    require(cpu.sys.protected_mode() && base & !3 != 0, Exception::GP0).map(|()| base)
}

fn sysenter(cpu: &mut Cpu, _: &Op) -> Step {
    let base = sysenter_base(cpu)?;
    cpu.control_flags &= !rflags::IF;
    cpu.set::<u32>(RSP, cpu.sys.msrs.sysenter_esp);
    cpu.enter_flat(base, base.wrapping_add(8), 0, false, cpu.sys.msrs.sysenter_eip & u32::MASK);
    Ok(())
}

fn sysexit(cpu: &mut Cpu, _: &Op) -> Step {
    let base = sysenter_base(cpu)?;
    cpu.require_ring_0()?;
    cpu.set::<u32>(RSP, cpu.regs[RCX]);
    cpu.enter_flat(base.wrapping_add(16), base.wrapping_add(24), 3, false, cpu.get::<u32>(RDX));
    Ok(())
}
