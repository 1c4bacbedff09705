//! Cases of several instructions, with branches, calls and a loop.
//!
//! Branches go forward, and the registers that hold addresses and the loop's count are never
//! written, so every sequence ends and stays in the image.

use iced_x86::{
    Code, FlowControl, Instruction, InstructionInfoFactory, Mnemonic as M, OpAccess,
    OpCodeOperandKind as K, OpKind, Register as R,
};

use super::codes::{Group, code_sizes, is_prefetch_of_register};
use super::instruction::{Setting, encode, random};
use super::latitude::{may_need_alignment, undefined_after};
use super::layout::{CODE, Case, INT3};
use super::source::{CODE_SEAM, DATA_SEAM, Source};
use super::values::{Dice, Element, Elements};

/// The instructions that sequences are made of, for one size of code.
pub struct Repertoire {
    bits: u32,
    group: Group,
    own: Vec<Code>,
    /// What compilers put before a conditional branch.
    tests: Vec<Code>,
    branches: Vec<Code>,
}

impl Repertoire {
    pub fn new(group: Group, bits: u32) -> Self {
        let select = |group: Group, wanted: &dyn Fn(Code) -> bool| -> Vec<Code> {
            let fits = |&code: &Code| code_sizes(code).contains(&bits) && wanted(code);
            group.codes().into_iter().filter(fits).collect()
        };
        let is_test = |code: Code| {
            use M::*;
            matches!(code.mnemonic(), Cmp | Test | Sub | Add | And | Inc | Dec | Mov)
        };
        let is_branch = |code: Code| {
            let full_size = !matches!(code.op_code().op0_kind(), K::br16_1 | K::br16_2);
            full_size
                && (code.is_jcc_short_or_near()
                    || code.is_jmp_short_or_near()
                    || code.is_call_near())
        };
        Self {
            bits,
            group,
            own: select(group, &can_be_mixed),
            tests: select(Group::Integer, &is_test),
            branches: select(Group::Integer, &is_branch),
        }
    }
}

/// Whether an instruction is harmless and well defined without steering.
pub fn can_be_mixed(code: Code) -> bool {
    use M::*;
    let info = code.op_code();
    let strays = matches!(code.mnemonic(), Bt | Bts | Btr | Btc) && info.op1_kind() != K::imm8;
    code.flow_control() == FlowControl::Next
        && !is_prefetch_of_register(code)
        && !(strays || info.fwait() || code.is_string_instruction())
        && (!code.is_stack_instruction() || matches!(code.mnemonic(), Push | Pop))
        && !matches!(
            code.mnemonic(),
            Xlatb | Leave | Bound | Wrfsbase | Wrgsbase | Rdfsbase | Rdgsbase
        )
        && !matches!(code.mnemonic(), Maskmovq | Maskmovdqu | Vmaskmovdqu | Ldmxcsr | Vldmxcsr)
        && !matches!(code.mnemonic(), Clzero | Movdir64b)
        && !matches!(code.mnemonic(), Fnstenv | Fnsave | Fldenv | Frstor | Fnstsw | Fnstdw | Fnstsg)
}

struct Writer<'a> {
    source: &'a mut Source,
    case: Case,
    rip: u64,
    /// The base, the index, the loop's counter and the stack pointer.
    reserved: [R; 4],
    /// The flags that are undefined at `rip`.
    undefined: u32,
    /// Branches that await their targets, by their place in the listing.
    open: Vec<usize>,
}

pub fn generate(source: &mut Source, repertoire: &Repertoire) -> Option<Case> {
    let mut case = source.blank(repertoire.bits, false);
    let element = Element::any(&mut source.rng);
    let elements = Elements::new(&mut source.rng, element);
    source.fill_fpu(&mut case.start, repertoire.group, &elements);

    let is_wide = |r: &R| if repertoire.bits == 64 { r.is_gpr64() } else { r.is_gpr32() };
    let mut registers: Vec<R> =
        R::values().filter(is_wide).take(repertoire.bits as usize / 4).skip(3).collect();
    let stack = registers.remove(1);
    source.rng.shuffle(&mut registers);
    let reserved = [registers[0], registers[1], registers[2], stack];
    let near_seam = source.arena + DATA_SEAM as u64;
    let base = if source.rng.one_in(4) { near_seam } else { source.easy_address() };
    let values = [base, 16 * source.rng.u64(..3), source.rng.u64(1..5), source.easy_address()];
    reserved.into_iter().zip(values).for_each(|(r, value)| case.start.set(r, value));

    let offset = match source.rng.bool() {
        true => CODE_SEAM - source.rng.usize(..100),
        false => source.rng.usize(CODE.start + 1..CODE.end - 0x600),
    };
    let start = source.rip_at(&case.start, offset);
    case.start.rip = start;
    // The subroutine that calls go to.
    case.image[CODE.start] = 0xC3;
    let mut writer = Writer { source, case, rip: start, reserved, undefined: 0, open: Vec::new() };
    // Some are longer than a block can be.
    let most = writer.source.rng.pick(&[4, 12, 12, 70]);
    for _ in 0..writer.source.rng.usize(2..most) {
        let rng = &mut writer.source.rng;
        match rng.u8(..8) {
            0 | 1 => {
                writer.add_one_of(&repertoire.tests);
                writer.add_one_of(&repertoire.branches);
            }
            2 if most < 70 => writer.add_one_of(&repertoire.branches),
            _ => writer.add_one_of(&repertoire.own),
        }
        if writer.open.len() > 2 || writer.source.rng.one_in(3) {
            writer.land_branches()?;
        }
    }
    writer.land_branches()?;
    if writer.source.rng.bool() {
        writer.close_loop(start)?;
    }
    writer.case.undefined = writer.undefined;
    assert_eq!(writer.case.image[writer.case.code_offset(writer.rip)], INT3);
    Some(writer.case)
}

