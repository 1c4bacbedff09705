//! Finds a function's caller by following its code to a return, as if it ran.
//!
//! That needs no unwind tables, which kernels, stripped programs and the assembly around a
//! SPECULATE often lack, and no file at all.

use std::collections::VecDeque;

use iced_x86::{Code, FlowControl, Instruction, Mnemonic as M, OpKind, Register};
use rustc_hash::FxHashSet;

const MOST_INSTRUCTIONS: usize = 2000;

/// An address relative to rSP or rBP, as they are where the search begins.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    pub from_bp: bool,
    pub offset: i32,
}

impl Place {
    const SP: Self = Self { from_bp: false, offset: 0 };
    const BP: Self = Self { from_bp: true, offset: 0 };

    fn plus(self, distance: i32) -> Self {
        Self { offset: self.offset.wrapping_add(distance), ..self }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Value {
    Is(Place),
    StoredAt(Place),
    Unknown,
}

impl Value {
    fn place(self) -> Option<Place> {
        if let Self::Is(place) = self { Some(place) } else { None }
    }
}

/// Where the return address is, and what rBP will be at the return.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rule {
    pub return_address: Place,
    /// False where code jumps to the return address, and leaves it on the stack.
    pub pops: bool,
    pub bp: Value,
}

impl Rule {
    /// A guess for code that never returns, which is right if it keeps a frame pointer.
    pub fn by_frame_pointer(word_size: i32) -> Self {
        Self {
            return_address: Place::BP.plus(word_size),
            pops: true,
            bp: Value::StoredAt(Place::BP),
        }
    }
}

#[derive(Clone, Copy)]
struct Path {
    ip: u64,
    sp: Option<Place>,
    bp: Value,
    /// Where this path has pushed rBP, and its value.
    pushed: Option<(Place, Value)>,
    /// rSP at its last call.
    called: Option<Place>,
}

/// `decode` gives `None` for an instruction that cannot be read, or that nothing follows.
pub fn rule(ip: u64, mut decode: impl FnMut(u64) -> Option<Instruction>) -> Option<Rule> {
    let start =
        Path { ip, sp: Some(Place::SP), bp: Value::Is(Place::BP), pushed: None, called: None };
    let (mut paths, mut seen) = (VecDeque::from([start]), FxHashSet::default());
    while let Some(mut path) = paths.pop_front().filter(|_| seen.len() < MOST_INSTRUCTIONS) {
        let Some(instruction) = seen.insert(path.ip).then(|| decode(path.ip)).flatten() else {
            continue;
        };
        let target = Path { ip: instruction.near_branch_target(), ..path };
        path.ip = instruction.next_ip();
        // A jump through the GOT is a tail call.
        let jumps = instruction.is_jmp_near_indirect();
        let pops =
            instruction.mnemonic() == M::Ret || jumps && instruction.is_ip_rel_memory_operand();
        let leaves = pops || jumps && path.operand(&instruction) == path.sp;
        match instruction.flow_control() {
            // With rSP as it was at a call, that call did not return, and this is another function.
            _ if leaves && path.sp.is_some() && path.sp != path.called => {
                return path.sp.map(|return_address| Rule { return_address, pops, bp: path.bp });
            }
            FlowControl::Next => {
                path.execute(&instruction);
                paths.push_front(path);
            }
            FlowControl::UnconditionalBranch => paths.push_front(target),
            FlowControl::ConditionalBranch => {
                [target, path].into_iter().for_each(|way| paths.push_front(way))
            }
            FlowControl::Call | FlowControl::IndirectCall => {
                paths.push_back(Path { called: path.sp, ..path })
            }
            FlowControl::Interrupt if instruction.mnemonic() == M::Int => paths.push_back(path),
            _ => {}
        }
    }
    None
}

impl Path {
    fn register(&self, register: Register) -> Option<Place> {
        match register.full_register() {
            Register::RSP => self.sp,
            Register::RBP => self.bp.place(),
            _ => None,
        }
    }

