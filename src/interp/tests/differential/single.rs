//! Cases of one instruction, with its registers and memory steered so that it has work to do.

use iced_x86::{
    Code, CodeSize, FlowControl, Instruction, InstructionInfoFactory, MemorySize, Mnemonic as M,
    OpAccess, OpKind, Register as R, UsedMemory,
};

use super::codes::{Group, code_sizes, is_far};
use super::instruction::{Setting, random};
use super::latitude;
use super::layout::{CODE, Case, State, local, mask, segment};
use super::source::{CODE_SEAM, Source};
use super::values::{Dice, Element, Elements, integer, mxcsr};
use crate::interp::tests::harness::selector::{
    KERNEL_CODE_64, KERNEL_DATA, USER_CODE_32, USER_CODE_64, USER_DATA,
};
use crate::x86::bits::rflags;

/// A case in the making.
struct Draft<'a> {
    source: &'a mut Source,
    case: Case,
    instruction: Instruction,
    /// The selector and offset for a branch to go to, or a segment to load.
    target: (u16, u64),
}

/// `None` if this draw is not usable.
pub fn generate(source: &mut Source, code: Code) -> Option<Case> {
    let (sizes, group) = (code_sizes(code), Group::of(code));
    let bits = if source.rng.one_in(3) { source.rng.pick(&sizes) } else { *sizes.last()? };
    let segmented = bits == 16 || (bits == 32 && source.rng.one_in(3));
    if segmented && !source.has_ldt {
        return None;
    }
    let mut case = source.blank(bits, segmented);
    let offset = match source.rng.u8(..32) {
        0 | 1 => CODE_SEAM - source.rng.usize(1..8),
        2 if source.rng.bool() => CODE.end - source.rng.usize(1..8),
        _ => source.rng.usize(CODE.start + 0x80..CODE.end - 0x100),
    };
    let rip = source.rip_at(&case.start, offset);
    case.start.rip = rip;
    let target = target(source, code, &case.start, offset);
    if is_far(code) && !latitude::is_portable_transfer(code, &case.start, target) {
        return None;
    }
    let address = source.address(code.op_code().memory_size().size().max(1));
    let setting = Setting { state: &case.start, rip, address, target, pointers: None };
    let (instruction, bytes) = random(&mut source.rng, code, &setting)?;
    case.image[offset..][..bytes.len()].copy_from_slice(&bytes);
    case.listing.push((instruction, 0));

    let element = Element::suiting(&mut source.rng, instruction.memory_size());
    let elements = Elements::new(&mut source.rng, element);
    source.fill_fpu(&mut case.start, group, &elements);
    if group == Group::Integer && source.rng.one_in(32) {
        case.start.rflags |= rflags::AC;
    }
    let mut draft = Draft { source, case, instruction, target };
    draft.steer_registers();
    let accesses = draft.steer_addresses();
    for &(address, size) in &accesses {
        let mut bytes = vec![0; size];
        elements.fill(&mut draft.source.rng, &mut bytes);
        draft.case.poke(address, &bytes);
    }
    draft.steer_memory(&accesses);
    latitude::settle(&mut draft.case, &accesses).then_some(draft.case)
}

/// A selector, and an offset in its segment at which there is an INT3 or no code at all.
fn target(source: &mut Source, code: Code, state: &State, from: usize) -> (u16, u64) {
    let rng = &mut source.rng;
    let selector = match rng.u8(..8) {
        _ if Group::of(code) != Group::Segments => state.selectors[1],
        0 => rng.pick(&[0, 3, KERNEL_CODE_64, KERNEL_DATA, USER_DATA, USER_CODE_32, 0xFFFB]),
        1..4 if source.has_ldt => rng.pick(&local::ALL) & !u16::from(rng.one_in(8)),
        4 | 5 if is_far(code) => rng.pick(&[USER_CODE_32, USER_CODE_64]),
        _ if is_far(code) => state.selectors[1],
        _ => USER_DATA,
    };
    let offset = match rng.u8(..4) {
        0 => from - rng.usize(1..100),
        1 => from + rng.usize(16..120),
        _ => Some(rng.usize(CODE)).filter(|at| !(from..from + 16).contains(at)).unwrap_or(0),
    };
    let wild = if rng.one_in(24) { 1 << rng.pick(&[16, 57, 63]) } else { 0 };
    (selector, (source.arena + offset as u64).wrapping_sub(segment(selector).base) ^ wild)
}

/// Whether the last operand, or the top of the stack, is a selector to be loaded or examined.
fn takes_selector(instruction: &Instruction) -> bool {
    match instruction.mnemonic() {
        M::Mov | M::Pop => instruction.op0_register().is_segment_register(),
        other => matches!(other, M::Lar | M::Lsl | M::Verr | M::Verw),
    }
}

