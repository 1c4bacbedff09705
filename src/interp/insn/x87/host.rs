//! Running a [`Twin`] on the host's x87, which is otherwise idle: its stack is empty and its
//! control word is the initial one.

use std::arch::asm;

use super::environment::{Format, Image};
use super::twins::Twin;
use crate::x86::bits::rflags;
use crate::x86::state::FpuState;
use crate::x86::x87::{INITIAL_CONTROL, status};

/// What an instruction reads and writes besides the x87's own state.
pub struct Operands {
    /// The memory operand, in the low bytes.
    pub memory: u128,
    /// The status flags of rFLAGS.
    pub flags: u64,
}

/// Loads the guest's state, in which every exception is masked, until [`reclaim`].
pub fn lend(fpu: &FpuState) {
    let mut image = Image::of(fpu, Format::HOST);
    // SAFETY: it reads the image. Rust's own code has no use for the x87 meanwhile.
    unsafe { asm!("frstor [{}]", in(reg) image.bytes_mut().as_ptr(), options(nostack)) };
}

pub fn reclaim(fpu: &mut FpuState) {
    let mut image = Image::blank(Format::HOST);
    // SAFETY: it fills the image, and leaves the x87 idle.
    unsafe { asm!("fnsave [{}]", in(reg) image.bytes_mut().as_mut_ptr(), options(nostack)) };
    image.load_words(fpu);
    image.load_registers(fpu);
}

/// Lends the host the guest's whole x87. This is right in every case, and slow.
pub fn run_with_whole_state(fpu: &mut FpuState, twin: Twin, position: u8, operands: &mut Operands) {
    assert_eq!(fpu.unmasked_exceptions(), 0, "the host would take the guest's exception");
    let mut image = Image::of(fpu, Format::HOST);
    // SAFETY: the twin touches only the x87, the status flags and ten bytes of `memory`. No
    // exception is pending when it starts. One that it raises waits for the next waiting
    // instruction, and FNSAVE, which is none, first puts the x87 back in its initial state.
    unsafe {
        asm!(
            "frstor [{image}]",
            "push {flags}",
            "popfq",
            "call {entry}",
            "pushfq",
            "pop {flags}",
            "fnsave [{image}]",
            image = in(reg) image.bytes_mut().as_mut_ptr(),
            entry = in(reg) twin.entry(position),
            flags = inout(reg) operands.flags & rflags::STATUS => operands.flags,
            in("rdi") &raw mut operands.memory,
            out("st(0)") _, out("st(1)") _, out("st(2)") _, out("st(3)") _,
            out("st(4)") _, out("st(5)") _, out("st(6)") _, out("st(7)") _,
        );
    }
    image.load_words(fpu);
    image.load_registers(fpu);
}

/// Lends the host only the `TAKES` registers that the instruction reads, out of ST(0) and
/// ST(`position`), with every exception masked. The `LEAVES` values that it leaves go back to the
/// last of them, or to ST(7) if it takes none. Returns the host's status word, whose exception
/// flags are this instruction's and any that the guest has already.
///
/// # Safety
/// The twin must turn a stack of `TAKES` values into one of `LEAVES`.
#[inline]
pub unsafe fn run_with_operands<const TAKES: u8, const LEAVES: u8>(
    fpu: &mut FpuState,
    twin: Twin,
    position: u8,
    operands: &mut Operands,
) -> u16 {
    let (top, last) = (fpu.physical(0), fpu.physical(if TAKES == 0 { 7 } else { position }));
    let (registers, control) = (fpu.x87.as_mut_ptr(), fpu.control | status::EXCEPTIONS);
    let outcome: u16;
    // SAFETY: both registers lie in `fpu.x87`. The twin touches what it does above, and cannot
    // trap since everything is masked. The caller vouches that the stack ends empty.
    unsafe {
        asm!(
            // FNCLEX and FLDCW are slow, and seldom needed.
            "fnstsw ax",
            "test ax, {unraised:x}",
            "jz 2f",
            "fnclex",
            "2:",
            "cmp word ptr [{controls}], {initial}",
            "je 3f",
            "fldcw [{controls}]",
            "3:",
            ".if {takes} > 0", "fld tbyte ptr [{last}]", ".endif",
            ".if {takes} > 1", "fld tbyte ptr [{top}]", ".endif",
            "call {entry}",
            "fnstsw ax",
            "pushfq",
            "pop {flags}",
            ".if {leaves} > 1", "fstp tbyte ptr [{top}]", ".endif",
            ".if {leaves} > 0", "fstp tbyte ptr [{last}]", ".endif",
            "cmp word ptr [{controls}], {initial}",
            "je 4f",
            "fldcw [{controls} + 2]",
            "4:",
            takes = const TAKES,
            leaves = const LEAVES,
            initial = const INITIAL_CONTROL,
            controls = in(reg) &[control, INITIAL_CONTROL],
            unraised = in(reg) !fpu.status & status::EXCEPTIONS,
            top = in(reg) registers.add(top),
            last = in(reg) registers.add(last),
            entry = in(reg) twin.entry(1.min(position)),
            flags = out(reg) operands.flags,
            in("rdi") &raw mut operands.memory,
            out("ax") outcome,
            out("st(0)") _, out("st(1)") _, out("st(2)") _, out("st(3)") _,
            out("st(4)") _, out("st(5)") _, out("st(6)") _, out("st(7)") _,
        );
    }
    outcome
}
