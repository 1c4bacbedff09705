//! What the manuals leave undefined, and where real CPUs differ from each other.

use iced_x86::{
    Code, CpuidFeature, Instruction, Mnemonic as M, OpKind, Register, RflagsBits as Bits,
};

use super::codes::{Group, HOST_IS_AMD};
use super::faults::works_in_parts;
use super::layout::{Case, DATA, IMAGE_SIZE, LIMITS, State, image_offset, mask, segment};
use crate::interp::tests::harness::selector::{USER_CODE_64, USER_DATA};
use crate::x86::Linear;
use crate::x86::bits::rflags;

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

/// Notes what is open about a case of one instruction that makes these accesses, and steers it
/// away from the rest. Returns whether the case is fit to run.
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
    // These addresses are canonical if the host has five levels of paging.
    let is_in_doubt =
        |address: u64| !Linear(address).is_canonical() && matches!(address as i64 >> 56, 0 | -1);
    if accesses.iter().any(|&(address, _)| is_in_doubt(address)) {
        return false;
    }
    let Some(&(address, size)) = accesses.first() else { return true };
    if !*HOST_IS_AMD && matches!(instruction.mnemonic(), M::Iretd | M::Iretq) {
        keep_alignment_checks_off(case, address, size);
    }
    if let Some(offset) = image_offset(address) {
        let fields = open_fields(&instruction, size);
        case.unspecified.extend(fields.iter().map(|(start, end)| offset + start..offset + end));
    }
    let is_clear = |len| is_clear_of_boundaries(address, len);
    match instruction.mnemonic() {
        M::Maskmovq | M::Maskmovdqu | M::Vmaskmovdqu => {
            select_all_if_it_may_fault(case, &instruction, address);
            true
        }
        // AMD's CPUs read four bytes for the 16-bit form, and Intel's two.
        M::Movsxd if size == 2 => is_clear(4) && case.start.rflags & rflags::AC == 0,
        // The host has components that the model lacks. Unused parts of the area may fault or not.
        M::Xsave | M::Xsave64 | M::Xrstor | M::Xrstor64 => {
            case.start.get(Register::EAX) < 8
                && case.start.get(Register::EDX) == 0
                && is_clear(size)
        }
        _ if may_need_alignment(&instruction) => address.is_multiple_of(16),
        _ if instruction.has_lock_prefix() || instruction.mnemonic() == M::Xchg => {
            !may_lock_the_bus(&instruction, address, size)
        }
        _ if *HOST_IS_AMD => true,
        // Intel's CPUs touch less of a selector's stack slot, and of an FXSAVE area.
        _ if matches!(Group::of(instruction.code()), Group::Segments | Group::SavedState) => {
            accesses.iter().all(|&(address, size)| is_clear_of_boundaries(address, 5 * size))
        }
        // A store that an unmasked exception suppresses may fault or not.
        mnemonic
            if instruction.op0_kind() == OpKind::Memory
                && (mnemonic == M::Vcvtps2ph || Group::of(instruction.code()) == Group::X87) =>
        {
            let fpu = &case.start.fpu;
            cannot_fault(case, address, size)
                || fpu.control & 0x3F == 0x3F && fpu.mxcsr >> 7 & 0x3F == 0x3F
        }
        // Intel's CPUs zero-extend the 32-bit registers of a repeat that does nothing.
        _ if instruction.is_string_instruction() => {
            let is_32_bit = |kind| matches!(kind, OpKind::MemorySegESI | OpKind::MemoryESEDI);
            if instruction.op_kinds().any(is_32_bit) {
                [1, 6, 7].into_iter().for_each(|slot| case.start.gpr[slot] &= mask(4));
            }
            true
        }
        _ => true,
    }
}

/// Whether only some CPUs refuse its memory operand when that is misaligned.
pub fn may_need_alignment(instruction: &Instruction) -> bool {
    instruction.cpuid_features() == [CpuidFeature::SHA] && instruction.op1_kind() == OpKind::Memory
}

/// The bytes of a memory operand of this size that CPUs may fill differently: reserved fields, the
/// x87's pointers to its last instruction and operand, and the bits of MXCSR that exist.
fn open_fields(instruction: &Instruction, size: usize) -> Vec<(usize, usize)> {
    match (instruction.mnemonic(), size) {
        (M::Fnstenv | M::Fnsave, 14 | 94) => vec![(6, 14)],
        (M::Fnstenv | M::Fnsave, _) => vec![(2, 4), (6, 8), (10, 28)],
        (M::Fxsave | M::Fxsave64 | M::Xsave | M::Xsave64, _) => vec![(5, 24), (28, 32), (416, 464)],
        (M::Push, _) if instruction.op0_register().is_segment_register() && !*HOST_IS_AMD => {
            vec![(2, size)]
        }
        _ => Vec::new(),
    }
}

/// The bits of a general register that a case leaves undefined.
pub fn open_bits(case: &Case, register: Register) -> u64 {
    let (instruction, _) = &case.listing[0];
    let is_rights =
        instruction.mnemonic() == M::Lar && instruction.op0_register().full_register() == register;
    if is_rights { 0xF_0000 } else { 0 }
}

/// Whether `len` bytes are in the image, and all fault or all do not.
fn is_clear_of_boundaries(address: u64, len: usize) -> bool {
    let boundaries = [DATA.start, DATA.end, IMAGE_SIZE, LIMITS[0], LIMITS[1]];
    image_offset(address).is_some_and(|start| {
        boundaries.iter().all(|boundary| !(start + 1..start + len).contains(boundary))
    })
}

fn cannot_fault(case: &Case, address: u64, len: usize) -> bool {
    case.start.code_bits() == 64
        && image_offset(address).is_some_and(|at| at >= DATA.start && at + len <= DATA.end)
}

/// A lock that spans lines stalls every CPU of the host, whose kernel may punish that.
fn may_lock_the_bus(instruction: &Instruction, address: u64, size: usize) -> bool {
    let strays = instruction.op1_kind() == OpKind::Register
        && matches!(instruction.mnemonic(), M::Bts | M::Btr | M::Btc);
    let room = if strays { size } else { 16 };
    address as usize % room + size > room
}

/// Intel's IRET may check its frame's alignment by the AC flag that it has only just popped. Below
/// KVM it can then hang: that #AC, with AC still clear, passes for a split lock and is retried.
fn keep_alignment_checks_off(case: &mut Case, frame: u64, slot: usize) {
    let flags = image_offset(frame).map(|at| at + 2 * slot).filter(|at| at % slot != 0);
    if let Some(at) = flags.map(|at| at + 2).filter(|at| (DATA.start..IMAGE_SIZE).contains(at)) {
        case.image[at] &= !(rflags::AC >> 16) as u8;
    }
}

/// Bytes that MASKMOVQ and MASKMOVDQU do not select may fault or not.
fn select_all_if_it_may_fault(case: &mut Case, instruction: &Instruction, address: u64) {
    if cannot_fault(case, address, 16) {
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

/// Whether an IRET to this selector and offset, from slots of `size` bytes, faults alike on every
/// CPU if its SS is bad. AMD's CPUs check the offset first, and Intel's SS.
pub fn may_return_to_bad_stack((selector, offset): (u16, u64), size: usize) -> bool {
    let offset = offset & mask(size);
    let is_inside = match selector | 3 {
        USER_CODE_64 => Linear(offset).is_canonical(),
        _ => offset <= segment(selector).limit.into(),
    };
    is_inside || *HOST_IS_AMD
}
