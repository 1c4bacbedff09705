//! The data accesses of general bodies. While the vCPU is careful, each passes ASF, the data
//! breakpoints and the alignment check.

use bytemuck::Pod;

use super::bus::lines;
use super::tlb::Spot;
use super::translate::Span;
use crate::asf::{Intent, LINE_SIZE, Line, Reference, Target};
use crate::interp::op::Op;
use crate::interp::{Cpu, Step, Stop, require};
use crate::memory::PAGE_SIZE;
use crate::x86::Linear;
use crate::x86::bits::{cr0, rflags};
use crate::x86::exception::{Exception, vector};
use crate::x86::paging::Access;
use crate::x86::segment::Sreg;

/// The most bytes in one access: the legacy part of an XSAVE area.
const MAX_ACCESS: usize = 512;

impl Cpu {
    #[inline]
    pub(in crate::interp) fn load<T: Pod>(&mut self, sreg: Sreg, offset: u64) -> Step<T> {
        self.load_as(sreg, offset, Reference::Load)
    }

    #[inline]
    pub(in crate::interp) fn store<T: Pod>(&mut self, sreg: Sreg, offset: u64, value: T) -> Step {
        self.store_as(sreg, offset, value, Reference::Store)
    }

    #[inline(always)]
    fn load_as<T: Pod>(&mut self, sreg: Sreg, offset: u64, reference: Reference) -> Step<T> {
        let at = self.linear(sreg, offset, size_of::<T>(), Intent::Read)?;
        if let Some(spot) = self.admit(at, reference) {
            return Ok(spot.read());
        }
        let mut value = T::zeroed();
        self.read_bytes(at, bytemuck::bytes_of_mut(&mut value), reference).map(|()| value)
    }

    #[inline(always)]
    fn store_as<T: Pod>(
        &mut self,
        sreg: Sreg,
        offset: u64,
        value: T,
        reference: Reference,
    ) -> Step {
        let at = self.linear(sreg, offset, size_of::<T>(), Intent::Write)?;
        if let Some(spot) = self.admit(at, reference) {
            spot.write(value);
            return Ok(());
        }
        self.write_bytes(at, bytemuck::bytes_of(&value), reference)
    }

    #[inline(always)]
    pub(in crate::interp) fn load_operand<T: Pod>(
        &mut self,
        op: &Op,
        reference: Reference,
    ) -> Step<T> {
        #[inline(never)]
        fn otherwise<T: Pod>(cpu: &mut Cpu, op: &Op, reference: Reference) -> Step<T> {
            cpu.load_as(op.sreg(), cpu.effective_address(op), reference)
        }
        if let Some(at) = self.flat_address(op)
            && let Some(spot) = self.admit(at, reference)
        {
            return Ok(spot.read());
        }
        otherwise(self, op, reference)
    }

    #[inline(always)]
    pub(in crate::interp) fn store_operand<T: Pod>(
        &mut self,
        op: &Op,
        value: T,
        reference: Reference,
    ) -> Step {
        #[inline(never)]
        fn otherwise<T: Pod>(cpu: &mut Cpu, op: &Op, value: T, reference: Reference) -> Step {
            cpu.store_as(op.sreg(), cpu.effective_address(op), value, reference)
        }
        if let Some(at) = self.flat_address(op)
            && let Some(spot) = self.admit(at, reference)
        {
            spot.write(value);
            return Ok(());
        }
        otherwise(self, op, value, reference)
    }

