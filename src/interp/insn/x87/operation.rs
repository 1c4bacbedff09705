//! What the instructions that work on the register stack do to the x87.
//!
//! The host defines them all. Since handing it the whole state is slow, the common instructions
//! have a shortcut for when nothing traps and the stack neither overflows nor underflows.

use iced_x86::{Instruction, Mnemonic as M, OpKind};

use super::host::{self, Operands};
use super::twins::Twin;
use crate::interp::flags::{Flags, condition};
use crate::x86::state::FpuState;
use crate::x86::x87::status;

/// The shortcut that an instruction has.
mod kind {
    pub const OTHER: u8 = 0;
    /// Replaces one of its registers.
    pub const ARITHMETIC: u8 = 1;
    /// Sets C0 to C3.
    pub const COMPARE: u8 = 2;
    /// Sets rFLAGS.
    pub const COMPARE_TO_FLAGS: u8 = 3;
    /// Pushes a constant, or a value that it converts.
    pub const LOAD: u8 = 4;
    /// Converts ST(0) for memory.
    pub const STORE: u8 = 5;
    pub const LOAD_EXTENDED: u8 = 6;
    pub const STORE_EXTENDED: u8 = 7;
    pub const LOAD_REGISTER: u8 = 8;
    pub const STORE_REGISTER: u8 = 9;
    pub const EXCHANGE: u8 = 10;
    /// FCMOVcc. The encoding of its condition is added to this.
    pub const MOVE_IF: u8 = 16;
}

/// An instruction with its register operand.
#[derive(Clone, Copy)]
pub struct Operation {
    twin: Twin,
    kind: u8,
    /// The i of ST(i). Zero if there is no such operand.
    position: u8,
    pops: u8,
}

#[rustfmt::skip]
fn kind_of(insn: &Instruction) -> u8 {
    let (register, extended) = (insn.op0_kind() == OpKind::Register, insn.memory_size().size() == 10);
    match insn.mnemonic() {
        M::Fadd | M::Faddp | M::Fiadd | M::Fmul | M::Fmulp | M::Fimul
        | M::Fsub | M::Fsubp | M::Fisub | M::Fsubr | M::Fsubrp | M::Fisubr
        | M::Fdiv | M::Fdivp | M::Fidiv | M::Fdivr | M::Fdivrp | M::Fidivr
        | M::Fchs | M::Fabs | M::Fsqrt | M::Frndint => kind::ARITHMETIC,
        M::Fcom | M::Fcomp | M::Fcompp | M::Fucom | M::Fucomp | M::Fucompp
        | M::Ficom | M::Ficomp | M::Ftst | M::Fxam => kind::COMPARE,
        M::Fcomi | M::Fcomip | M::Fucomi | M::Fucomip => kind::COMPARE_TO_FLAGS,
        M::Fld if register => kind::LOAD_REGISTER,
        M::Fld if extended => kind::LOAD_EXTENDED,
        M::Fld | M::Fild | M::Fbld | M::Fldz | M::Fld1
        | M::Fldpi | M::Fldl2e | M::Fldl2t | M::Fldlg2 | M::Fldln2 => kind::LOAD,
        M::Fst | M::Fstp if register => kind::STORE_REGISTER,
        M::Fstp if extended => kind::STORE_EXTENDED,
        M::Fst | M::Fstp | M::Fist | M::Fistp | M::Fisttp | M::Fbstp => kind::STORE,
        M::Fxch => kind::EXCHANGE,
        M::Fcmovb => kind::MOVE_IF + condition::BELOW,
        M::Fcmove => kind::MOVE_IF + condition::EQUAL,
        M::Fcmovbe => kind::MOVE_IF + condition::BELOW_OR_EQUAL,
        M::Fcmovu => kind::MOVE_IF + condition::PARITY,
        M::Fcmovnb => kind::MOVE_IF + condition::BELOW + 1,
        M::Fcmovne => kind::MOVE_IF + condition::EQUAL + 1,
        M::Fcmovnbe => kind::MOVE_IF + condition::BELOW_OR_EQUAL + 1,
        M::Fcmovnu => kind::MOVE_IF + condition::PARITY + 1,
        _ => kind::OTHER,
    }
}

impl Operation {
    pub fn of(insn: &Instruction) -> Option<Self> {
        let twin = Twin::of(insn.code())?;
        let pops = insn.fpu_stack_increment_info().increment().max(0) as u8;
        let named = (0..insn.op_count())
            .filter(|&operand| insn.op_kind(operand) == OpKind::Register)
            .map(|operand| insn.op_register(operand).number() as u8)
            .max();
        // FCOMPP and FUCOMPP imply ST(1).
        let position = named.unwrap_or((pops == 2).into());
        Some(Self { twin, kind: kind_of(insn), position, pops })
    }

