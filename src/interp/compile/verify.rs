//! A check of all emitted code, which builds with debug assertions make, and so every test.
//!
//! It decodes the bytes and trusts nothing that the emitter knew. Every memory operand must be a
//! field of the vCPU that compiled code may touch, an entry of the TLB or the jump table that a
//! masked index leads to, or guest memory within a pointer's check. Every branch must lead to an
//! instruction of the same code that assumes nothing, or through the jump table after its check.
//! The host's stack changes only by a call with its word, and by the return that drops both.

use iced_x86::{
    Code, ConditionCode, Decoder, DecoderOptions, FlowControl, Instruction, InstructionInfoFactory,
    Mnemonic as M, OpAccess, OpKind, Register,
};

use super::assembler::Mem;
use super::calls::{CALLS, Call};
use super::context::{EXPECTED_RETURN, field, vectors};
use super::emit::Output;
use super::plan::writes;
use super::table::Slot;
use crate::asf::{Filter, Intent};
use crate::interp::cpu::slot;
use crate::interp::mmu::Layout;
use crate::memory::PAGE_SIZE;
use crate::x86::paging::Access;

/// What is known of a register. An entry of the TLB is named by the instruction that indexed it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Value {
    Unknown,
    /// A register whose value this instruction has rotated for an index, and the steps from there.
    Address(u64),
    Rotated(u64),
    Folded(u64),
    Shifted(u64),
    EntryOffset(u64),
    Entry(u64),
    /// An address less the entry's tag for this kind of access.
    Offset(u64, Access),
    /// The same, found to leave room for so many bytes in the page.
    Within(u64, Access, u64),
    Pointer {
        len: u64,
        writable: bool,
    },
    /// The number of a block, or any number but zero.
    Number,
    SlotOffset,
    Slot,
    MatchingSlot,
    Pending,
    FilterOffset,
    Filter,
    /// Zero, or a pointer.
    Answer {
        len: u64,
        writable: bool,
    },
    AtMost(u64),
}

struct Verifier {
    values: [Value; 16],
    previous: Instruction,
    /// The word for a call is on the stack.
    has_pushed: bool,
    /// What the previous instruction has left in the argument of calls.
    answer: Value,
}

fn number(register: Register) -> Option<usize> {
    register.is_gpr().then(|| register.full_register().number())
}

/// Panics unless the code is safe to run.
pub fn check(bytes: &[u8], origin: u32, output: &Output) {
    let resumptions: Vec<u64> = output.detours.iter().map(|each| each.resumption.into()).collect();
    if let Err((at, fault)) = verdict(bytes, origin.into(), &resumptions) {
        panic!("emitted code is unsafe at +{:#x}: {fault}\n{bytes:02x?}", at - u64::from(origin));
    }
}

fn verdict(bytes: &[u8], origin: u64, entries: &[u64]) -> Result<(), (u64, &'static str)> {
    let code: Vec<_> = Decoder::with_ip(64, bytes, origin, DecoderOptions::NONE).iter().collect();
    let mut factory = InstructionInfoFactory::new();
    let mut verifier = Verifier {
        has_pushed: false,
        answer: Value::Unknown,
        values: [Value::Unknown; _],
        previous: Instruction::new(),
    };
    // The instructions that control cannot fall into, where nothing is known.
    let mut starts = Vec::new();
    let mut falls_in = false;
    for instruction in &code {
        if !falls_in {
            starts.push(instruction.ip());
            verifier.values = [Value::Unknown; _];
        }
        verifier.visit(instruction, &mut factory).map_err(|fault| (instruction.ip(), fault))?;
        verifier.previous = *instruction;
        falls_in = !matches!(instruction.mnemonic(), M::Jmp | M::Ret);
    }
    if falls_in {
        return Err((origin, "control runs off the end"));
    }
    if !entries.iter().all(|entry| starts.contains(entry)) {
        return Err((origin, "an entry assumes something"));
    }
    for (place, jump) in code.iter().enumerate() {
        let target = jump.near_branch_target();
        let leads_back = || jump.is_jmp_near() && returns_from_loading(&code, place, target);
        if jump.op0_kind() == OpKind::NearBranch64 && !starts.contains(&target) && !leads_back() {
            return Err((jump.ip(), "a branch leads astray"));
        }
    }
    Ok(())
}

