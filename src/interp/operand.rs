//! Operands as types, so that one body serves an instruction in every form.
//!
//! `N` is an operand's position. [`Any`] handles all cases at run time, for general bodies; the
//! others are the quick forms.

use bytemuck::Pod;

use super::cpu::slot;
use super::op::{Op, place};
use super::width::Width;
use super::{Cpu, Step, Stop, require};
use crate::asf::Reference;
use crate::x86::Linear;
use crate::x86::exception::Exception;
use crate::x86::segment::Sreg;

/// Which quick operand type fits an operand.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    Reg,
    Imm,
    Based,
    Indexed,
    /// None does.
    Any,
}

/// A register other than AH, CH, DH and BH. General bodies may use it too.
pub struct Reg<const N: usize>;
pub struct Imm<const N: usize>;
/// Memory at a register or rIP, plus a displacement.
pub struct Based<const N: usize>;
/// Memory at any 64-bit address.
pub struct Indexed<const N: usize>;
pub struct Any<const N: usize>;

/// An integer operand that can be read.
pub trait Source {
    /// Whether the rest of the body must be quick too.
    const QUICK: bool = true;

    fn read<W: Width>(cpu: &mut Cpu, op: &Op) -> Step<u64>;
}

/// An integer operand that can be written.
pub trait Place: Source {
    fn write<W: Width>(cpu: &mut Cpu, op: &Op, value: u64) -> Step;

    /// Replaces the value by the first half of `change`'s result, and returns the second.
    /// `change` runs again if another vCPU comes between the two halves of a locked update.
    fn modify<W: Width, R>(cpu: &mut Cpu, op: &Op, change: impl Fn(u64) -> (u64, R)) -> Step<R>;
}

/// The memory operand, holding any type.
pub trait Memory {
    fn load<T: Pod>(cpu: &mut Cpu, op: &Op) -> Step<T>;
    fn store<T: Pod>(cpu: &mut Cpu, op: &Op, value: T) -> Step;
    /// #GP(0) unless the address is a multiple of `alignment`.
    fn require_aligned(cpu: &Cpu, op: &Op, alignment: u64) -> Step;
}

/// A quick way to the memory operand's address.
pub trait Address {
    fn linear(cpu: &Cpu, op: &Op) -> Linear;
}

impl<const N: usize> Address for Based<N> {
    #[inline(always)]
    fn linear(cpu: &Cpu, op: &Op) -> Linear {
        Linear(cpu.regs[op.base].wrapping_add_signed(op.displacement.into()))
    }
}

impl<const N: usize> Address for Indexed<N> {
    #[inline(always)]
    fn linear(cpu: &Cpu, op: &Op) -> Linear {
        Based::<N>::linear(cpu, op)
            .plus(cpu.regs[op.index].wrapping_shl(op.scale.into()))
            .plus(cpu.regs[op.segment])
    }
}

impl<A: Address> Memory for A {
    #[inline(always)]
    fn load<T: Pod>(cpu: &mut Cpu, op: &Op) -> Step<T> {
        cpu.tlb.load(A::linear(cpu, op)).ok_or(Stop::Missed)
    }

    #[inline(always)]
    fn store<T: Pod>(cpu: &mut Cpu, op: &Op, value: T) -> Step {
        cpu.tlb.store(A::linear(cpu, op), value).ok_or(Stop::Missed)
    }

    #[inline(always)]
    fn require_aligned(cpu: &Cpu, op: &Op, alignment: u64) -> Step {
        require(A::linear(cpu, op).0.is_multiple_of(alignment), Exception::GP0)
    }
}

impl<A: Address> Source for A {
    #[inline(always)]
    fn read<W: Width>(cpu: &mut Cpu, op: &Op) -> Step<u64> {
        A::load::<W>(cpu, op).map(W::into)
    }
}

impl<A: Address> Place for A {
    #[inline(always)]
    fn write<W: Width>(cpu: &mut Cpu, op: &Op, value: u64) -> Step {
        A::store(cpu, op, W::truncate(value))
    }