/// The access of CLZERO, which the decoder does not list.
fn line_to_zero(instruction: &Instruction) -> UsedMemory {
    let (base, size) = match instruction.code() {
        Code::Clzerow => (R::AX, CodeSize::Code16),
        Code::Clzerod => (R::EAX, CodeSize::Code32),
        _ => (R::RAX, CodeSize::Code64),
    };
    let (memory, how) = (MemorySize::UInt512, OpAccess::Write);
    UsedMemory::new2(instruction.memory_segment(), base, R::None, 1, 0, memory, how, size, 0)
}

fn address_of(access: &UsedMemory, state: &State) -> u64 {
    let value = |register: R, element, size: usize| {
        if !register.is_vector_register() {
            return Some(state.get(register));
        }
        let mut bytes = [0; 8];
        bytes[..size].copy_from_slice(&state.fpu.ymm[register.number()][element * size..][..size]);
        Some(u64::from_le_bytes(bytes))
    };
    let width = if state.code_bits() == 64 { 8 } else { 4 };
    access.virtual_address(0, value).unwrap() & mask(width)
}

impl Draft<'_> {
    /// Values that random ones would seldom or never be.
    fn steer_registers(&mut self) {
        let (instruction, state) = (&self.instruction, &mut self.case.start);
        let rng = &mut self.source.rng;
        let register = |position| {
            let named = instruction.op_kind(position) == OpKind::Register;
            Some(instruction.op_register(position)).filter(|register| named && register.is_gpr())
        };
        match instruction.mnemonic() {
            _ if instruction.has_rep_prefix() || instruction.has_repne_prefix() => {
                let most = rng.pick(&[2, 8, 8, 80, 80, 600]);
                let upper = if rng.one_in(16) { state.gpr[1] & !mask(4) } else { 0 };
                state.gpr[1] = upper | rng.u64(..most);
            }
            M::Div | M::Idiv if rng.bool() => state.gpr[2] = rng.pick(&[0, 0, u64::MAX]),
            M::Jmp | M::Call => register(0).into_iter().for_each(|r| state.set(r, self.target.1)),
            M::Bt | M::Bts | M::Btr | M::Btc if instruction.op0_kind() == OpKind::Memory => {
                register(1).into_iter().for_each(|r| state.set(r, rng.i64(-3000..3000) as u64));
            }
            M::Bextr => {
                let control = rng.u64(..) << 16 | rng.u64(..70) << 8 | rng.u64(..70);
                state.set(instruction.op2_register(), control);
            }
            M::Pcmpestri | M::Pcmpestrm | M::Vpcmpestri | M::Vpcmpestrm if rng.bool() => {
                [state.gpr[0], state.gpr[2]] = [(); 2].map(|()| rng.i64(-18..18) as u64);
            }
            // A host with five levels of paging takes 57-bit bases.
            M::Wrfsbase | M::Wrgsbase => {
                let base = (integer(rng, 8) as i64 >> 16) as u64;
                state.set(instruction.op0_register(), base ^ u64::from(rng.one_in(8)) << 62);
            }
            M::Xsave | M::Xsave64 | M::Xrstor | M::Xrstor64 => {
                state.set(R::EAX, rng.u64(..8));
                state.set(R::EDX, 0);
            }
            _ if takes_selector(instruction) => {
                if let Some(source) = register(instruction.op_count() - 1) {
                    state.set(R::AX + source.number() as u32, self.target.0.into());
                }
            }
            _ => {}
        }
    }

    /// Points the instruction's accesses at the image, and returns their addresses and sizes.
    fn steer_addresses(&mut self) -> Vec<(u64, usize)> {
        let accesses = self.accesses();
        // CPUs choose differently among faults, so one access at most is given a hard time.
        let hard = self.source.rng.usize(..accesses.len().max(1));
        let mut previous = None;
        for (number, (access, size)) in accesses.iter().enumerate() {
            let mut wanted = match previous {
                _ if number == hard => self.source.address(*size),
                // The operands of MOVS overlap.
                Some(other) if self.source.rng.one_in(3) => other + self.source.rng.u64(..32) - 16,
                _ => self.source.easy_address(),
            };
            previous = Some(wanted);
            if self.instruction.is_string_instruction() && self.source.rng.one_in(8) {
                wanted -= self.source.rng.u64(..40);
            }
            self.steer(access, wanted);
        }
        accesses
            .iter()
            .map(|(access, size)| (address_of(access, &self.case.start), *size))
            .collect()
    }

    fn accesses(&self) -> Vec<(UsedMemory, usize)> {
        let (instruction, state) = (&self.instruction, &self.case.start);
        let mut accesses = InstructionInfoFactory::new().info(instruction).used_memory().to_vec();
        if instruction.mnemonic() == M::Clzero {
            accesses = vec![line_to_zero(instruction)];
        }
        // The decoder takes the size of the stack pointer from the code, not from SS.
        let (pointers, size) = match (state.code_bits(), state.selectors[2]) {
            (64, _) => ([R::RSP, R::RBP], CodeSize::Code64),
            (_, local::DATA_16) => ([R::SP, R::BP], CodeSize::Code16),
            _ => ([R::ESP, R::EBP], CodeSize::Code32),
        };
        for access in &mut accesses {
            let is_operand = instruction.op_kinds().any(|kind| kind == OpKind::Memory)
                && access.base() == instruction.memory_base();
            if instruction.is_stack_instruction() && access.base() != R::None && !is_operand {
                let base = pointers[usize::from(access.base().full_register() == R::RBP)];
                let distance = access.displacement() as i16 as u64;
                let (memory, how) = (access.memory_size(), access.access());
                *access = UsedMemory::new2(R::SS, base, R::None, 1, distance, memory, how, size, 0);
            }
        }
        let size = |access: &UsedMemory| match access.memory_size().size() {
            0 if instruction.is_string_instruction() => instruction.memory_size().size(),
            0 => 832,
            size => size,
        };
        accesses.iter().map(|access| (*access, size(access))).collect()
    }

    /// Changes a register so that `access` comes as near to `wanted` as its form allows.
    fn steer(&mut self, access: &UsedMemory, wanted: u64) {
        let (state, rng) = (&mut self.case.start, &mut self.source.rng);
        let (base, index) = (access.base(), access.index());
        if index.is_vector_register() {
            for element in state.fpu.ymm[index.number()].chunks_mut(access.vsib_size() as usize) {
                let value = if rng.one_in(40) { 0x2000 } else { rng.i64(-100..100) };
                element.copy_from_slice(&value.to_le_bytes()[..element.len()]);
            }
        }
        let Some(register) = [base, index].into_iter().find(|register| register.is_gpr()) else {
            return;
        };
        let weight =
            u64::from(base == register) + u64::from(index == register) * u64::from(access.scale());
        state.set(register, 0);
        let distance = wanted.wrapping_sub(address_of(access, state)) & mask(register.size());
        state.set(register, distance / weight);
    }

    /// Contents of memory that random ones would seldom or never be.
    fn steer_memory(&mut self, accesses: &[(u64, usize)]) {
        let Some(&(address, size)) = accesses.first() else { return };

        let (instruction, case, rng) = (&self.instruction, &mut self.case, &mut self.source.rng);
        let (selector, offset) = (u64::from(self.target.0), self.target.1);
        let [rax, _, rdx, ..] = case.start.gpr;
        let words = |size: usize, values: &[u64]| -> Vec<u8> {
            values.iter().flat_map(|value| value.to_le_bytes().into_iter().take(size)).collect()
        };
        let far_pointer = || [words(size - 2, &[offset]), words(2, &[selector])].concat();
        let bytes = match instruction.mnemonic() {
            _ if takes_selector(instruction) => words(2, &[selector]),
            M::Lds | M::Les | M::Lfs | M::Lgs | M::Lss => far_pointer(),
            _ if instruction.is_jmp_far_indirect() || instruction.is_call_far_indirect() => {
                far_pointer()
            }
            M::Retf => words(size, &[offset, selector]),
            M::Iret | M::Iretd | M::Iretq => {
                let is_bad = rng.one_in(8) && latitude::may_return_to_bad_stack(self.target, size);
                let stack = if is_bad { selector } else { USER_DATA.into() };
                words(size, &[offset, selector, rng.u64(..), integer(rng, 4), stack])
            }
            M::Ret => words(size, &[offset]),
            _ if instruction.op0_kind() == OpKind::Memory
                && matches!(
                    instruction.flow_control(),
                    FlowControl::IndirectBranch | FlowControl::IndirectCall
                ) =>
            {
                words(size, &[offset])
            }
            M::Cmpxchg if rng.bool() => words(size, &[rax]),
            M::Cmpxchg8b | M::Cmpxchg16b => {
                words(size / 2, &[rax ^ u64::from(rng.one_in(4)), rdx ^ u64::from(rng.one_in(4))])
            }
            // Runs of equal elements, for the repeat prefixes.
            _ if instruction.is_string_instruction() && rng.bool() => {
                for &(address, _) in accesses {
                    let run = vec![rax; rng.usize(..40)];
                    let below = (run.len() / 2 * size) as u64;
                    case.poke(address.wrapping_sub(below), &words(size, &run));
                }
                return;
            }
            M::Ldmxcsr | M::Vldmxcsr => words(4, &[loadable_mxcsr(rng)]),
            M::Fxrstor | M::Fxrstor64 | M::Xrstor | M::Xrstor64 => {
                case.poke(address.wrapping_add(24), &words(4, &[loadable_mxcsr(rng)]));
                let mut header = [rng.u64(..8), 0, 0, 0, 0, 0, 0, 0];
                header[rng.usize(..3)] |= u64::from(rng.one_in(8)) << 40;
                return case.poke(address.wrapping_add(512), &words(8, &header));
            }
            _ => return,
        };
        case.poke(address, &bytes);
    }
}

/// Now and then it has a bit that no CPU defines. Bit 17 is one that some do.
fn loadable_mxcsr(rng: &mut fastrand::Rng) -> u64 {
    u64::from(mxcsr(rng)) | u64::from(rng.one_in(8)) << rng.u8(18..32)
}
