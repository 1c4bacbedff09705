//! What is worked out about a block before any code is emitted: which memory accesses lie near
//! each other, and which flags matter where.

use iced_x86::{
    Instruction, InstructionInfoFactory, InstructionInfoOptions, Mnemonic as M, OpAccess, OpKind,
    Register, RflagsBits,
};

use super::allowlist::{self, Mode, Treatment, address_bytes, shift_count, size};
use crate::asf::Reference;
use crate::interp::code::{Decoded, Reader};
use crate::interp::cpu::slot::{self, RBP, RSP};
use crate::interp::op::{Head, OpRef};
use crate::x86::cpuid::CpuModel;

/// Sets of status flags, as iced numbers them.
pub mod flag {
    use super::RflagsBits;

    pub const OF: u8 = RflagsBits::OF as u8;
    pub const SF: u8 = RflagsBits::SF as u8;
    pub const ZF: u8 = RflagsBits::ZF as u8;
    pub const AF: u8 = RflagsBits::AF as u8;
    pub const CF: u8 = RflagsBits::CF as u8;
    pub const PF: u8 = RflagsBits::PF as u8;
    pub const ALL: u8 = OF | SF | ZF | AF | CF | PF;
}

/// Fewer instructions than this, between two that are interpreted, do not pay for the way in and out.
const SHORTEST_RUN: usize = 5;

/// What an address is made of, but for a constant. Accesses with one root are a known distance apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Root {
    base: u16,
    index: u16,
    shift: u8,
    segment: Register,
    /// The page, where that is known as it is compiled.
    page: i32,
}

/// An address as the instruction forms it. Registers are [`slot`]s.
#[derive(Clone, Copy, Debug)]
pub struct Address {
    pub base: Option<u8>,
    pub index: Option<(u8, u8)>,
    pub displacement: i32,
    /// It has 64 bits before its segment's base is added.
    pub wide: bool,
    /// FS or GS, or none.
    pub segment: Register,
}

#[derive(Clone, Copy, Debug)]
pub struct Access {
    pub address: Address,
    pub root: Root,
    /// The distance from the root.
    pub offset: i64,
    pub len: u8,
    pub writes: bool,
    /// What the address must be a multiple of for the host to be given it.
    pub alignment: u8,
    /// What it is to ASF, unless it is a plain one.
    pub reference: Option<Reference>,
}

pub struct Step {
    pub instruction: Instruction,
    pub op: OpRef,
    pub treatment: Treatment,
    pub operands: [OpAccess; 4],
    /// The memory operand's access.
    pub memory: Option<Access>,
    pub stack: Option<Access>,
    /// One bit for each slot that it reads.
    pub reads: u32,
    pub flags_read: u8,
    /// The flags that it always changes, and those of them that are undefined.
    pub flags_written: u8,
    pub flags_undefined: u8,
    /// The flags that something may see after it.
    pub flags_needed: u8,
}

impl Step {
    pub fn is_interpreted(&self) -> bool {
        self.treatment == Treatment::Interpreted
    }

    pub fn accesses(&self) -> impl Iterator<Item = &Access> {
        self.memory.iter().chain(&self.stack)
    }

    /// Whether control may leave compiled code before it, so that all flags show.
    fn may_exit(&self) -> bool {
        use Treatment::*;
        let stays =
            matches!(self.treatment, Nothing | Renamed | RenamedWithAccumulator | ShiftByCl | Lea);
        !stays || self.memory.is_some()
    }
}

pub fn slot_of(register: Register) -> u8 {
    register.full_register().number() as u8
}

pub fn writes(access: OpAccess) -> bool {
    !matches!(access, OpAccess::None | OpAccess::Read | OpAccess::CondRead | OpAccess::NoMemAccess)
}

pub fn address_of(instruction: &Instruction) -> Address {
    let (base, index) = (instruction.memory_base(), instruction.memory_index());
    let segment = instruction.memory_segment();
    Address {
        base: match base {
            Register::None => None,
            Register::RIP => Some(slot::PAGE),
            _ => Some(slot_of(base)),
        },
        index: (index != Register::None)
            .then(|| (slot_of(index), instruction.memory_index_scale().ilog2() as u8)),
        displacement: instruction.memory_displacement64() as i32,
        wide: address_bytes(instruction) == 8,
        segment: if segment >= Register::FS { segment } else { Register::None },
    }
}

/// The general registers, each as some unknown value plus a constant.
struct Values {
    mode: Mode,
    slots: [(u16, i64); slot::PAGE as usize + 1],
    unknowns: u16,
}

impl Values {
    fn new(mode: Mode) -> Self {
        Self { mode, slots: std::array::from_fn(|slot| (slot as u16 + 1, 0)), unknowns: 32 }
    }

    fn unknown(&mut self) -> u16 {
        self.unknowns += 1;
        self.unknowns
    }