    /// The form in which an op holds it.
    pub fn pack(self) -> [u8; 4] {
        [self.twin.0, self.kind, self.position, self.pops]
    }

    /// # Safety
    /// The bytes came from [`Self::pack`].
    pub unsafe fn unpack([twin, kind, position, pops]: [u8; 4]) -> Self {
        Self { twin: Twin(twin), kind, position, pops }
    }

    pub fn writes_memory(self) -> bool {
        matches!(self.kind, kind::STORE | kind::STORE_EXTENDED)
    }

    /// No exception may be pending.
    #[inline]
    pub fn run(self, fpu: &mut FpuState, memory: &mut u128, flags: &mut Flags) {
        if self.take_shortcut(fpu, memory, flags).is_none() {
            self.run_in_full(fpu, memory, flags);
        }
    }

    #[inline(never)]
    pub fn run_in_full(self, fpu: &mut FpuState, memory: &mut u128, flags: &mut Flags) {
        let mut operands = Operands { memory: *memory, flags: flags.bits() };
        host::run_with_whole_state(fpu, self.twin, self.position, &mut operands);
        (*memory, *flags) = (operands.memory, Flags::from_bits(operands.flags));
    }

    /// `None` if there is none, and then nothing has changed.
    #[inline]
    fn take_shortcut(self, fpu: &mut FpuState, memory: &mut u128, flags: &mut Flags) -> Option<()> {
        let [top, other, below] = [0, self.position, 7].map(|position| fpu.physical(position));
        let (tags, pushes) =
            (fpu.tags, matches!(self.kind, kind::LOAD | kind::LOAD_EXTENDED | kind::LOAD_REGISTER));
        let full = |register: usize| tags >> register & 1 != 0;
        let stack_is_fit = match self.kind {
            kind::OTHER => false,
            // The result stays in the register that is popped, where FXSAVE can see it.
            kind::ARITHMETIC if self.position == 0 && self.pops != 0 => false,
            kind::LOAD_REGISTER => full(other) && !full(below),
            kind::STORE_REGISTER => full(top),
            _ if pushes => !full(below),
            _ => full(top) && full(other),
        };
        if !stack_is_fit {
            return None;
        }
        let (mut changed, mut outcome) = (status::C1, 0);
        match self.kind {
            kind::LOAD_EXTENDED => fpu.x87[below] = *memory,
            kind::STORE_EXTENDED => *memory = fpu.x87[top],
            kind::LOAD_REGISTER => fpu.x87[below] = fpu.x87[other],
            kind::STORE_REGISTER => (fpu.x87[other], fpu.tags) = (fpu.x87[top], tags | 1 << other),
            kind::EXCHANGE => fpu.x87.swap(top, other),
            kind::MOVE_IF.. => {
                changed = 0;
                if flags.holds(self.kind - kind::MOVE_IF) {
                    fpu.x87[top] = fpu.x87[other];
                }
            }
            _ if !fpu.control & status::EXCEPTIONS != 0 => return None,
            _ => {
                let mut operands = Operands { memory: *memory, flags: 0 };
                outcome = self.compute(fpu, &mut operands);
                match self.kind {
                    kind::STORE => *memory = operands.memory,
                    kind::COMPARE => changed = status::CONDITION,
                    kind::COMPARE_TO_FLAGS => {
                        (changed, *flags) = (0, Flags::from_bits(operands.flags))
                    }
                    _ => {}
                }
            }
        }
        fpu.status = fpu.status & !changed | outcome & (changed | status::EXCEPTIONS);
        if pushes {
            fpu.tags |= 1 << below;
            fpu.set_top(below);
        }
        for _ in 0..self.pops {
            fpu.tags &= !(1 << fpu.physical(0));
            fpu.set_top(fpu.physical(1));
        }
        Some(())
    }

    #[inline]
    fn compute(self, fpu: &mut FpuState, operands: &mut Operands) -> u16 {
        let (twin, position) = (self.twin, self.position);
        // SAFETY: a load takes nothing and pushes. The other kinds that come here take ST(0) and
        // the register that they name, push nothing, and pop what the decoder says.
        unsafe {
            match (self.kind, position, self.pops) {
                (kind::LOAD, ..) => host::run_with_operands::<0, 1>(fpu, twin, 0, operands),
                (_, 0, 0) => host::run_with_operands::<1, 1>(fpu, twin, 0, operands),
                (_, 0, _) => host::run_with_operands::<1, 0>(fpu, twin, 0, operands),
                (_, _, 0) => host::run_with_operands::<2, 2>(fpu, twin, position, operands),
                (_, _, 1) => host::run_with_operands::<2, 1>(fpu, twin, position, operands),
                _ => host::run_with_operands::<2, 0>(fpu, twin, position, operands),
            }
        }
    }
}