    /// The short form of [`Self::reference`], for a value that the TLB leads to. `None` if it
    /// needs the long one, and then nothing has happened.
    #[inline(always)]
    fn admit<T: Pod>(&self, at: Linear, reference: Reference) -> Option<Spot<'_, T>> {
        if !self.careful {
            return self.tlb.spot(at, reference.stores());
        }
        self.admit_carefully(at, reference)
    }

    /// The same for the quick body of a LOCK MOV. After a miss, the general body may find the line
    /// protected already, which makes no difference to it.
    #[inline(always)]
    pub(in crate::interp) fn admit_quickly<T: Pod, const STORES: bool>(
        &self,
        op: &Op,
        at: Linear,
    ) -> Option<Spot<'_, T>> {
        // Only a general body can end a turn, and turns must end amid a region's accesses.
        (self.has_budget(op) && at.0.is_multiple_of(size_of::<T>() as u64)).then_some(())?;
        let reference = if STORES { Reference::LockStore } else { Reference::LockLoad };
        let spot = self.try_admit::<T>(at, size_of::<T>(), reference)?;
        let line = Line(spot.physical().0 / LINE_SIZE as u64);
        let noted = || {
            self.shared.asf.try_borrow().is_ok_and(|asf| asf.state(self.id, line).is_some())
                && self.try_touch(at, line, size_of::<T>(), STORES)
        };
        (!self.shared.recording.get() || noted()).then_some(spot)
    }

    /// Reports `len` bytes that begin with a `T`, if they lie in one line and contend with nobody.
    /// It leaves no record.
    #[inline(always)]
    pub(in crate::interp) fn try_admit<T: Pod>(
        &self,
        at: Linear,
        len: usize,
        reference: Reference,
    ) -> Option<Spot<'_, T>> {
        (at.0 as usize % LINE_SIZE + len <= LINE_SIZE).then_some(())?;
        let spot = self.tlb.spot::<T>(at, reference.intent() == Intent::Write)?;
        let line = Line(spot.physical().0 / LINE_SIZE as u64);
        let target = Target { line, write_back: spot.is_write_back() };
        let mut asf = self.shared.asf.try_borrow_mut().ok()?;
        asf.try_reference(self.id, reference, target, || spot.line()).then_some(spot)
    }

    /// Whether `len` bytes of a page, which the TLB has, may be accessed with no further look.
    pub(in crate::interp) fn is_unwatched(&self, at: Linear, len: usize) -> bool {
        let ignored =
            |spot: Spot<u8>| self.shared.asf().ignores(self.id, lines(spot.physical(), len));
        !self.careful || (!self.rigorous && self.tlb.spot(at, false).is_some_and(ignored))
    }

    #[inline(always)]
    fn admit_carefully<T: Pod>(&self, at: Linear, reference: Reference) -> Option<Spot<'_, T>> {
        let (spot, len) = (self.tlb.spot::<T>(at, reference.stores())?, size_of::<T>());
        if self.rigorous || at.0 as usize % LINE_SIZE + len > LINE_SIZE {
            return None;
        }
        let line = Line(spot.physical().0 / LINE_SIZE as u64);
        let target = Target { line, write_back: spot.is_write_back() };
        let allowed = match reference {
            Reference::Load => self.report_line::<false, false>(target),
            Reference::Store => self.report_line::<false, true>(target),
            Reference::LockLoad => self.report_line::<true, false>(target),
            Reference::LockStore => self.report_line::<true, true>(target),
            Reference::LockPrefetch | Reference::LockPrefetchW => false,
        };
        if !allowed {
            return None;
        }
        if self.shared.recording.get() {
            self.record_in_line(at, spot.physical(), len, reference);
        }
        Some(spot)
    }

    /// What ASF refuses, it refuses again in the long form.
    #[inline(never)]
    fn report_line<const LOCK: bool, const STORE: bool>(&self, target: Target) -> bool {
        let reference = match (LOCK, STORE) {
            (false, false) => Reference::Load,
            (false, true) => Reference::Store,
            (true, false) => Reference::LockLoad,
            (true, true) => Reference::LockStore,
        };
        self.shared.asf.borrow_mut().reference(self.id, reference, &[target], &*self.shared).is_ok()
    }

    /// Replaces the memory operand by the first half of `change`'s result, and returns the second.
    pub(in crate::interp) fn modify<T: Pod, R>(
        &mut self,
        op: &Op,
        locked: bool,
        change: impl Fn(T) -> (T, R),
    ) -> Step<R> {
        let at =
            self.linear(op.sreg(), self.effective_address(op), size_of::<T>(), Intent::Write)?;
        let atomic = locked && self.shared.crowded.get();
        if !atomic && let Some(spot) = self.admit(at, Reference::Store) {
            return Ok(spot.modify(change));
        }
        let span = self.reference(at, size_of::<T>(), Reference::Store)?;
        loop {
            let mut old = T::zeroed();
            self.read_span(&span, bytemuck::bytes_of_mut(&mut old));
            let (new, result) = change(old);
            if self.replace(&span, atomic, bytemuck::bytes_of(&old), bytemuck::bytes_of(&new))? {
                return Ok(result);
            }
        }
    }

    /// The second half of an update. Returns false if a native vCPU has changed the value since.
    #[inline(never)]
    fn replace(&mut self, span: &Span, atomic: bool, old: &[u8], new: &[u8]) -> Step<bool> {
        let at = span[0].at;
        if !atomic || !self.shared.ram.contains(at) {
            self.write_span(span, new);
            return Ok(true);
        }
        let value =
            |bytes: &[u8]| bytes.iter().rev().fold(0, |value, &byte| value << 8 | u128::from(byte));
        self.attention |= self.shared.code.overwrite(at, span[0].len);
        // An operand that straddles lines is atomic only while everyone else stands still.
        self.shared.ram.compare_exchange(at, new.len(), value(old), value(new)).ok_or(Stop::Crowded)
    }

    #[inline(never)]
    pub(in crate::interp) fn read_bytes(
        &mut self,
        at: Linear,
        data: &mut [u8],
        reference: Reference,
    ) -> Step {
        let span = self.reference(at, data.len(), reference)?;
        self.read_span(&span, data);
        Ok(())
    }

    #[inline(never)]
    pub(in crate::interp) fn write_bytes(
        &mut self,
        at: Linear,
        data: &[u8],
        reference: Reference,
    ) -> Step {
        let span = self.reference(at, data.len(), reference)?;
        self.write_span(&span, data);
        Ok(())
    }

    /// Raises any fault that a store would, and does nothing else.
    pub(in crate::interp) fn check_store(&mut self, sreg: Sreg, offset: u64, len: usize) -> Step {
        let at = self.linear(sreg, offset, len, Intent::Write)?;
        self.span(at, len, Access::WriteIntent, self.sys.cpl == 3, self.code_bits != 64).map(drop)
    }

    /// An access that moves no data and never faults, such as a prefetch.
    pub(in crate::interp) fn hint(&mut self, op: &Op) -> Option<crate::memory::GuestAddress> {
        let at = self.linear(op.sreg(), self.effective_address(op), 1, Intent::Read).ok()?;
        self.try_translate(at, Access::Read, self.sys.cpl == 3)
            .ok()
            .map(|mapping| mapping.address(at))
    }

    pub(in crate::interp) fn checks_alignment(&self) -> bool {
        self.flag(rflags::AC) && self.sys.cpl == 3 && self.sys.cr0 & cr0::AM != 0
    }

    /// All of a data access but moving the data.
    #[inline]
    pub(in crate::interp) fn reference(
        &mut self,
        at: Linear,
        len: usize,
        reference: Reference,
    ) -> Step<Span> {
        let access = match reference {
            Reference::Load | Reference::LockLoad | Reference::LockPrefetch => Access::Read,
            Reference::Store | Reference::LockStore => Access::Write,
            Reference::LockPrefetchW => Access::WriteIntent,
        };
        let span = self.span(at, len, access, self.sys.cpl == 3, self.code_bits != 64)?;
        if self.careful {
            if matches!(len, 2 | 4 | 8 | 10) && self.checks_alignment() {
                require(at.0.is_multiple_of(len.min(8) as u64), Exception::new(vector::AC))?;
            }
            self.report_to_asf(at, &span, reference)?;
            // LOCK PREFETCH meets any data breakpoint, also one for writes (specification 5.2.2).
            self.match_data_breakpoints(
                at,
                len,
                !matches!(reference, Reference::Load | Reference::LockLoad),
            );
        }
        if self.shared.tripwires_set.get() {
            self.match_watches(at, len, reference.stores());
        }
        Ok(span)
    }

    fn report_to_asf(&mut self, at: Linear, span: &Span, reference: Reference) -> Step {
        let shared = &*self.shared;
        let mut asf = shared.asf.borrow_mut();
        if !asf.any_open() {
            return Ok(());
        }
        let pieces = || span.iter().filter(|piece| piece.len != 0);
        let mut targets = [Target { line: Line(0), write_back: false }; MAX_ACCESS / LINE_SIZE + 1];
        let mut count = 0;
        for piece in pieces() {
            let write_back = piece.write_back && shared.ram.contains(piece.at);
            for line in lines(piece.at, piece.len) {
                targets[count] = Target { line, write_back };
                count += 1;
            }
        }
        let outcome = asf.reference(self.id, reference, &targets[..count], shared);
        // Stores to a page with code always miss the TLB, and so come here.
        if reference.intent() == Intent::Write
            && targets[..count].iter().any(|target| {
                shared.code.holds((target.line.0 / (PAGE_SIZE / LINE_SIZE as u64)) as u32)
                    && asf.is_owned(target.line)
            })
        {
            shared.code_contended.set(true);
        }
        drop(asf);
        outcome.map_err(|refusal| self.refuse(refusal))?;
        if shared.recording.get() {
            for (piece, linear) in pieces().zip([at, at.plus(span[0].len as u64)]) {
                self.record_access(linear, (piece.at, piece.len), reference);
            }
        }
        Ok(())
    }
}
