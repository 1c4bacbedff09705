//! What CPUs may do differently when an instruction faults.

use iced_x86::{CpuidFeature, Instruction, Mnemonic as M, OpKind, Register};

use super::codes::{Group, HOST_IS_AMD, is_far};
use super::layout::{Outcome, mask};
use crate::x86::exception::vector::{AC, BR, GP, NP, PF, SS, UD};

/// The parts of two outcomes that need not be alike. Both must still stop at the same rIP.
#[derive(Clone, Copy, Default)]
pub struct Excused {
    pub exception: bool,
    pub general_registers: bool,
    pub fpu: bool,
    /// The exception flags of MXCSR.
    pub vector_flags: bool,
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
    let [host_is_about_memory, ours_is_about_memory] =
        vectors.map(|vector| [NP, SS, GP, PF, AC].contains(&vector));
    let about_memory = host_is_about_memory && ours_is_about_memory;
    // The order of the faults of one instruction is not defined (APM 2, 8.5).
    let exception = about_memory && (either(AC) || in_parts && (either(PF) || either(SS)))
        // A misaligned operand outside the stack segment, of CMPccXADD.
        || instruction.cpuid_features() == [CpuidFeature::CMPCCXADD] && are(GP, SS)
        // A bad target and a bad stack.
        || mnemonic == M::Call && (are(GP, PF) || are(GP, SS))
        // A misaligned operand outside the stack segment.
        || is_wide && are(GP, SS)
        // The pieces of a wide operand, in either order.
        || is_wide && are(PF, PF) && !*HOST_IS_AMD && host.cr2.abs_diff(ours.cr2) < 32
        // The address that CLZERO was given, or that of its line.
        || mnemonic == M::Clzero && are(PF, PF) && host.cr2 / 64 == ours.cr2 / 64
        || stops_short && about_memory
        || about_memory && blame_different_strings(instruction, host, ours)
        // Intel's CPUs check the lower bound before they read the upper one.
        || !*HOST_IS_AMD && mnemonic == M::Bound && vectors[0] == BR && ours_is_about_memory
        // How many of their bytes are fetched.
        || matches!(mnemonic, M::Ud0 | M::Ud1) && are(UD, PF);
    Excused {
        exception,
        general_registers: stops_short || matches!(mnemonic, M::Popa | M::Popad),
        // The x87's tags and stack top may have been set for MMX already.
        fpu: in_parts || uses_mmx && !*HOST_IS_AMD,
        // Intel's CPUs convert, and raise the flags, before they try the store.
        vector_flags: !*HOST_IS_AMD && mnemonic == M::Vcvtps2ph && about_memory,
        memory: in_parts
            || stops_short
            || mnemonic == M::Call
            || is_wide && instruction.op0_kind() == OpKind::Memory,
    }
}

/// Whether the host's fault is that of the second operand of CMPS, which Intel's CPUs and Zen 4
/// read first, and ours that of the first, as on Zen 5. Only a page fault names its address.
fn blame_different_strings(instruction: &Instruction, host: &Outcome, ours: &Outcome) -> bool {
    let pointers = match (instruction.op0_kind(), instruction.op1_kind()) {
        (OpKind::MemorySegSI, OpKind::MemoryESDI) => [Register::SI, Register::DI],
        (OpKind::MemorySegESI, OpKind::MemoryESEDI) => [Register::ESI, Register::EDI],
        (OpKind::MemorySegRSI, OpKind::MemoryESRDI) => [Register::RSI, Register::RDI],
        _ => return false,
    };
    let blames = |Outcome { state, exception, cr2, .. }: &Outcome, segment, pointer| {
        let width = if state.code_bits() == 64 { 8 } else { 4 };
        let start = state.get(segment).wrapping_add(state.get(pointer));
        let distance = cr2.wrapping_sub(start) & mask(width);
        exception.vector != PF || distance < instruction.memory_size().size() as u64
    };
    blames(ours, instruction.memory_segment(), pointers[0])
        && blames(host, Register::ES, pointers[1])
}

/// Whether the instruction makes several accesses in no set order, so that a fault may leave some
/// of them done.
pub fn works_in_parts(instruction: &Instruction) -> bool {
    use M::*;
    let mnemonic = instruction.mnemonic();
    is_far(instruction.code())
        || instruction.is_vsib()
        || Group::of(instruction.code()) == Group::SavedState
        || matches!(mnemonic, Enter | Pusha | Pushad | Popa | Popad | Bound | Movdiri | Movdir64b)
        || matches!(mnemonic, Lds | Les | Lfs | Lgs | Lss)
        || matches!(mnemonic, Fnstenv | Fnsave | Fldenv | Frstor)
        || matches!(mnemonic, Maskmovq | Maskmovdqu | Vmaskmovdqu)
        || matches!(mnemonic, Vmaskmovps | Vmaskmovpd | Vpmaskmovd | Vpmaskmovq)
}