    #[inline(always)]
    fn modify<W: Width, R>(cpu: &mut Cpu, op: &Op, change: impl Fn(u64) -> (u64, R)) -> Step<R> {
        cpu.tlb.modify(A::linear(cpu, op), at_width::<W, R>(change)).ok_or(Stop::Missed)
    }
}

#[inline(always)]
fn at_width<W: Width, R>(change: impl Fn(u64) -> (u64, R)) -> impl Fn(W) -> (W, R) {
    #[inline(always)]
    move |old| {
        let (new, result) = change(old.into());
        (W::truncate(new), result)
    }
}

impl<const N: usize> Source for Imm<N> {
    #[inline(always)]
    fn read<W: Width>(_: &mut Cpu, op: &Op) -> Step<u64> {
        Ok(op.imm() & W::MASK)
    }
}

impl<const N: usize> Source for Reg<N> {
    #[inline(always)]
    fn read<W: Width>(cpu: &mut Cpu, op: &Op) -> Step<u64> {
        Ok(cpu.get::<W>(op.operands[N]))
    }
}

impl<const N: usize> Place for Reg<N> {
    #[inline(always)]
    fn write<W: Width>(cpu: &mut Cpu, op: &Op, value: u64) -> Step {
        cpu.set::<W>(op.operands[N], value);
        Ok(())
    }

    #[inline(always)]
    fn modify<W: Width, R>(cpu: &mut Cpu, op: &Op, change: impl Fn(u64) -> (u64, R)) -> Step<R> {
        let (new, result) = change(cpu.get::<W>(op.operands[N]));
        cpu.set::<W>(op.operands[N], new);
        Ok(result)
    }
}

impl<const N: usize> Memory for Any<N> {
    #[inline]
    fn load<T: Pod>(cpu: &mut Cpu, op: &Op) -> Step<T> {
        cpu.load_operand(op, Reference::Load)
    }

    #[inline]
    fn store<T: Pod>(cpu: &mut Cpu, op: &Op, value: T) -> Step {
        cpu.store_operand(op, value, Reference::Store)
    }

    fn require_aligned(cpu: &Cpu, op: &Op, alignment: u64) -> Step {
        require(
            cpu.effective_address(op).wrapping_add(cpu.regs[op.segment]).is_multiple_of(alignment),
            Exception::GP0,
        )
    }
}

impl<const N: usize> Source for Any<N> {
    const QUICK: bool = false;

    #[inline(never)]
    fn read<W: Width>(cpu: &mut Cpu, op: &Op) -> Step<u64> {
        match op.operands[N] {
            ..place::HIGH_BYTE => Reg::<N>::read::<W>(cpu, op),
            place::IMMEDIATE => Imm::<N>::read::<W>(cpu, op),
            place::MEMORY | place::LOCKED => Self::load::<W>(cpu, op).map(W::into),
            high => Ok(cpu.regs[high & 3] >> 8 & 0xFF),
        }
    }
}

impl<const N: usize> Place for Any<N> {
    #[inline(never)]
    fn write<W: Width>(cpu: &mut Cpu, op: &Op, value: u64) -> Step {
        match op.operands[N] {
            ..place::HIGH_BYTE => Reg::<N>::write::<W>(cpu, op, value),
            place::MEMORY | place::LOCKED => Self::store(cpu, op, W::truncate(value)),
            high => {
                cpu.set_high_byte(high & 3, value);
                Ok(())
            }
        }
    }

    fn modify<W: Width, R>(cpu: &mut Cpu, op: &Op, change: impl Fn(u64) -> (u64, R)) -> Step<R> {
        if op.operands[N] >= place::MEMORY {
            return cpu.modify(op, op.operands[N] == place::LOCKED, at_width::<W, R>(change));
        }
        let (new, result) = change(Self::read::<W>(cpu, op)?);
        Self::write::<W>(cpu, op, new).map(|()| result)
    }
}

impl Op {
    /// Whether [`Indexed`] gives the address of the memory operand, in 64-bit code.
    #[inline(always)]
    pub fn is_flat(&self) -> bool {
        self.scale < 4 && self.base < slot::NEXT_RIP
    }

    /// The segment of the memory operand.
    pub fn sreg(&self) -> Sreg {
        Sreg::ALL[usize::from(self.segment - slot::SEGMENT_BASES)]
    }
}

