//! The instructions that manage the x87 and compute nothing.

use iced_x86::Mnemonic as M;

use super::environment::{Format, Image};
use crate::asf::{Intent, Reference};
use crate::interp::code::Insn;
use crate::interp::op::{Action, Op, general};
use crate::interp::operand::{Any, Memory, Place};
use crate::interp::{Cpu, Step, require};
use crate::x86::bits::cr0;
use crate::x86::exception::{Exception, vector};
use crate::x86::x87::{INITIAL_CONTROL, status};

pub fn lower(insn: &mut Insn) -> Option<Action> {
    let mnemonic = insn.mnemonic();
    let mut sized = |action| {
        insn.op.set_imm(insn.size(0) as u64);
        action
    };
    Some(match mnemonic {
        M::Wait => general(fwait),
        M::Fninit => general(fninit),
        M::Fnclex => general(fnclex),
        M::Fnstsw => general(fnstsw),
        M::Fnstcw => general(fnstcw),
        M::Fldcw => general(fldcw),
        M::Fnstenv => sized(general(save::<false>)),
        M::Fnsave => sized(general(save::<true>)),
        M::Fldenv => sized(general(restore::<false>)),
        M::Frstor => sized(general(restore::<true>)),
        // These meant something to the 8087 and the 80287.
        M::Fneni | M::Fndisi | M::Fnsetpm => general(|cpu: &mut Cpu, _: &Op| cpu.require_x87()),
        _ => return None,
    })
}

fn fwait(cpu: &mut Cpu, _: &Op) -> Step {
    require(!cpu.sys.cr0 & (cr0::MP | cr0::TS) != 0, Exception::new(vector::NM))?;
    cpu.require_x87_ready()
}

/// The registers keep their contents.
fn fninit(cpu: &mut Cpu, _: &Op) -> Step {
    cpu.require_x87()?;
    let fpu = &mut cpu.fpu;
    (fpu.control, fpu.status, fpu.tags) = (INITIAL_CONTROL, 0, 0);
    (fpu.last_opcode, fpu.last_ip, fpu.last_operand) = (0, 0, 0);
    Ok(())
}

fn fnclex(cpu: &mut Cpu, _: &Op) -> Step {
    cpu.require_x87()?;
    cpu.fpu.status &= status::TOP | status::CONDITION;
    Ok(())
}

fn fnstsw(cpu: &mut Cpu, op: &Op) -> Step {
    cpu.require_x87()?;
    Any::<0>::write::<u16>(cpu, op, cpu.fpu.status.into())
}

fn fnstcw(cpu: &mut Cpu, op: &Op) -> Step {
    cpu.require_x87()?;
    Any::<0>::store(cpu, op, cpu.fpu.control)
}

fn fldcw(cpu: &mut Cpu, op: &Op) -> Step {
    cpu.wait_for_x87()?;
    let control = Any::<0>::load(cpu, op)?;
    cpu.fpu.set_control_and_status(control, cpu.fpu.status);
    Ok(())
}

fn image(cpu: &Cpu, len: usize) -> Image {
    let field_bytes = if matches!(len, 14 | 94) { 2 } else { 4 };
    Image::of(&cpu.fpu, Format { field_bytes, real: !cpu.sys.protected_mode() })
}

/// FNSTENV, or with `REGISTERS` FNSAVE. The immediate is the operand's size.
fn save<const REGISTERS: bool>(cpu: &mut Cpu, op: &Op) -> Step {
    cpu.require_x87()?;
    let len = op.imm() as usize;
    let at = cpu.linear(op.sreg(), cpu.effective_address(op), len, Intent::Write)?;
    cpu.write_bytes(at, &image(cpu, len).bytes_mut()[..len], Reference::Store)?;
    if REGISTERS {
        return fninit(cpu, op);
    }
    cpu.fpu.set_control_and_status(cpu.fpu.control | status::EXCEPTIONS, cpu.fpu.status);
    Ok(())
}

/// FLDENV, or with `REGISTERS` FRSTOR.
fn restore<const REGISTERS: bool>(cpu: &mut Cpu, op: &Op) -> Step {
    cpu.wait_for_x87()?;
    let len = op.imm() as usize;
    let at = cpu.linear(op.sreg(), cpu.effective_address(op), len, Intent::Read)?;
    let mut image = image(cpu, len);
    cpu.read_bytes(at, &mut image.bytes_mut()[..len], Reference::Load)?;
    image.load_words(&mut cpu.fpu);
    image.load_pointers(&mut cpu.fpu);
    if REGISTERS {
        image.load_registers(&mut cpu.fpu);
    }
    Ok(())
}
