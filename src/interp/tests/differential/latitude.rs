//! What the manuals leave undefined, and where real CPUs differ from each other.

use iced_x86::{
    Code, CpuidFeature, Instruction, Mnemonic as M, OpKind, Register, RflagsBits as Bits,
};

use super::codes::{Group, HOST_IS_AMD, is_far};
use super::layout::{Case, DATA, State, image_offset};
use crate::interp::tests::harness::selector::{USER_CODE_64, USER_DATA};
use crate::x86::bits::rflags;
use crate::x86::exception::vector;

/// The count and the width of a shift or rotation. `cl` is `None` if its value is not known.
fn shift_of(instruction: &Instruction, cl: Option<u64>) -> Option<(Option<u64>, u64)> {
    use M::*;
    if !matches!(
        instruction.mnemonic(),
        Shl | Sal | Shr | Sar | Rol | Ror | Rcl | Rcr | Shld | Shrd
    ) {
        return None;
    }
    let bits = 8 * instruction.memory_size().size() as u64;
    let count = instruction.try_immediate(instruction.op_count() - 1).ok().or(cl);
    Some((count.map(|count| count % bits.max(32)), bits))
}

/// The flags that are undefined after an instruction, given those that were before it. `None` if
/// its other results may be undefined too.
pub fn undefined_after(instruction: &Instruction, before: u32, cl: Option<u64>) -> Option<u32> {
    if instruction.rflags_read() & before != 0 {
        return None;
    }
    let Some((count, bits)) = shift_of(instruction, cl) else {
        return Some(before & !instruction.rflags_modified() | instruction.rflags_undefined());
    };
    let mnemonic = instruction.mnemonic();
    let reaches = |least| count.map_or(least < bits.max(32), |count| count >= least);
    if matches!(mnemonic, M::Shld | M::Shrd) && reaches(bits) {
        return None;
    }
    let rotates = matches!(mnemonic, M::Rol | M::Ror | M::Rcl | M::Rcr);
    let only = |condition, flags| if condition { flags } else { 0 };
    let written = Bits::OF | Bits::CF | only(!rotates, Bits::SF | Bits::ZF | Bits::PF);
    let undefined = only(reaches(1) && !rotates, Bits::AF)
        | only(reaches(2), Bits::OF)
        | only(reaches(bits) && matches!(mnemonic, M::Shl | M::Sal | M::Shr), Bits::CF);
    Some(before & !only(count.is_some_and(|count| count != 0), written) | undefined)
}

/// Notes what is open about a case of one instruction that makes these accesses. Returns whether
/// the case is fit to run.
pub fn settle(case: &mut Case, accesses: &[(u64, usize)]) -> bool {
    let instruction = case.listing[0].0;
    let Some(undefined) = undefined_after(&instruction, 0, Some(case.start.gpr[1])) else {
        return false;
    };
    case.undefined = undefined;
    if works_in_parts(&instruction) {
        // Which of the parts must be aligned, and how far, varies.
        case.start.rflags &= !rflags::AC;
    }
    let Some(&(address, size)) = accesses.first() else { return true };
    if matches!(instruction.mnemonic(), M::Maskmovq | M::Maskmovdqu | M::Vmaskmovdqu) {
        select_all_if_it_may_fault(case, &instruction, address);
    }
    // The host has components that the model lacks, and steering the address may have named them.
    if instruction.cpuid_features() == [CpuidFeature::XSAVE]
        && (case.start.get(Register::EAX) > 7 || case.start.get(Register::EDX) != 0)
    {
        return false;
    }

    // The x87's pointers to its last instruction and operand are kept or not as each CPU sees fit.
    // So are reserved fields, and the bits of MXCSR that exist.
    let open: &[(usize, usize)] = match (instruction.mnemonic(), size) {
        (M::Fnstenv | M::Fnsave, 14 | 94) => &[(6, 14)],
        (M::Fnstenv | M::Fnsave, _) => &[(2, 4), (6, 8), (10, 28)],
        (M::Fxsave | M::Fxsave64 | M::Xsave | M::Xsave64, _) => &[(5, 24), (28, 32), (416, 464)],
        // Intel's CPUs write only the selector.
        (M::Push, _) if instruction.op0_register().is_segment_register() && !*HOST_IS_AMD => {
            &[(2, size)]
        }
        _ => &[],
    };
    if let Some(offset) = image_offset(address) {
        case.unspecified.extend(open.iter().map(|(start, end)| offset + start..offset + end));
    }

    // A lock that spans lines stalls every CPU of the host, whose kernel may punish that.
    let locks = instruction.has_lock_prefix() || instruction.mnemonic() == M::Xchg;
    let strays = instruction.op1_kind() == OpKind::Register
        && matches!(instruction.mnemonic(), M::Bts | M::Btr | M::Btc);
    let room = if strays { size } else { 16 };
    !locks || address as usize % room + size <= room
}

