//! Lets a tracer look at a vCPU's call stack at the moments that a record tells of. By the end of
//! the turn, that stack is gone.

use iced_x86::Instruction;

use crate::interp::code::{AsfOpcode, Decoded, MAX_LEN, Reader};
use crate::interp::cpu::slot::{RBP, RSP};
use crate::interp::{Cpu, Interpreter};
use crate::x86::Linear;
use crate::x86::segment::Sreg;

/// Where a vCPU stands, perhaps in the middle of a block.
#[derive(Clone, Copy)]
pub struct Standing {
    pub id: usize,
    pub rip: u64,
    pub rsp: u64,
    pub rbp: u64,
    pub word_size: u8,
    /// The machine's count of instructions.
    pub now: u64,
}

/// Gives a call stack the number that records carry for it.
pub type StackNumbers = Box<dyn Fn(&Cpu, Standing) -> u32>;

/// The page tables do not map an instruction.
pub struct Unmapped;

impl Interpreter {
    /// A machine has one tracer at most.
    pub fn number_stacks(&self, numbers: StackNumbers) {
        _ = self.stack_numbers.set(numbers);
    }
}

impl Cpu {
    /// Zero without a tracer.
    #[inline]
    pub(super) fn stack_number(&self, rip: u64, now: u64) -> u32 {
        let Some(numbers) = self.shared.stack_numbers.get() else { return 0 };
        let (word_size, mask) = if self.code_bits == 64 { (8, u64::MAX) } else { (4, 0xFFFF_FFFF) };
        let (rsp, rbp) = (self.regs[RSP] & mask, self.regs[RBP] & mask);
        numbers(self, Standing { id: self.id, rip, rsp, rbp, word_size, now })
    }

    /// The word at `offset` in the stack's segment, read without any effect.
    #[inline(always)]
    pub fn stack_word(&self, offset: u64) -> Option<u64> {
        match self.tlb.spot(Linear(offset), false) {
            Some(spot) if self.code_bits == 64 => Some(spot.read()),
            _ => self.unusual_stack_word(offset),
        }
    }

    #[cold]
    fn unusual_stack_word(&self, offset: u64) -> Option<u64> {
        let (at, size) = match self.code_bits {
            64 => (Linear(offset), 8),
            _ => (Linear(offset.wrapping_add(self.sys[Sreg::Ss].base) & 0xFFFF_FFFF), 4),
        };
        if let Some(spot) = self.tlb.spot::<u32>(at, false).filter(|_| size == 4) {
            return Some(spot.read().into());
        }
        let mut word = [0; 8];
        (self.peek(at, &mut word[..size]) == size).then(|| u64::from_le_bytes(word))
    }

    /// Decodes without any effect. An ASF instruction comes as an ordinary one that goes on to the
    /// next, so ABORT comes as `None`, like an invalid one.
    pub fn instruction_at(&self, rip: u64) -> Result<Option<Instruction>, Unmapped> {
        let mut bytes = [0; MAX_LEN];
        let length = self.peek(self.sys.code_address(rip), &mut bytes);
        match Reader::new(&self.shared.model, self.code_bits, &bytes[..length], rip).next() {
            Decoded::Valid(_, Some(AsfOpcode::Abort)) | Decoded::Invalid | Decoded::TooLong => {
                Ok(None)
            }
            Decoded::Valid(instruction, _) => Ok(Some(instruction)),
            Decoded::Truncated => Err(Unmapped),
        }
    }
}
