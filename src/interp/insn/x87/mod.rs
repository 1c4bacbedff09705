//! The x87 instructions.

mod control;
mod environment;
mod host;
mod operation;
#[cfg(test)]
mod tests;
mod twins;

use iced_x86::{Instruction, OpKind};

use self::operation::Operation;
use crate::interp::code::Insn;
use crate::interp::op::{Action, Op, general};
use crate::interp::operand::{Any, Memory};
use crate::interp::{Cpu, Step, require};
use crate::x86::bits::cr0;
use crate::x86::exception::{Exception, vector};
use crate::x86::x87::status;
use crate::x86::xsave::number;

pub fn lower(insn: &mut Insn) -> Option<Action> {
    let Some(operation) = Operation::of(insn) else {
        return control::lower(insn);
    };
    insn.op.operands = operation.pack();
    insn.op.set_imm(opcode(insn.bytes)?.into());
    Some(
        match insn.op_kinds().any(|kind| kind == OpKind::Memory).then(|| insn.memory_size().size())
        {
            None => general(execute::<0>),
            Some(2) => general(execute::<2>),
            Some(4) => general(execute::<4>),
            Some(8) => general(execute::<8>),
            Some(_) => general(execute::<10>),
        },
    )
}

/// The [`opcode`] of an instruction that works on the register stack.
pub fn stack_opcode(instruction: &Instruction, bytes: &[u8]) -> Option<u16> {
    opcode(bytes).filter(|_| Operation::of(instruction).is_some())
}

/// The eleven bits that the x87 remembers of an instruction. No prefix looks like an escape.
fn opcode(bytes: &[u8]) -> Option<u16> {
    let pair = bytes.windows(2).find(|pair| pair[0] & 0xF8 == 0xD8)?;
    Some(u16::from_be_bytes([pair[0] & 7, pair[1]]))
}

/// An instruction that works on the register stack, and has `BYTES` of memory as an operand.
fn execute<const BYTES: usize>(cpu: &mut Cpu, op: &Op) -> Step {
    cpu.wait_for_x87()?;
    // SAFETY: `lower` packed it.
    let operation = unsafe { Operation::unpack(op.operands) };
    // The pointers are offsets, except in real mode.
    let real = !cpu.sys.protected_mode();
    let base = if real { cpu.regs[op.segment] } else { 0 };
    let offset = cpu.effective_address(op);
    let mut memory = 0;
    if BYTES != 0 && !operation.writes_memory() {
        memory = number(&Any::<0>::load::<[u8; BYTES]>(cpu, op)?);
    }
    let before = (cpu.fpu.status, cpu.fpu.tags);
    operation.run(&mut cpu.fpu, &mut memory, &mut cpu.flags);
    if operation.writes_memory() {
        // An unmasked exception leaves no result to store, unless it only says that it is inexact.
        let stored = if cpu.fpu.unmasked_exceptions() & !status::PRECISION == 0 {
            Any::<0>::store::<[u8; BYTES]>(
                cpu,
                op,
                std::array::from_fn(|i| memory.to_le_bytes()[i]),
            )
        } else {
            cpu.check_store(op.sreg(), offset, BYTES)
        };
        // A store changes no register's value, so this undoes all of it.
        stored.inspect_err(|_| (cpu.fpu.status, cpu.fpu.tags) = before)?;
    }
    cpu.fpu.last_opcode = op.imm() as u16;
    cpu.fpu.last_ip = if real { cpu.sys.code_address(cpu.rip_of(op)).0 } else { cpu.rip_of(op) };
    if BYTES != 0 {
        cpu.fpu.last_operand = offset.wrapping_add(base);
    }
    Ok(())
}

impl Cpu {
    /// Gives the host's x87 the guest's state, unless an instruction could then raise an exception.
    #[inline(never)]
    pub(in crate::interp) fn lend_x87(&self) -> bool {
        let is_masked = !self.fpu.control & status::EXCEPTIONS == 0;
        (is_masked && self.require_x87().is_ok()).then(|| host::lend(&self.fpu)).is_some()
    }

    #[inline(never)]
    pub(in crate::interp) fn reclaim_x87(&mut self) {
        host::reclaim(&mut self.fpu);
    }

    /// Raises #NM while the system emulates the x87 or has yet to switch its state.
    #[inline]
    pub(super) fn require_x87(&self) -> Step {
        require(self.sys.cr0 & (cr0::EM | cr0::TS) == 0, Exception::new(vector::NM))
    }

    /// Raises #MF if an unmasked exception is pending. The machine has no FERR# line, so CR0.NE
    /// makes no difference.
    #[inline]
    pub(super) fn require_x87_ready(&self) -> Step {
        require(self.fpu.unmasked_exceptions() == 0, Exception::new(vector::MF))
    }

    /// The checks of every x87 instruction whose name does not start with FN.
    #[inline]
    fn wait_for_x87(&self) -> Step {
        self.require_x87()?;
        self.require_x87_ready()
    }
}