    fn operand(&self, instruction: &Instruction) -> Option<Place> {
        let base = self.register(instruction.memory_base())?;
        let place = base.plus(instruction.memory_displacement32() as i32);
        (instruction.memory_index() == Register::None).then_some(place)
    }

    fn load(&self, place: Option<Place>) -> Value {
        match (place, self.pushed) {
            (Some(place), Some((slot, value))) if place == slot => value,
            (place, _) => place.map_or(Value::Unknown, Value::StoredAt),
        }
    }

    fn execute(&mut self, instruction: &Instruction) {
        let is = |place: Option<Place>| place.map_or(Value::Unknown, Value::Is);
        let target = instruction.op0_register().full_register();
        let memory = self.operand(instruction);
        let moved = |sign: i32| {
            let distance = instruction.try_immediate(1).ok()? as i32;
            Some(self.register(target)?.plus(distance.wrapping_mul(sign)))
        };
        let result = match instruction.mnemonic() {
            M::Leave => {
                let frame = self.bp.place();
                self.sp = frame.map(|frame| {
                    frame.plus(if instruction.code() == Code::Leaveq { 8 } else { 4 })
                });
                return self.bp = self.load(frame);
            }
            M::Cmp | M::Test | M::Push => None,
            M::Pop => Some(self.load(self.sp)),
            M::Add => Some(is(moved(1))),
            M::Sub => Some(is(moved(-1))),
            M::Lea => Some(is(memory)),
            M::Mov if instruction.op1_kind() == OpKind::Memory => Some(self.load(memory)),
            M::Mov => Some(is(self.register(instruction.op1_register()))),
            _ => Some(Value::Unknown),
        };
        self.sp = self.sp.map(|sp| sp.plus(instruction.stack_pointer_increment()));
        match (target, result) {
            (Register::RSP, Some(value)) => self.sp = value.place(),
            (Register::RBP, Some(value)) => self.bp = value,
            (Register::RBP, None) if instruction.mnemonic() == M::Push => {
                self.pushed = self.sp.map(|slot| (slot, self.bp));
            }
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use iced_x86::Decoder;

    use super::*;

    fn rule_of(code: &[u8]) -> Option<Rule> {
        rule(0, |ip| Some(Decoder::with_ip(64, code.get(ip as usize..)?, ip, 0).decode()))
    }

    #[test]
    fn epilogues_are_followed_through_branches_and_calls() {
        // jz +5; call 0; add rsp, 0x18; pop rbp; pop rbx; ret
        let rule = rule_of(b"\x74\x05\xE8\0\0\0\0\x48\x83\xC4\x18\x5D\x5B\xC3");
        let bp = Value::StoredAt(Place::SP.plus(0x18));
        assert_eq!(rule, Some(Rule { return_address: Place::SP.plus(0x28), pops: true, bp }));
        // and rsp, -64; leave; ret
        assert_eq!(rule_of(b"\x48\x83\xE4\xC0\xC9\xC3"), Some(Rule::by_frame_pointer(8)));
    }

    #[test]
    fn a_frame_that_is_still_to_be_made_is_not_read() {
        // push rbp; mov rbp, rsp; sub rsp, 16; leave; ret
        let rule = rule_of(b"\x55\x48\x89\xE5\x48\x83\xEC\x10\xC9\xC3");
        assert_eq!(
            rule,
            Some(Rule { return_address: Place::SP, pops: true, bp: Value::Is(Place::BP) })
        );
    }

    #[test]
    fn code_that_never_returns_has_no_rule() {
        assert_eq!(rule_of(b"\xEB\xFE"), None);
        // call 0, and then the next function: push rbx; pop rbx; ret
        assert_eq!(rule_of(b"\xE8\0\0\0\0\x53\x5B\xC3"), None);
    }
}