    fn access(&mut self, address: Address, len: usize, writes: bool, alignment: usize) -> Access {
        let value = |slot: Option<u8>| slot.map_or((0, 0), |slot| self.slots[usize::from(slot)]);
        let (base, index) = (value(address.base), value(address.index.map(|(index, _)| index)));
        let shift = address.index.map_or(0, |(_, shift)| shift);
        let offset = base.1 + (index.1 << shift) + i64::from(address.displacement);
        let is_fixed = address.index.is_none() && matches!(address.base, None | Some(slot::PAGE));
        let root = Root {
            // A 32-bit address in 64-bit code wraps around where the registers do not.
            base: if address.wide == self.mode.long { base.0 } else { self.unknown() },
            index: index.0,
            shift,
            segment: address.segment,
            page: if is_fixed { address.displacement >> 12 } else { 0 },
        };
        Access {
            address,
            root,
            offset,
            len: len as u8,
            writes,
            alignment: alignment as u8,
            reference: None,
        }
    }

    fn stack_access(&mut self, pointer: u8, displacement: i32, writes: bool) -> Access {
        let (base, wide) = (Some(pointer), self.mode.long);
        let address = Address { base, index: None, displacement, wide, segment: Register::None };
        self.access(address, self.mode.word(), writes, 1)
    }

    /// The register that an instruction sets to another plus a constant, if it is of that kind.
    fn sum(&self, step: &Step) -> Option<(u8, (u16, i64))> {
        let (instruction, to) = (&step.instruction, step.instruction.op0_register());
        let (to, from, constant) =
            match (step.treatment, instruction.mnemonic()) {
                (Treatment::Interpreted, _) => return None,
                (Treatment::Push | Treatment::Pop | Treatment::PushFlags, _) => {
                    (RSP, RSP, instruction.stack_pointer_increment().into())
                }
                (Treatment::Leave, _) => (RSP, RBP, self.mode.word() as i64),
                _ if !to.is_gpr() || to.size() != self.mode.word() => return None,
                (_, M::Mov) if instruction.op1_kind() == OpKind::Register => {
                    (slot_of(to), slot_of(instruction.op1_register()), 0)
                }
                (_, M::Lea) => match address_of(instruction) {
                    Address {
                        base: Some(base @ ..16), index: None, displacement, wide, ..
                    } if wide == self.mode.long => (slot_of(to), base, displacement.into()),
                    _ => return None,
                },
                (_, mnemonic @ (M::Add | M::Sub)) => {
                    let value = i64::from(instruction.try_immediate(1).ok()? as i32);
                    (slot_of(to), slot_of(to), if mnemonic == M::Add { value } else { -value })
                }
                _ => return None,
            };
        let (unknown, known) = self.slots[usize::from(from)];
        Some((to, (unknown, known + constant)))
    }

    fn follow(&mut self, step: &Step, written: u32) {
        let sum = self.sum(step);
        for slot in (0..16).filter(|slot| written >> slot & 1 != 0) {
            self.slots[slot] = (self.unknown(), 0);
        }
        if let Some((slot, value)) = sum {
            self.slots[usize::from(slot)] = value;
        }
    }
}

pub struct Planner {
    pub steps: Vec<Step>,
    info: InstructionInfoFactory,
}

impl Planner {
    pub fn new() -> Self {
        Self { steps: Vec::new(), info: InstructionInfoFactory::new() }
    }

    /// Plans the block that was decoded from `page`.
    pub fn plan(&mut self, head: Head, page: &[u8], mode: Mode, model: &CpuModel) {
        let (start, bits) = (usize::from(head.page_offset), 8 * mode.word() as u8);
        let mut reader = Reader::new(model, bits, &page[start..], start as u64);
        let mut values = Values::new(mode);
        self.steps.clear();
        for op in head.instructions() {
            let (instruction, (treatment, reference)) = match reader.next() {
                Decoded::Valid(mut instruction, asf)
                    if instruction.len() == usize::from(op.len) =>
                {
                    let bytes = &page[op.page_offset.into()..][..op.len.into()];
                    let treatment = match asf {
                        Some(opcode) => {
                            instruction.set_has_lock_prefix(false);
                            allowlist::asf_treatment(&instruction, opcode, mode)
                        }
                        None => (allowlist::treatment(&instruction, bytes, mode, model), None),
                    };
                    (instruction, treatment)
                }
                _ => (Instruction::default(), (Treatment::Interpreted, None)),
            };
            let mut step = self.describe(instruction, op, treatment, &mut values);
            if let Some(access) = step.memory.as_mut().filter(|_| reference.is_some()) {
                (access.reference, access.alignment) = (reference, access.len);
            }
            self.steps.push(step);
        }
        // The shadow of an STI has to be recorded if the block can end in it.
        if let Some(last) = self.steps.last_mut().filter(|last| last.treatment == Treatment::Sti) {
            last.treatment = Treatment::Interpreted;
        }
        self.settle();
    }