impl Writer<'_> {
    fn add_one_of(&mut self, codes: &[Code]) {
        // No conditional branch may follow some instructions, but a jump always can.
        while self.try_to_add(codes).is_none() {}
    }

    fn try_to_add(&mut self, codes: &[Code]) -> Option<()> {
        let code = self.source.rng.pick(codes);
        let state = &self.case.start;
        let subroutine = self.source.rip_at(state, CODE.start);
        let setting = Setting {
            state,
            rip: self.rip,
            address: state.get(self.reserved[0]),
            target: (0, if code.is_call_near() { subroutine } else { self.rip }),
            pointers: Some((self.reserved[0], self.reserved[1])),
        };
        let (instruction, bytes) = random(&mut self.source.rng, code, &setting)?;
        // XCHG locks its operand, which must not span lines.
        let locks = code.mnemonic() == M::Xchg && instruction.op0_kind() == OpKind::Memory;
        if locks || may_need_alignment(&instruction) || self.writes_reserved(&instruction) {
            return None;
        }
        self.append(instruction, &bytes)?;
        if code.is_jcc_short_or_near() || code.is_jmp_short_or_near() {
            self.open.push(self.case.listing.len() - 1);
        }
        Some(())
    }

    fn writes_reserved(&self, instruction: &Instruction) -> bool {
        let pushes_or_pops = instruction.is_stack_instruction()
            && instruction.op0_register().full_register() != R::RSP;
        let reserved = &self.reserved[..4 - usize::from(pushes_or_pops)];
        InstructionInfoFactory::new().info(instruction).used_registers().iter().any(|used| {
            !matches!(used.access(), OpAccess::Read | OpAccess::CondRead)
                && reserved.iter().any(|r| r.full_register() == used.register().full_register())
        })
    }

    fn append(&mut self, instruction: Instruction, bytes: &[u8]) -> Option<()> {
        let after = undefined_after(&instruction, self.undefined, None)?;
        self.case.listing.push((instruction, self.undefined));
        self.store(self.rip, bytes);
        (self.rip, self.undefined) = (instruction.next_ip(), after);
        Some(())
    }

    fn store(&mut self, rip: u64, bytes: &[u8]) {
        let offset = self.case.code_offset(rip);
        self.case.image[offset..][..bytes.len()].copy_from_slice(bytes);
    }

    /// Makes the open branches lead here. `None` if that is too far for one.
    fn land_branches(&mut self) -> Option<()> {
        for place in std::mem::take(&mut self.open) {
            let (mut branch, undefined) = self.case.listing[place];
            branch.set_near_branch64(self.rip);
            let (branch, bytes) = encode(&branch, self.case.start.code_bits(), branch.ip())?;
            self.store(branch.ip(), &bytes);
            self.case.listing[place].0 = branch;
            self.undefined |= undefined;
        }
        Some(())
    }

    /// The subtraction defines all the status flags, as they were at the start.
    fn close_loop(&mut self, start: u64) -> Option<()> {
        let bits = self.case.start.code_bits();
        let (subtract, repeat) = match bits {
            64 => (Code::Sub_rm64_imm8, Code::Jne_rel32_64),
            _ => (Code::Sub_rm32_imm8, Code::Jne_rel32_32),
        };
        let subtract = Instruction::with2(subtract, self.reserved[2], 1).unwrap();
        for instruction in [subtract, Instruction::with_branch(repeat, start).unwrap()] {
            let (instruction, bytes) = encode(&instruction, bits, self.rip)?;
            self.append(instruction, &bytes)?;
        }
        // The x87's condition codes stay undefined into the next round.
        self.case.listing.iter_mut().for_each(|(_, before)| *before |= self.undefined);
        Some(())
    }
}
