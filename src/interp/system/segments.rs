//! Loading segment registers from descriptor tables (APM 2, chapter 4).

use crate::interp::{Cpu, Step, require};
use crate::x86::Linear;
use crate::x86::exception::{Exception, vector};
use crate::x86::segment::{IN_LDT, Segment, Sreg, attr, is_null, rpl, system_type};

/// #GP about the selector of `segment`, unless `condition` holds.
pub fn check(condition: bool, segment: &Segment) -> Step {
    require(condition, Exception::about(vector::GP, segment.selector))
}

pub fn require_present(segment: &Segment) -> Step {
    require(segment.has(attr::PRESENT), Exception::about(vector::NP, segment.selector))
}

impl Cpu {
    /// The first or second eight bytes of a descriptor; exception `fault` if there are none.
    pub(super) fn descriptor_half(&mut self, selector: u16, half: u32, fault: u8) -> Step<u64> {
        let at = self
            .sys
            .descriptor_address(selector, 8 + 8 * half)
            .ok_or(Exception::about(fault, selector))?;
        self.system_read(at.plus((8 * half).into()), 8)
    }

    pub(super) fn descriptor(&mut self, selector: u16, fault: u8) -> Step<Segment> {
        Ok(Segment::from_descriptor(selector, self.descriptor_half(selector, 0, fault)?))
    }

    /// Sets bits in the type of a descriptor: Accessed, or Busy.
    pub(super) fn mark(&mut self, mut segment: Segment, bits: u16) -> Step<Segment> {
        if !segment.has(bits) {
            segment.attributes |= bits;
            if let Some(at) = self.sys.descriptor_address(segment.selector, 8) {
                self.system_write(at.plus(5), &[segment.attributes as u8], false)?;
            }
        }
        Ok(segment)
    }

    fn may_see(&self, segment: &Segment) -> bool {
        segment.is_conforming() || segment.dpl() >= self.sys.cpl.max(rpl(segment.selector))
    }

    /// The descriptor that LAR, LSL, VERR and VERW may examine, if there is one.
    pub(in crate::interp) fn visible_descriptor(&mut self, selector: u16) -> Step<Option<Segment>> {
        if self.sys.descriptor_address(selector, 8).is_none() {
            return Ok(None);
        }
        Ok(Some(self.descriptor(selector, vector::GP)?).filter(|segment| self.may_see(segment)))
    }

    /// Checks a stack segment for privilege level `cpl`. Only 64-bit system code may have a null one.
    pub(super) fn stack_segment(
        &mut self,
        selector: u16,
        cpl: u8,
        for_64_bit: bool,
        fault: u8,
    ) -> Step<Segment> {
        if is_null(selector) && for_64_bit && cpl != 3 && rpl(selector) == cpl {
            return Ok(null_stack(cpl));
        }
        let stack = self.descriptor(selector, fault)?;
        require(
            rpl(selector) == cpl && stack.dpl() == cpl && stack.is_writable(),
            Exception::about(fault, selector),
        )?;
        require(stack.has(attr::PRESENT), Exception::about(vector::SS, selector))?;
        self.mark(stack, attr::ACCESSED)
    }

    /// What `sreg` would hold after a load of `selector`. CS may be named in real mode only.
    pub(in crate::interp) fn segment_for(&mut self, sreg: Sreg, selector: u16) -> Step<Segment> {
        if !self.sys.protected_mode() {
            let old = self.sys[sreg];
            return Ok(Segment {
                selector,
                base: u64::from(selector) << 4,
                attributes: old.attributes | attr::REAL_DATA,
                ..old
            });
        }
        if sreg == Sreg::Ss {
            return self.stack_segment(selector, self.sys.cpl, self.code_bits == 64, vector::GP);
        }
        if is_null(selector) {
            return Ok(Segment { selector, ..Segment::default() });
        }
        let data = self.descriptor(selector, vector::GP)?;
        check(data.is_readable() && self.may_see(&data), &data)?;
        require_present(&data)?;
        self.mark(data, attr::ACCESSED)
    }

    /// Checks a GDT entry whose type is one of `types`, and completes its base.
    fn system_segment(&mut self, selector: u16, types: &[u16]) -> Step<Segment> {
        require(selector & IN_LDT == 0, Exception::about(vector::GP, selector))?;
        let mut segment = self.descriptor(selector, vector::GP)?;
        check(segment.system_type().is_some_and(|found| types.contains(&found)), &segment)?;
        require_present(&segment)?;
        if self.code_bits == 64 {
            let upper = self.descriptor_half(selector, 1, vector::GP)?;
            segment.base |= upper << 32;
            check(upper >> 40 & 0x1F == 0 && Linear(segment.base).is_canonical(), &segment)?;
        }
        Ok(segment)
    }

    pub(in crate::interp) fn load_ldt(&mut self, selector: u16) -> Step {
        self.sys.ldtr = if is_null(selector) {
            Segment { selector, ..Segment::default() }
        } else {
            self.system_segment(selector, &[system_type::LDT])?
        };
        Ok(())
    }

    pub(in crate::interp) fn load_task_register(&mut self, selector: u16) -> Step {
        let types = [system_type::TSS, system_type::TSS_16];
        let tss =
            self.system_segment(selector, if self.sys.long_mode() { &types[..1] } else { &types })?;
        self.sys.tr = self.mark(tss, system_type::BUSY)?;
        Ok(())
    }

    /// Reads a field of the TSS; `fault` if it lies beyond the limit.
    pub(in crate::interp) fn read_tss(
        &mut self,
        offset: u64,
        len: usize,
        fault: Exception,
    ) -> Step<u64> {
        require(offset + len as u64 - 1 <= self.sys.tr.limit.into(), fault)?;
        self.system_read(Linear(self.sys.tr.base).plus(offset), len)
    }
}

/// The SS that a 64-bit gate loads when it changes the privilege level.
pub fn null_stack(cpl: u8) -> Segment {
    Segment {
        selector: cpl.into(),
        attributes: u16::from(cpl) << attr::DPL_SHIFT,
        ..Segment::default()
    }
}
