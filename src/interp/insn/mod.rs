//! The instructions. Each module has their bodies, and a `lower` that picks the body for a
//! decoded instruction of its kind.

mod alu;
mod asf;
mod bits;
mod branch;
mod cache;
mod control;
mod data;
mod decimal;
mod far;
mod hint;
mod hypercall;
mod multiply;
mod port;
mod segment;
mod shift;
mod stack;
mod string;
mod vector;
mod x87;
mod xsave;

pub use asf::{commit, is_disallowed, speculate};
pub use hint::does_nothing;
pub use vector::{VectorNeeds, VectorUnit, vector_needs};
pub use x87::stack_opcode;

use super::code::Insn;
use super::op::{Action, ending};
use super::{Cpu, Stop};
use crate::x86::cpuid::CpuModel;
use crate::x86::exception::Exception;

/// What an instruction does on this CPU.
pub fn lower(insn: &mut Insn, model: &CpuModel) -> Action {
    if let Some(opcode) = insn.asf {
        return asf::lower(insn, opcode);
    }
    if insn.in_region && asf::is_disallowed(insn) {
        return ending(|_: &mut Cpu, _: &_| Err(Stop::Disallowed));
    }
    if let Some(action) = hint::lower(insn).or_else(|| hypercall::lower(insn)) {
        return action;
    }
    if !insn.cpuid_features().iter().all(|&feature| model.offers(feature)) {
        return undefined();
    }
    let kinds = [
        segment::lower,
        control::lower,
        data::lower,
        alu::lower,
        branch::lower,
        stack::lower,
        shift::lower,
        bits::lower,
        multiply::lower,
        string::lower,
        far::lower,
        port::lower,
        decimal::lower,
        cache::lower,
        vector::lower,
        x87::lower,
        xsave::lower,
    ];
    kinds.into_iter().find_map(|lower| lower(insn)).unwrap_or_else(undefined)
}

pub fn undefined() -> Action {
    ending(|_: &mut Cpu, _: &_| Err(Exception::UD.into()))
}