/// Bytes that MASKMOVQ and MASKMOVDQU do not select may fault or not.
fn select_all_if_it_may_fault(case: &mut Case, instruction: &Instruction, address: u64) {
    let in_data = image_offset(address).is_some_and(|at| (DATA.start..DATA.end - 16).contains(&at));
    if in_data && case.start.code_bits() == 64 {
        return;
    }
    let (mask, fpu) = (instruction.op2_register(), &mut case.start.fpu);
    if mask.is_mm() {
        fpu.x87[mask.number()] |= u128::from(u64::MAX);
    } else {
        fpu.ymm[mask.number()][..16].fill(0xFF);
    }
}

/// Whether a far transfer to this selector and offset does the same on every CPU.
pub fn is_portable_transfer(code: Code, from: &State, (selector, offset): (u16, u64)) -> bool {
    let to_64_bit = selector | 3 == USER_CODE_64;
    let changes_mode = to_64_bit != (from.code_bits() == 64);
    // A call may address its stack in the old mode or in the new one.
    let stack_is_clear = code.mnemonic() != M::Call && from.selectors[2] == USER_DATA;
    (!changes_mode || stack_is_clear) && (to_64_bit || offset >> 32 == 0 || *HOST_IS_AMD)
}

/// Whether an instruction that raises one of these exceptions on one CPU may raise the other on
/// another, or the same one with another code or address.
pub fn may_fault_either_way(instruction: &Instruction, vectors: [u8; 2]) -> bool {
    let either = |vector| vectors.contains(&vector);
    let about_memory = |vector| matches!(vector, vector::SS | vector::GP | vector::PF | vector::AC);
    if either(vector::UD) {
        // How many bytes of UD0 and UD1 are fetched.
        return either(vector::PF) && matches!(instruction.mnemonic(), M::Ud0 | M::Ud1);
    }
    if works_in_parts(instruction) && (either(vector::PF) || either(vector::SS)) {
        return vectors.into_iter().all(|vector| about_memory(vector) || vector == vector::NP);
    }
    either(vector::AC) && vectors.into_iter().all(about_memory)
}

/// Whether the instruction makes several accesses in no set order, so that a fault may leave some
/// of them done.
pub fn works_in_parts(instruction: &Instruction) -> bool {
    use M::*;
    is_far(instruction.code())
        || instruction.is_vsib()
        || Group::of(instruction.code()) == Group::SavedState
        || matches!(instruction.mnemonic(), Enter | Pusha | Pushad | Popa | Popad | Bound)
        || matches!(instruction.mnemonic(), Lds | Les | Lfs | Lgs | Lss)
        || matches!(instruction.mnemonic(), Fnstenv | Fnsave | Fldenv | Frstor)
        || matches!(instruction.mnemonic(), Maskmovq | Maskmovdqu | Vmaskmovdqu)
        || matches!(instruction.mnemonic(), Vmaskmovps | Vmaskmovpd | Vpmaskmovd | Vpmaskmovq)
}

/// Whether memory may have changed although the instruction faulted.
pub fn may_store_before_fault(instruction: &Instruction) -> bool {
    let is_wide = instruction.op0_kind() == OpKind::Memory && instruction.memory_size().size() > 8;
    let is_exchange = instruction.mnemonic() == M::Cmpxchg16b;
    works_in_parts(instruction) || is_wide && !is_exchange || instruction.mnemonic() == M::Call
}
