//! The table through which compiled code jumps to another page, or to a computed address.

use std::mem::offset_of;

use bytemuck::Zeroable;

use super::allowlist::Mode;
use crate::interp::code::BlockKind;
use crate::interp::mmu::code_number;
use crate::memory::{Zeroed, prefer_huge_pages};

/// They fill one huge page.
const SLOTS: usize = 1 << 17;

#[derive(Clone, Copy)]
#[repr(C, align(16))]
pub struct Slot {
    /// No block has zero.
    number: u64,
    code: usize,
}

// SAFETY: it holds only numbers.
unsafe impl Zeroable for Slot {}

impl Slot {
    pub const NUMBER: i32 = offset_of!(Self, number) as i32;
    pub const CODE: i32 = offset_of!(Self, code) as i32;
    /// Rotate a block's number right by this, and keep these bits, to get its slot's offset.
    pub const ROTATION: u8 = 64 - size_of::<Self>().ilog2() as u8;
    pub const MASK: i32 = ((SLOTS - 1) * size_of::<Self>()) as i32;
    const VACANT: Self = Self { number: 0, code: 0 };
}

/// What sets the numbers of a kind of block apart: a step to other slots, and a bit to complement.
#[inline(always)]
pub fn mark(kind: BlockKind) -> Option<(i32, u8)> {
    (kind != BlockKind::Plain).then_some(if kind.in_region() { (0x5555, 60) } else { (0xAAAA, 61) })
}

/// The number of the block at a physical address, as compiled code works it out from the TLB.
#[inline(always)]
pub fn number(frame: u32, offset: u16, mode: Mode) -> u64 {
    let number = code_number(frame, mode.user) + u64::from(offset);
    let number = mark(mode.kind).map_or(number, |(step, bit)| (number + step as u64) ^ 1 << bit);
    if mode.long { number } else { !number }
}

pub struct Table(Zeroed<[Slot; SLOTS]>);

impl Table {
    pub fn new() -> Self {
        let slots = Zeroed::<[Slot; SLOTS]>::new();
        prefer_huge_pages(slots.as_ptr(), size_of_val(&*slots));
        Self(slots)
    }

    pub fn address(&self) -> usize {
        self.0.as_ptr().expose_provenance()
    }

    #[inline(always)]
    pub fn insert(&mut self, number: u64, code: usize) {
        self.0[number as usize % SLOTS] = Slot { number, code };
    }

    pub fn remove(&mut self, number: u64) {
        let slot = &mut self.0[number as usize % SLOTS];
        if slot.number == number {
            *slot = Slot::VACANT;
        }
    }

    pub fn clear(&mut self) {
        self.0.fill(Slot::VACANT);
    }
}