/// Whether the jump at `place` goes back to where a branch came from to load the vector registers,
/// with no general register changed.
fn returns_from_loading(code: &[Instruction], place: usize, target: u64) -> bool {
    let Some([test, refusal, call]) = place.checked_sub(3).and_then(|at| code[at..].first_chunk())
    else {
        return false;
    };
    let mut comers = code.iter().filter(|branch| branch.near_branch_target() == test.ip());
    (test.mnemonic(), call.mnemonic()) == (M::Cmp, M::Call)
        && refusal.is_jcc_near()
        && !matches!(code[place - 4].flow_control(), FlowControl::Next)
        && comers.all(|branch| branch.is_jcc_near() && branch.next_ip() == target)
}

impl Verifier {
    fn value(&self, register: Register) -> Value {
        number(register).map_or(Value::Unknown, |number| self.values[number])
    }

    fn visit(
        &mut self,
        instruction: &Instruction,
        factory: &mut InstructionInfoFactory,
    ) -> Result<(), &'static str> {
        let require = |condition: bool, fault| condition.then_some(()).ok_or(fault);
        require(!instruction.is_invalid() && !instruction.is_privileged(), "it cannot run")?;
        require(instruction.segment_prefix() == Register::None, "it names a segment")?;
        let answer = std::mem::replace(&mut self.answer, Value::Unknown);
        let through_table = self.value(instruction.memory_base()) == Value::MatchingSlot
            && instruction.memory_index() == Register::None
            && instruction.memory_displacement64() == Slot::CODE as u64;
        if instruction.code() == Code::Push_r64 {
            return require(!std::mem::replace(&mut self.has_pushed, true), "a stray push");
        }
        if self.has_pushed && instruction.flow_control() != FlowControl::Next {
            (self.has_pushed, self.values) = (false, [Value::Unknown; _]);
            let far = instruction.code() == Code::Call_rm64 && through_table;
            return require(far || instruction.code() == Code::Call_rel32_64, "a stray push");
        }
        if instruction.code() == Code::Cmp_r64_rm64 && names(instruction, &EXPECTED_RETURN) {
            return Ok(());
        }
        match instruction.flow_control() {
            FlowControl::Next => {}
            FlowControl::ConditionalBranch if instruction.is_jcc_near() => self.pass(instruction),
            FlowControl::UnconditionalBranch if instruction.is_jmp_near() => {}
            FlowControl::Return if instruction.code() == Code::Retnq_imm16 => {
                return require(instruction.immediate16() == 8, "a strange return");
            }
            FlowControl::IndirectCall if instruction.code() == Code::Call_rm64 => {
                if let Some(call) =
                    CALLS.into_iter().find(|&call| names(instruction, &field::gate(call)))
                {
                    (self.answer, self.values) = (self.answer_to(call), [Value::Unknown; _]);
                    return Ok(());
                }
                let loaders =
                    [field::loader(vectors::XMM), field::loader(vectors::YMM), field::UPDATE_MXCSR];
                return require(loaders.iter().any(|at| names(instruction, at)), "a strange call");
            }
            FlowControl::IndirectBranch if instruction.code() == Code::Jmp_rm64 => {
                let leaves = names(instruction, &field::LEAVE);
                return require(through_table || leaves, "an unchecked jump");
            }
            _ => return Err("a strange branch"),
        }
        let info = factory.info(instruction);
        let has_operand = instruction.op_kinds().any(|kind| kind == OpKind::Memory);
        require(info.used_memory().len() <= usize::from(has_operand), "an implicit access")?;
        if let [used] = info.used_memory() {
            let len = used.memory_size().size() as u64;
            require(len != 0 && self.allows(instruction, len, writes(used.access())), "an access")?;
        }
        let takes_answer =
            instruction.code() == Code::Mov_r64_rm64 && names(instruction, &field::ARGUMENT);
        let result = if takes_answer { answer } else { self.result(instruction) };
        for used in info.used_registers() {
            let register = used.register();
            let is_plain = register.is_gpr() || register.is_vector_register() || register.is_st();
            require(is_plain && register.full_register() != Register::RSP, "a strange register")?;
            if let Some(number) = number(register).filter(|_| writes(used.access())) {
                require(register.full_register() != Register::R15, "it loses the vCPU")?;
                self.values[number] = Value::Unknown;
            }
        }
        if let Some(number) = number(instruction.op0_register())
            && info.op0_access() != OpAccess::Read
        {
            self.values[number] = result;
        }
        Ok(())
    }

    fn answer_to(&self, call: Call) -> Value {
        let has_length =
            self.previous.code() == Code::Mov_rm8_imm8 && names(&self.previous, &field::LENGTH);
        match call {
            Call::Reference(reference) if has_length => Value::Answer {
                len: self.previous.immediate8().into(),
                writable: reference.intent() == Intent::Write,
            },
            _ => Value::Unknown,
        }
    }

    /// Whether the instruction's memory operand is of a safe form.
    fn allows(&self, instruction: &Instruction, len: u64, writes: bool) -> bool {
        let (base, index) = (instruction.memory_base(), instruction.memory_index());
        let displacement = instruction.memory_displacement64();
        if matches!(instruction.mnemonic(), M::Bt | M::Bts | M::Btr | M::Btc)
            && instruction.op1_kind() == OpKind::Register
            && !matches!(self.value(instruction.op1_register()), Value::AtMost(most) if most < 8 * len)
        {
            return false;
        }
        if instruction.mnemonic() == M::Fldcw {
            return names(instruction, &field::X87_CONTROL);
        }
        if self.tlb_field(instruction).is_some() {
            return len == 8 && !writes;
        }
        if base == Register::R15 {
            let slots = (0..16).chain([slot::PAGE]).map(field::slot);
            let bases = (slot::SEGMENT_BASES..slot::SEGMENT_BASES + 6).map(field::slot);
            let readable = [
                field::TSC_AUX,
                field::TABLE,
                field::TLB,
                field::PENDING,
                field::LOADED,
                field::LOADABLE,
                field::X87_LENT,
            ]
            .into_iter()
            .chain([false, true].map(field::segment_end))
            .chain([false, true].map(field::filter))
            .chain(bases);
            let words = slots
                .chain([field::CONTROL_FLAGS, field::LAST_IP, field::LAST_OPERAND, field::ARGUMENT])
                .chain(readable.filter(|_| !writes));
            let narrow = [
                (field::X87_CONTROL, 2),
                (field::MXCSR, if writes { 0 } else { 4 }),
                (field::LAST_OPCODE, 2),
                (field::X87_WANTED, 1),
                (field::LENGTH, 1),
            ];
            let mut fields = words.map(|field| (field, 8)).chain(narrow);
            return fields.any(|(field, room)| len <= room && names(instruction, &field));
        }
        base.is_gpr64()
            && index == Register::None
            && match self.value(base) {
                Value::Pointer { len: room, writable } => {
                    displacement <= room && len <= room - displacement && (writable || !writes)
                }
                Value::Slot => (displacement, len, writes) == (Slot::NUMBER as u64, 8, false),
                Value::Entry(_) => (displacement, len, writes) == (Layout::FRAME as u64, 4, false),
                Value::Filter => displacement == 0 && len <= 8 && !writes,
                Value::Pending => (displacement, len, writes) == (0, 1, false),
                _ => false,
            }
    }

    /// The entry that the memory operand lies in, the kinds of access that have that field, and
    /// whether it is their tag.
    fn tlb_field(&self, instruction: &Instruction) -> Option<(u64, Vec<Access>, bool)> {
        let Value::Entry(entry) = self.value(instruction.memory_base()) else { return None };
        let is = |offset| instruction.memory_displacement64() == offset as u64;
        let is_plain =
            instruction.memory_base().is_gpr64() && instruction.memory_index() == Register::None;
        [true, false].into_iter().filter(|_| is_plain).find_map(|is_tag| {
            let has = |&kind: &Access| {
                let Layout { tag, base } = Layout::of(kind);
                is(if is_tag { tag } else { base })
            };
            let kinds: Vec<_> =
                [Access::Read, Access::Write, Access::Fetch].into_iter().filter(has).collect();
            (!kinds.is_empty()).then_some((entry, kinds, is_tag))
        })
    }

    /// What an instruction leaves in its first operand.
    fn result(&mut self, instruction: &Instruction) -> Value {
        let (old, immediate) =
            (self.value(instruction.op0_register()), instruction.try_immediate(1));
        match (instruction.code(), old) {
            (Code::VEX_Rorx_r64_rm64_imm8, _) if instruction.op1_kind() == OpKind::Register => {
                let source = number(instruction.op1_register()).expect("it is a general register");
                if instruction.immediate8() == Layout::FOLD {
                    self.values[source] = Value::Address(instruction.ip());
                }
                Value::Rotated(instruction.ip())
            }
            (Code::Xor_r32_rm32, Value::Rotated(at))
                if self.value(instruction.op1_register()) == Value::Address(at) =>
            {
                Value::Folded(at)
            }
            (Code::Shr_rm32_imm8, Value::Folded(at))
                if instruction.immediate8() == Layout::ROTATION =>
            {
                Value::Shifted(at)
            }
            (Code::And_rm32_imm32 | Code::And_rm32_imm8, _) => match (immediate, old) {
                (Ok(mask), Value::Shifted(at)) if mask == Layout::MASK as u64 => {
                    Value::EntryOffset(at)
                }
                (Ok(mask), _) if mask == Slot::MASK as u64 => Value::SlotOffset,
                (Ok(mask), _) if mask == Filter::MASK as u64 => Value::FilterOffset,
                (mask, _) => mask.map_or(Value::Unknown, Value::AtMost),
            },
            (Code::Sub_r64_rm64, Value::Address(own)) => match self.tlb_field(instruction) {
                Some((entry, kinds, true)) if entry == own => Value::Offset(entry, kinds[0]),
                _ => Value::Unknown,
            },
            (Code::Add_r64_rm64, Value::Within(own, kind, len)) => {
                match self.tlb_field(instruction) {
                    Some((entry, kinds, false)) if entry == own && kinds.contains(&kind) => {
                        match kind {
                            Access::Fetch => Value::Number,
                            _ => Value::Pointer { len, writable: kind == Access::Write },
                        }
                    }
                    _ => Value::Unknown,
                }
            }
            (Code::Add_r64_rm64, Value::EntryOffset(at)) if names(instruction, &field::TLB) => {
                Value::Entry(at)
            }
            // None of these can clear the bit that every number has for its privilege.
            (Code::Not_rm64, Value::Number) => Value::Number,
            (Code::Add_rm64_imm32, Value::Number) if instruction.immediate32to64() > 0 => {
                Value::Number
            }
            (Code::Btc_rm64_imm8, Value::Number) if matches!(immediate, Ok(60 | 61)) => {
                Value::Number
            }
            (Code::Add_r64_rm64, Value::FilterOffset)
                if [false, true]
                    .iter()
                    .any(|&writes| names(instruction, &field::filter(writes))) =>
            {
                Value::Filter
            }
            (Code::Add_r64_rm64, Value::SlotOffset) if names(instruction, &field::TABLE) => {
                Value::Slot
            }
            (Code::Mov_r64_rm64, _) if names(instruction, &field::PENDING) => Value::Pending,
            _ => Value::Unknown,
        }
    }

    /// Learns from a conditional branch that is not taken.
    fn pass(&mut self, branch: &Instruction) {
        let compare = self.previous;
        let (register, value) = (compare.op0_register(), self.value(compare.op0_register()));
        let (register, value) = match (compare.code(), branch.condition_code(), value) {
            (Code::Cmp_rm64_imm32, ConditionCode::a, Value::Offset(entry, kind)) => (
                register,
                Value::Within(entry, kind, PAGE_SIZE.saturating_sub(compare.immediate(1))),
            ),
            (Code::Cmp_r64_rm64, ConditionCode::ne, Value::Number)
                if self.value(compare.memory_base()) == Value::Slot =>
            {
                (compare.memory_base(), Value::MatchingSlot)
            }
            (Code::Cmp_rm64_imm8, ConditionCode::e, Value::Answer { len, writable })
                if compare.immediate8() == 0 =>
            {
                (register, Value::Pointer { len, writable })
            }
            _ => return,
        };
        self.values[number(register).expect("it is a general register")] = value;
    }
}

