//! The instructions that manage the x87 and compute nothing.

use iced_x86::Mnemonic as M;

use crate::interp::code::Insn;
use crate::interp::op::{Action, Op, general};
use crate::interp::operand::{Any, Memory, Place};
use crate::interp::{Cpu, Step, require};
use crate::x86::bits::cr0;
use crate::x86::exception::{Exception, vector};
use crate::x86::state::FpuState;
use crate::x86::x87::status;

pub fn lower(insn: &Insn) -> Option<Action> {
    Some(match insn.mnemonic() {
        M::Wait => general(fwait),
        M::Fninit => general(fninit),
        M::Fnclex => general(fnclex),
        M::Fnstsw => general(fnstsw),
        M::Fnstcw => general(fnstcw),
        M::Fldcw => general(fldcw),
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
    (fpu.control, fpu.status, fpu.tags) = (FpuState::default().control, 0, 0);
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
