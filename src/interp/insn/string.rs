//! String instructions. Repeated moves and stores go a page at a time where they can.

use iced_x86::Mnemonic as M;

use super::alu::{SUB, compute};
use crate::asf::Intent;
use crate::interp::code::Insn;
use crate::interp::cpu::slot::{RAX, RCX, RDI, RDX, RSI};
use crate::interp::op::{Action, Op, general};
use crate::interp::width::Width;
use crate::interp::{Cpu, Step, Stop};
use crate::memory::PAGE_SIZE;
use crate::x86::Linear;
use crate::x86::bits::rflags;
use crate::x86::segment::Sreg;

const MOVS: u8 = 0;
const STOS: u8 = 1;
const LODS: u8 = 2;
const CMPS: u8 = 3;
const SCAS: u8 = 4;
const INS: u8 = 5;
const OUTS: u8 = 6;

/// The prefix, kept as the op's immediate.
const ONCE: u64 = 0;
const WHILE_EQUAL: u64 = 1;
const WHILE_UNEQUAL: u64 = 2;

/// Elements or pages before interrupts get their chance.
const ROUNDS: u64 = 32;
/// Elements that count as one instruction in a seeded run.
const STEADY_STEP: u64 = 1024;

pub fn lower(insn: &mut Insn) -> Option<Action> {
    if !insn.is_string_instruction() {
        return None;
    }
    let prefix = if insn.has_repne_prefix() {
        WHILE_UNEQUAL
    } else if insn.has_repe_prefix() {
        WHILE_EQUAL
    } else {
        ONCE
    };
    insn.op.set_imm(prefix);
    Some(by_width!(insn.memory_size().size(), W => match insn.mnemonic() {
        M::Movsb | M::Movsw | M::Movsd | M::Movsq => general(string::<MOVS, W>),
        M::Stosb | M::Stosw | M::Stosd | M::Stosq => general(string::<STOS, W>),
        M::Lodsb | M::Lodsw | M::Lodsd | M::Lodsq => general(string::<LODS, W>),
        M::Cmpsb | M::Cmpsw | M::Cmpsd | M::Cmpsq => general(string::<CMPS, W>),
        M::Scasb | M::Scasw | M::Scasd | M::Scasq => general(string::<SCAS, W>),
        M::Insb | M::Insw | M::Insd => general(string::<INS, W>),
        _ => general(string::<OUTS, W>),
    }))
}

fn string<const KIND: u8, W: Width>(cpu: &mut Cpu, op: &Op) -> Step {
    let mask = op.address_mask();
    if op.imm() == ONCE {
        return element::<KIND, W>(cpu, op).map(|()| advance::<KIND, W>(cpu, mask, 1));
    }
    // A seeded run's count must not depend on the caches, or on where a debugger has stopped it.
    let steady = cpu.shared.is_seeded() && !(matches!(KIND, INS | OUTS) || cpu.rigorous);
    let (rounds, mut room) = if steady { (STEADY_STEP, STEADY_STEP) } else { (ROUNDS, u64::MAX) };
    for _ in 0..rounds {
        let count = cpu.regs[RCX] & mask;
        if count == 0 {
            return Ok(());
        }
        let done = match (steady || !cpu.stepwise)
            .then(|| bulk::<KIND, W>(cpu, op, count.min(room)))
            .flatten()
        {
            Some(done) => done,
            None => element::<KIND, W>(cpu, op).map(|()| 1)?,
        };
        advance::<KIND, W>(cpu, mask, done);
        cpu.set_masked(RCX, mask, count - done);
        if count == done
            || (matches!(KIND, CMPS | SCAS) && cpu.flags.zero() != (op.imm() == WHILE_EQUAL))
        {
            return Ok(());
        }
        room -= done;
        if room == 0 || (!steady && (cpu.careful || cpu.attention)) {
            break;
        }
    }
    Err(Stop::Unfinished)
}

fn advance<const KIND: u8, W: Width>(cpu: &mut Cpu, mask: u64, elements: u64) {
    let step = if cpu.flag(rflags::DF) {
        (elements * W::BYTES).wrapping_neg()
    } else {
        elements * W::BYTES
    };
    if matches!(KIND, MOVS | LODS | CMPS | OUTS) {
        cpu.set_masked(RSI, mask, cpu.regs[RSI].wrapping_add(step));
    }
    if matches!(KIND, MOVS | STOS | CMPS | SCAS | INS) {
        cpu.set_masked(RDI, mask, cpu.regs[RDI].wrapping_add(step));
    }
}

fn element<const KIND: u8, W: Width>(cpu: &mut Cpu, op: &Op) -> Step {
    let (source, destination, port) = (
        cpu.regs[RSI] & op.address_mask(),
        cpu.regs[RDI] & op.address_mask(),
        cpu.regs[RDX] as u16,
    );
    if matches!(KIND, INS | OUTS) {
        cpu.require_port_access::<W>(port)?;
    }
    let value = match KIND {
        STOS | SCAS => cpu.get::<W>(RAX),
        // A port's data would be lost if the store then faulted.
        INS => cpu
            .check_store(Sreg::Es, destination, size_of::<W>())
            .map(|()| cpu.read_port::<W>(port))?,
        _ => cpu.load::<W>(op.sreg(), source)?.into(),
    };
    match KIND {
        LODS => cpu.set::<W>(RAX, value),
        OUTS => cpu.write_port::<W>(port, value),
        CMPS | SCAS => {
            cpu.flags =
                compute::<SUB, W>(value, cpu.load::<W>(Sreg::Es, destination)?.into(), cpu.flags).1
        }
        _ => cpu.store(Sreg::Es, destination, W::truncate(value))?,
    }
    Ok(())
}

/// Moves or stores up to `count` elements through the TLB, and returns how many.
fn bulk<const KIND: u8, W: Width>(cpu: &Cpu, op: &Op, count: u64) -> Option<u64> {
    if !matches!(KIND, MOVS | STOS) || cpu.flag(rflags::DF) {
        return None;
    }
    let mask = op.address_mask();
    // The start of an operand, and how many elements lie in its page, segment and address size.
    let room = |sreg, register: u8, intent| -> Option<(Linear, u64)> {
        let offset = cpu.regs[register] & mask;
        let at = cpu.linear(sreg, offset, 1, intent).ok()?;
        let elements = count
            .min((PAGE_SIZE - at.page_offset()).min((mask - offset).saturating_add(1)) / W::BYTES);
        let len = (elements * W::BYTES) as usize;
        (len > 0 && cpu.linear(sreg, offset, len, intent).is_ok() && cpu.is_unwatched(at, len))
            .then_some((at, elements))
    };
    let (to, elements) = room(Sreg::Es, RDI, Intent::Write)?;
    if KIND == STOS {
        return cpu.tlb.fill(to, W::truncate(cpu.regs[RAX]), elements as usize).map(|()| elements);
    }
    let (from, available) = room(op.sreg(), RSI, Intent::Read)?;
    let elements = elements.min(available);
    cpu.tlb.copy(from, to, (elements * W::BYTES) as usize).map(|()| elements)
}
