//! What CPUs may do differently when an instruction faults.

use iced_x86::{Instruction, Mnemonic as M, OpKind};

use super::codes::{Group, HOST_IS_AMD, is_far};
use super::layout::Outcome;
use crate::x86::exception::vector::{AC, GP, NP, PF, SS, UD};

/// The parts of two outcomes that need not be alike. Both must still stop at the same rIP.
#[derive(Clone, Copy, Default)]
pub struct Excused {
    pub exception: bool,
    pub general_registers: bool,
    pub fpu: bool,
    pub memory: bool,
}

/// What is excused when `instruction` has faulted on the host.
pub fn excused(instruction: &Instruction, host: &Outcome, ours: &Outcome) -> Excused {
    let mnemonic = instruction.mnemonic();
    let in_parts = works_in_parts(instruction);
    let is_wide = instruction.memory_size().size() > 8 && mnemonic != M::Cmpxchg16b;
    // Intel's fast strings may stop some way short of the fault.
    let stops_short = !*HOST_IS_AMD
        && instruction.has_rep_prefix()
        && instruction.is_string_instruction()
        && instruction.rflags_modified() == 0;
    let uses_mmx = (0..instruction.op_count()).any(|n| instruction.op_register(n).is_mm());

    let vectors = [host.exception.vector, ours.exception.vector];
    let are = |first, second| vectors == [first, second] || vectors == [second, first];
    let either = |vector| vectors.contains(&vector);
    let about_memory = vectors.iter().all(|vector| [NP, SS, GP, PF, AC].contains(vector));
    // The order of the faults of one instruction is not defined (APM 2, 8.5).
    let exception = about_memory && (either(AC) || in_parts && (either(PF) || either(SS)))
        // A bad target and a bad stack.
        || mnemonic == M::Call && (are(GP, PF) || are(GP, SS))
        // A misaligned operand outside the stack segment.
        || is_wide && are(GP, SS)
        // The pieces of a wide operand, in either order.
        || is_wide && are(PF, PF) && !*HOST_IS_AMD && host.cr2.abs_diff(ours.cr2) < 32
        || stops_short && about_memory
        // How many of their bytes are fetched.
        || matches!(mnemonic, M::Ud0 | M::Ud1) && are(UD, PF);
    Excused {
        exception,
        general_registers: stops_short || matches!(mnemonic, M::Popa | M::Popad),
        // The x87's tags and stack top may have been set for MMX already.
        fpu: in_parts || uses_mmx && !*HOST_IS_AMD,
        memory: in_parts
            || stops_short
            || mnemonic == M::Call
            || is_wide && instruction.op0_kind() == OpKind::Memory,
    }
}

/// Whether the instruction makes several accesses in no set order, so that a fault may leave some
/// of them done.
pub fn works_in_parts(instruction: &Instruction) -> bool {
    use M::*;
    let mnemonic = instruction.mnemonic();
    is_far(instruction.code())
        || instruction.is_vsib()
        || Group::of(instruction.code()) == Group::SavedState
        || matches!(mnemonic, Enter | Pusha | Pushad | Popa | Popad | Bound)
        || matches!(mnemonic, Lds | Les | Lfs | Lgs | Lss)
        || matches!(mnemonic, Fnstenv | Fnsave | Fldenv | Frstor)
        || matches!(mnemonic, Maskmovq | Maskmovdqu | Vmaskmovdqu)
        || matches!(mnemonic, Vmaskmovps | Vmaskmovpd | Vpmaskmovd | Vpmaskmovq)
}