    /// Leaves one more step to the interpreter.
    pub fn give_up(&mut self, index: usize) {
        self.steps[index].treatment = Treatment::Interpreted;
        self.settle();
    }

    fn settle(&mut self) {
        let mut last_interpreted = None;
        for index in 0..self.steps.len() {
            if self.steps[index].is_interpreted() {
                if let Some(last) = last_interpreted.filter(|last| index - last <= SHORTEST_RUN) {
                    let run: &mut [Step] = &mut self.steps[last..index];
                    run.iter_mut().for_each(|step| step.treatment = Treatment::Interpreted);
                }
                last_interpreted = Some(index);
            }
        }
        let mut needed = flag::ALL;
        for step in self.steps.iter_mut().rev() {
            step.flags_needed = needed;
            needed = needed & !step.flags_written | step.flags_read;
            if step.may_exit() {
                needed = flag::ALL;
            }
        }
    }

    fn describe(
        &mut self,
        mut instruction: Instruction,
        op: OpRef,
        treatment: Treatment,
        values: &mut Values,
    ) -> Step {
        allowlist::make_general(&mut instruction);
        let info = self.info.info_options(&instruction, InstructionInfoOptions::NO_MEMORY_USAGE);
        let mut step = Step {
            instruction,
            op,
            treatment,
            operands: std::array::from_fn(|position| info.op_access(position as u32)),
            memory: None,
            stack: None,
            reads: u32::from(instruction.memory_base() == Register::RIP) << slot::PAGE,
            flags_read: instruction.rflags_read() as u8 & flag::ALL,
            flags_written: instruction.rflags_modified() as u8 & flag::ALL,
            flags_undefined: instruction.rflags_undefined() as u8 & flag::ALL,
            flags_needed: flag::ALL,
        };
        let mut written = 0;
        for used in info.used_registers().iter().filter(|used| used.register().is_gpr()) {
            let bit = 1 << slot_of(used.register());
            written |= if writes(used.access()) { bit } else { 0 };
            step.reads |= if used.access() == OpAccess::Write { 0 } else { bit };
        }
        match treatment {
            Treatment::Interpreted => written = u32::MAX,
            Treatment::Nothing | Treatment::Edge(_) => step.reads = 0,
            _ => {
                refine_flags(&mut step);
                describe_accesses(&mut step, values);
            }
        }
        values.follow(&step, written);
        step
    }
}

fn refine_flags(step: &mut Step) {
    let instruction = &step.instruction;
    match instruction.mnemonic() {
        _ if step.treatment == Treatment::ShiftByCl => {
            (step.flags_written, step.flags_undefined) = (0, 0);
        }
        // Every CPU clears their AF.
        M::And | M::Or | M::Xor | M::Test => step.flags_undefined = 0,
        M::Shl | M::Shr | M::Sar | M::Shld | M::Shrd | M::Rol | M::Ror => {
            let rotates = matches!(instruction.mnemonic(), M::Rol | M::Ror);
            let overflow = if shift_count(instruction) == Some(1) { 0 } else { flag::OF };
            (step.flags_written, step.flags_undefined) = match rotates {
                true => (flag::OF | flag::CF, overflow),
                false => (flag::ALL, overflow | flag::AF),
            };
        }
        _ => {}
    }
}

fn describe_accesses(step: &mut Step, values: &mut Values) {
    let (instruction, word) = (&step.instruction, values.mode.word() as i32);
    let position = instruction.op_kinds().position(|kind| kind == OpKind::Memory);
    if let Some(position) = position.filter(|_| step.treatment != Treatment::Lea) {
        let len = if step.treatment == Treatment::Protect {
            1
        } else {
            size(instruction, position as u32)
        };
        // A lock that spans lines would stall the whole host.
        let locks = instruction.has_lock_prefix() || instruction.mnemonic() == M::Xchg;
        let alignment = match step.treatment {
            Treatment::Vector(needs) if needs.aligned => len,
            _ if locks || instruction.mnemonic() == M::Cmpxchg16b => len,
            _ => 1,
        };
        let (address, writes) = (address_of(instruction), writes(step.operands[position]));
        let mut access = values.access(address, len, writes, alignment);
        if step.treatment == Treatment::BitString {
            access.root.base = values.unknown();
        }
        step.memory = Some(access);
    }
    step.stack = match step.treatment {
        Treatment::Push | Treatment::PushFlags | Treatment::Call => {
            Some(values.stack_access(RSP, -word, true))
        }
        Treatment::Pop | Treatment::Return => Some(values.stack_access(RSP, 0, false)),
        Treatment::Leave => Some(values.stack_access(RBP, 0, false)),
        _ => None,
    };
}
