//! From a segment and an offset to physical addresses.

use crate::asf::Intent;
use crate::interp::cpu::slot;
use crate::interp::{Cpu, Step, require};
use crate::memory::{GuestAddress, PAGE_SIZE};
use crate::x86::Linear;
use crate::x86::exception::{Exception, vector};
use crate::x86::paging::{self, Access, Mapping};
use crate::x86::segment::{Segment, Sreg, attr};

/// The part of an access that lies in one page.
#[derive(Clone, Copy, Default)]
pub struct Piece {
    pub at: GuestAddress,
    pub len: usize,
    pub write_back: bool,
}

/// An access of at most a page, translated. Its second piece is usually empty.
pub type Span = [Piece; 2];

/// Whether `segment` allows an access outside 64-bit mode.
pub fn segment_allows(segment: &Segment, offset: u64, len: usize, intent: Intent) -> bool {
    let (last, limit) = (offset + len as u64 - 1, u64::from(segment.limit));
    let inside = if !segment.is_code() && segment.has(attr::DOWN_CONFORMING) {
        offset > limit && last <= if segment.has(attr::BIG) { 0xFFFF_FFFF } else { 0xFFFF }
    } else {
        last <= limit
    };
    let permitted =
        if intent == Intent::Write { segment.is_writable() } else { segment.is_readable() };
    segment.has(attr::PRESENT) && permitted && inside
}

impl Cpu {
    /// Applies segmentation to an access of `len` bytes.
    #[inline]
    pub(in crate::interp) fn linear(
        &self,
        sreg: Sreg,
        offset: u64,
        len: usize,
        intent: Intent,
    ) -> Step<Linear> {
        let at = Linear(offset).plus(self.regs[slot::SEGMENT_BASES + sreg as u8]);
        let fault = Exception::new(if sreg == Sreg::Ss { vector::SS } else { vector::GP });
        if self.code_bits == 64 {
            return require(at.is_canonical() && at.plus(len as u64 - 1).is_canonical(), fault)
                .map(|()| at);
        }
        let mut segment = self.sys[sreg];
        if !self.sys.protected_mode() {
            segment.attributes = attr::REAL_DATA;
        }
        require(segment_allows(&segment, offset, len, intent), fault)
            .map(|()| Linear(at.0 & 0xFFFF_FFFF))
    }

    /// Translates an address, leaving CR2 alone if that fails.
    #[inline]
    pub(in crate::interp) fn try_translate(
        &mut self,
        at: Linear,
        access: Access,
        user: bool,
    ) -> Result<Mapping, Exception> {
        let Some(mapping) = self.tlb.mapping(at, access, user) else {
            return self.walk(at, access, user);
        };
        if access == Access::Write && !self.shared.code.holds(mapping.frame) {
            self.tlb.unguard(at, user);
        }
        Ok(mapping)
    }

    #[inline(never)]
    fn walk(&mut self, at: Linear, access: Access, user: bool) -> Result<Mapping, Exception> {
        if !at.is_canonical() {
            return Err(Exception::GP0);
        }
        let mapping =
            paging::walk(&self.sys, self.shared.model.physical_mask(), self, at, access, user)?;
        if access == Access::Fetch {
            self.shared.code.verify(mapping.frame, &self.shared);
        }
        if !(self.shared.tripwires_set.get() && self.shared.tripwires.borrow().cover(at, access)) {
            self.tlb.insert(at, access, user, mapping, !self.shared.code.holds(mapping.frame));
        }
        Ok(mapping)
    }

    #[inline]
    pub(in crate::interp) fn translate(
        &mut self,
        at: Linear,
        access: Access,
        user: bool,
    ) -> Step<Mapping> {
        self.try_translate(at, access, user).map_err(|fault| {
            if fault.vector == vector::PF {
                self.sys.cr2 = at.0;
            }
            fault.into()
        })
    }

    /// Translates both ends of an access before any of it happens. An address that `wraps` has
    /// 32 bits.
    #[inline]
    pub(super) fn span(
        &mut self,
        at: Linear,
        len: usize,
        access: Access,
        user: bool,
        wraps: bool,
    ) -> Step<Span> {
        let first = len.min((PAGE_SIZE - at.page_offset()) as usize);
        let mut next = at.plus(first as u64);
        if wraps {
            next.0 &= 0xFFFF_FFFF;
        }
        let mut piece = |at, len| {
            let mapping = self.translate(at, access, user)?;
            Step::Ok(Piece { at: mapping.address(at), len, write_back: mapping.write_back })
        };
        Ok([
            piece(at, first)?,
            if first < len { piece(next, len - first)? } else { Piece::default() },
        ])
    }

    #[inline]
    pub(super) fn read_span(&self, [first, second]: &Span, data: &mut [u8]) {
        let (head, tail) = data.split_at_mut(first.len);
        self.read_physical(first.at, head);
        if !tail.is_empty() {
            self.read_physical(second.at, tail);
        }
    }

    #[inline]
    pub(super) fn write_span(&mut self, [first, second]: &Span, data: &[u8]) {
        let (head, tail) = data.split_at(first.len);
        self.write_physical(first.at, head);
        if !tail.is_empty() {
            self.write_physical(second.at, tail);
        }
    }

    fn system_span(
        &mut self,
        mut at: Linear,
        len: usize,
        intent: Intent,
        user: bool,
    ) -> Step<Span> {
        if !self.sys.long_mode() {
            at.0 &= 0xFFFF_FFFF;
        }
        let span = self.span(
            at,
            len,
            if intent == Intent::Write { Access::Write } else { Access::Read },
            user,
            !self.sys.long_mode(),
        )?;
        for piece in &span {
            self.probe(piece.at, piece.len, intent);
        }
        Ok(span)
    }

    /// The CPU's own read of up to eight bytes of a descriptor table or a TSS.
    pub(in crate::interp) fn system_read(&mut self, at: Linear, len: usize) -> Step<u64> {
        let mut data = [0; 8];
        let span = self.system_span(at, len, Intent::Read, false)?;
        self.read_span(&span, &mut data[..len]);
        Ok(u64::from_le_bytes(data))
    }

    /// The CPU's own write to a descriptor or a frame, with the rights of `user` or supervisor code.
    pub(in crate::interp) fn system_write(&mut self, at: Linear, data: &[u8], user: bool) -> Step {
        let span = self.system_span(at, data.len(), Intent::Write, user)?;
        self.write_span(&span, data);
        Ok(())
    }
}