/// Whether the memory operand is this field of the vCPU, or of the host's stack.
fn names(instruction: &Instruction, field: &Mem) -> bool {
    let base = field.base.map_or(Register::None, |base| Register::RAX + u32::from(base.0));
    (instruction.memory_base(), instruction.memory_index()) == (base, Register::None)
        && instruction.memory_displacement64() == field.displacement as u64
}

#[cfg(test)]
mod tests {
    use super::super::assembler::{Alu, Assembler, Reg, Shift, Size, when};
    use super::*;

    const POINTER: Reg = Reg(8);

    /// The verdict on a check of 16 bytes for `kind`, followed by `code`.
    fn after_check(kind: Access, code: &[u8]) -> Result<(), &'static str> {
        let (mut asm, entry) = (Assembler::new(), Reg(9));
        let Layout { tag, base } = Layout::of(kind);
        asm.rotate_right(entry, POINTER, Layout::FOLD);
        asm.alu(Alu::Xor, Size::Dword, entry, POINTER);
        asm.shift(Shift::Right, Size::Dword, entry, Layout::ROTATION);
        asm.alu_immediate(Alu::And, Size::Dword, entry, Layout::MASK);
        asm.alu(Alu::Add, Size::Qword, entry, field::TLB);
        asm.alu(Alu::Sub, Size::Qword, POINTER, entry.plus(tag));
        asm.alu_immediate(Alu::Cmp, Size::Qword, POINTER, 4096 - 16);
        let miss = asm.jump(Some(when::ABOVE));
        asm.alu(Alu::Add, Size::Qword, POINTER, entry.plus(base));
        asm.aim(miss, asm.here() + code.len() as u32 + 3);
        let bytes = [asm.bytes(), code, &[0xC2, 8, 0, 0xC2, 8, 0]].concat();
        verdict(&bytes, 0, &[]).map_err(|(_, fault)| fault)
    }

    #[test]
    fn only_accesses_within_their_check_pass() {
        let (load, beyond, store) = ([0x49, 0x8B, 0x48, 8], [0x49, 0x8B, 0x48, 9], [0x49, 0x89, 8]);
        assert_eq!(after_check(Access::Read, &load), Ok(()));
        assert_eq!(after_check(Access::Write, &store), Ok(()));
        assert_eq!(after_check(Access::Read, &beyond), Err("an access"));
        assert_eq!(after_check(Access::Read, &store), Err("an access"));
        assert_eq!(after_check(Access::Fetch, &load), Err("an access"));
    }

    #[test]
    fn what_could_reach_the_host_is_refused() {
        let cases: [(&[u8], &str); 14] = [
            // PUSH RCX
            (&[0x51], "a stray push"),
            // RET
            (&[0xC3], "a strange branch"),
            // FLDCW [R8], which could unmask an exception
            (&[0x41, 0xD9, 0x28], "an access"),
            // INC R8; MOV RCX, [R8]
            (&[0x49, 0xFF, 0xC0, 0x49, 0x8B, 0x08], "an access"),
            // MOV RCX, [R8 - 1]
            (&[0x49, 0x8B, 0x48, 0xFF], "an access"),
            // BT [R8], RCX
            (&[0x49, 0x0F, 0xA3, 0x08], "an access"),
            // MOV [R15 + 0x1000], RCX
            (&[0x49, 0x89, 0x8F, 0, 0x10, 0, 0], "an access"),
            // MOVSB
            (&[0xA4], "an implicit access"),
            // MOV RSP, RCX
            (&[0x48, 0x89, 0xCC], "a strange register"),
            // INC R15
            (&[0x49, 0xFF, 0xC7], "it loses the vCPU"),
            // MOV RCX, FS:[R8]
            (&[0x64, 0x49, 0x8B, 0x08], "it names a segment"),
            // SYSCALL
            (&[0x0F, 0x05], "a strange branch"),
            // JMP [R8 + 8]
            (&[0x41, 0xFF, 0x60, 8], "an unchecked jump"),
            // JZ into itself
            (&[0x0F, 0x84, 0xFE, 0xFF, 0xFF, 0xFF], "a branch leads astray"),
        ];
        for (code, fault) in cases {
            assert_eq!(after_check(Access::Write, code), Err(fault), "{code:02x?}");
        }
    }
}
