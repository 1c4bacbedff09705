//! Instructions that flush or write a whole cache line.

use iced_x86::{Code, Mnemonic as M};

use crate::asf::{Intent, LINE_SIZE, Reference};
use crate::interp::code::Insn;
use crate::interp::cpu::slot::RAX;
use crate::interp::op::{Action, Op, general};
use crate::interp::{Cpu, Step, Stop, require};
use crate::x86::Linear;
use crate::x86::exception::Exception;
use crate::x86::paging::Access;
use crate::x86::segment::Sreg;

pub fn lower(insn: &mut Insn) -> Option<Action> {
    Some(match insn.mnemonic() {
        M::Clflush | M::Clflushopt => general(write_back::<true>),
        M::Clwb => general(write_back::<false>),
        M::Clzero => {
            insn.op.base = RAX;
            insn.set_address_size(match insn.code() {
                Code::Clzerow => 2,
                Code::Clzerod => 4,
                _ => 8,
            });
            general(clzero)
        }
        M::Movdir64b => general(movdir64b),
        _ => return None,
    })
}

/// It faults like a load. It needs the line's committed value as a load does, and one that `EVICTS`
/// takes the line from other CPUs like a store.
fn write_back<const EVICTS: bool>(cpu: &mut Cpu, op: &Op) -> Step {
    let at = cpu.linear(op.sreg(), cpu.effective_address(op), 1, Intent::Read)?;
    let mapping = cpu.translate(at, Access::Read, cpu.sys.cpl == 3)?;
    cpu.probe(mapping.address(at), 1, if EVICTS { Intent::Write } else { Intent::Read });
    Ok(())
}

fn clzero(cpu: &mut Cpu, op: &Op) -> Step {
    let at = cpu.linear(op.sreg(), cpu.effective_address(op), 1, Intent::Write)?;
    cpu.write_bytes(Linear(at.0 & !(LINE_SIZE as u64 - 1)), &[0; LINE_SIZE], Reference::Store)
}

fn movdir64b(cpu: &mut Cpu, op: &Op) -> Step {
    // The store is atomic, which a copy is only while no vCPU runs natively.
    if cpu.shared.crowded.get() {
        return Err(Stop::Crowded);
    }
    let mut line = [0; LINE_SIZE];
    let from = cpu.linear(op.sreg(), cpu.effective_address(op), LINE_SIZE, Intent::Read)?;
    let offset = cpu.regs[op.operands[0]] & op.address_mask();
    let to = cpu.linear(Sreg::Es, offset, LINE_SIZE, Intent::Write)?;
    require(to.0.is_multiple_of(LINE_SIZE as u64), Exception::GP0)?;
    cpu.read_bytes(from, &mut line, Reference::Load)?;
    cpu.write_bytes(to, &line, Reference::Store)
}