impl Cpu {
    /// The memory operand's offset in its segment.
    #[inline]
    pub(super) fn effective_address(&self, op: &Op) -> u64 {
        let base = match op.base {
            slot::NEXT_RIP => self.next_rip(op),
            slot::ABSOLUTE => op.imm(),
            register => self.regs[register],
        };
        let index = self.regs[op.index] << (op.scale & 3);
        base.wrapping_add(index).wrapping_add_signed(op.displacement.into()) & op.address_mask()
    }

    /// The memory operand's address, if segments and the address size do nothing to it but add. It
    /// may not be canonical.
    #[inline(always)]
    pub(super) fn flat_address(&self, op: &Op) -> Option<Linear> {
        (self.code_bits == 64 && op.is_flat()).then(|| Indexed::<0>::linear(self, op))
    }

    pub(super) fn set_high_byte(&mut self, register: u8, value: u64) {
        self.regs[register] = self.regs[register] & !0xFF00 | (value & 0xFF) << 8;
    }
}

/// Evaluates `$then` with `$W` as the integer type of `$bytes` bytes, out of those listed.
macro_rules! by_width {
    ($bytes:expr, $W:ident => $then:expr) => {
        by_width!($bytes, $W in [u8, u16, u32] u64 => $then)
    };
    ($bytes:expr, $W:ident in [$($type:ty),*] $last:ty => $then:expr) => {
        match $bytes {
            $(bytes if bytes == size_of::<$type>() => {
                type $W = $type;
                $then
            })*
            _ => {
                type $W = $last;
                $then
            }
        }
    };
}

/// Like `by_width`, for instructions that have no byte form.
macro_rules! by_word {
    ($bytes:expr, $W:ident => $then:expr) => {
        by_width!($bytes, $W in [u16, u32] u64 => $then)
    };
}

/// Evaluates `$then` with the constant `$C` as the condition code `$code`.
macro_rules! by_condition {
    ($code:expr, $C:ident => $then:expr) => {
        by_condition!($code, $C in [0 1 2 3 4 5 6 7 8 9 10 11 12 13 14] => $then)
    };
    ($code:expr, $C:ident in [$($value:literal)*] => $then:expr) => {
        match $code {
            $($value => {
                const $C: u8 = $value;
                $then
            })*
            _ => {
                const $C: u8 = 15;
                $then
            }
        }
    };
}

/// The action for `$body::<$generics, A>`, where `A` is the type of the operand at `$position`:
/// a register or memory, unless other forms are listed.
macro_rules! unary {
    ($insn:expr, $position:literal, $body:ident $generics:tt) => {
        unary!($insn, $position, $body $generics, Reg Based Indexed)
    };
    ($insn:expr, $position:literal, $body:ident $generics:tt, $($form:ident)*) => {{
        use $crate::interp::{op, operand};
        let fallback = instance!($body $generics, operand::Any<$position>);
        match $insn.form($position) {
            $(operand::Form::$form => op::quick(instance!($body $generics, operand::$form<$position>), fallback),)*
            _ => op::general(fallback),
        }
    }};
}

/// The action for `$body::<$generics, A, B>`, with the types of the first two operands.
macro_rules! binary {
    ($insn:expr, $body:ident $generics:tt) => {
        binary!($insn, $body $generics, Reg Reg, Reg Imm, Reg Based, Reg Indexed, Based Reg, Based Imm, Indexed Reg, Indexed Imm)
    };
    ($insn:expr, $body:ident $generics:tt, $($first:ident $second:ident),*) => {{
        use $crate::interp::{op, operand};
        let fallback = instance!($body $generics, operand::Any<0>, operand::Any<1>);
        match ($insn.form(0), $insn.form(1)) {
            $((operand::Form::$first, operand::Form::$second) => {
                op::quick(instance!($body $generics, operand::$first<0>, operand::$second<1>), fallback)
            })*
            _ => op::general(fallback),
        }
    }};
}

macro_rules! instance {
    ($body:ident [$($generic:tt),*], $($operand:ty),*) => {
        $body::<$($generic,)* $($operand),*>
    };
}
