//! The few things that compiled code asks of the monitor without returning to it: the usual cases
//! of ASF's instructions, of accesses near protected lines, and of reading the time.
//!
//! A call finds its argument in the [`Context`](super::Context), and leaves its answer there. Zero
//! means that the interpreter must run the instruction. No call changes the TLB or drops code.

use std::arch::naked_asm;

use super::context::{BIAS, field, unload_vectors};
use super::region_log;
use crate::asf::Reference;
use crate::interp::code::BlockKind;
use crate::interp::cpu::slot::RSP;
use crate::interp::op::Op;
use crate::interp::{Cpu, insn};
use crate::x86::Linear;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Call {
    /// From a linear address and a length to the host's pointer.
    Reference(Reference),
    /// These take the offset of the next instruction, and give the [`answer`] for its block.
    Speculate {
        inverted: bool,
    },
    Commit,
    ReadTsc,
}

pub const CALLS: [Call; 10] = [
    Call::Reference(Reference::Load),
    Call::Reference(Reference::Store),
    Call::Reference(Reference::LockLoad),
    Call::Reference(Reference::LockStore),
    Call::Reference(Reference::LockPrefetch),
    Call::Reference(Reference::LockPrefetchW),
    Call::Speculate { inverted: false },
    Call::Speculate { inverted: true },
    Call::Commit,
    Call::ReadTsc,
];

pub type Gate = unsafe extern "sysv64" fn();

/// For each of [`CALLS`], what compiled code calls.
pub const GATES: [Gate; CALLS.len()] = [
    gate::<0>,
    gate::<1>,
    region_log::reference::<2>,
    region_log::reference::<3>,
    region_log::reference::<4>,
    region_log::reference::<5>,
    region_log::speculate::<6>,
    gate::<7>,
    region_log::commit::<8>,
    gate::<9>,
];

pub const fn answer(kind: BlockKind) -> u8 {
    1 + kind as u8
}

/// Keeps every general register. The vector registers go back to the vCPU.
#[unsafe(naked)]
pub unsafe extern "sysv64" fn gate<const INDEX: usize>() {
    naked_asm!(
        "cmp byte ptr [r15 + {loaded}], 0",
        "jne 3f",
        "2:",
        "push rax", "push rcx", "push rdx", "push rsi", "push rdi",
        "push r8", "push r9", "push r10", "push r11", "push r11",
        "lea rdi, [r15 - {bias}]", "mov rsi, r12",
        "call {serve}",
        "pop r11", "pop r11", "pop r10", "pop r9", "pop r8",
        "pop rdi", "pop rsi", "pop rdx", "pop rcx", "pop rax",
        "ret",
        "3:",
        "call {unload}",
        "jmp 2b",
        loaded = const field::LOADED.displacement,
        bias = const BIAS,
        serve = sym serve::<INDEX>,
        unload = sym unload_vectors,
    )
}

extern "sysv64" fn serve<const INDEX: usize>(cpu: &mut Cpu, rsp: u64) {
    cpu.publish_log();
    let argument = cpu.context.argument;
    cpu.context.argument = match const { CALLS[INDEX] } {
        Call::Reference(reference) => {
            let len = cpu.context.length.into();
            let spot = cpu.try_admit::<u8>(Linear(argument), len, reference);
            spot.map_or(0, |spot| spot.host_address() as u64)
        }
        // The time of a seeded run follows from the count of instructions.
        Call::ReadTsc if cpu.shared.is_seeded() => 0,
        Call::ReadTsc => cpu.tsc().unwrap_or(0),
        // A record would need the count of instructions and the stack.
        _ if cpu.shared.recording.get() => 0,
        call => {
            let mut op = Op::default();
            (op.page_offset, cpu.regs[RSP]) = (argument as u16, rsp);
            let done = match call {
                Call::Speculate { inverted: false } => insn::speculate::<false, true>(cpu, &op),
                Call::Speculate { inverted: true } => insn::speculate::<true, true>(cpu, &op),
                _ => insn::commit::<true>(cpu, &op),
            };
            done.map_or(0, |_| answer(cpu.prepare_for_regions()).into())
        }
    };
}
