//! From a guest's address to a pointer of the host, through the TLB. Accesses that lie near each
//! other share one check.

use iced_x86::Register;

use super::regions::WIDEST_WATCHED;
use super::registers::Content;
use super::{Emitter, Exit};
use crate::asf::Reference;
use crate::interp::compile::assembler::{Alu, Mem, Reg, Rm, Shift, Size, when};
use crate::interp::compile::context::field;
use crate::interp::compile::plan::{Access, Address, Root, Step, slot_of};
use crate::interp::cpu::slot::SEGMENT_BASES;
use crate::interp::mmu::Layout;
use crate::memory::PAGE_SIZE;
use crate::x86::paging;

/// The most bytes that one check covers. The more it does, the likelier it is to cross pages.
const WIDEST: i64 = 256;

/// Guest memory that one check covers, by its distances from a root.
#[derive(Clone, Copy)]
pub struct Window {
    root: Root,
    start: i64,
    end: i64,
    writable: bool,
    /// A distance that is known to give an aligned address, and that alignment.
    aligned: (i64, u8),
}

impl Window {
    fn of(access: &Access) -> Self {
        let (start, end) = (access.offset, access.offset + i64::from(access.len));
        Self { root: access.root, start, end, writable: access.writes, aligned: (0, 1) }
    }

    pub fn covers(&self, access: &Access) -> bool {
        self.root == access.root
            && (self.start..=self.end - i64::from(access.len)).contains(&access.offset)
            && (self.writable || !access.writes)
    }

    fn is_aligned(&self, access: &Access) -> bool {
        let (offset, alignment) = self.aligned;
        alignment >= access.alignment && (access.offset - offset) % i64::from(access.alignment) == 0
    }
}

impl Emitter<'_> {
    /// The operand of an LEA that gives `address` without its segment, moved by `distance`.
    pub(super) fn operand_for(&mut self, address: &Address, distance: i32) -> Mem {
        Mem {
            base: address.base.map(|slot| self.source(slot)),
            index: address.index.map(|(slot, shift)| (self.source(slot), shift)),
            displacement: address.displacement.wrapping_add(distance),
        }
    }

    /// A scratch register with the same.
    pub(super) fn offset_of(&mut self, address: &Address, distance: i32) -> Reg {
        let operand = self.operand_for(address, distance);
        let parts = operand.base.into_iter().chain(operand.index.map(|(index, _)| index));
        parts.for_each(|part| self.scratch.release(part));
        let offset = self.temporary();
        self.asm.lea(if address.wide { Size::Qword } else { Size::Dword }, offset, operand);
        offset
    }

    /// Widens a window over the later accesses that can share its check.
    fn widened(&self, mut window: Window) -> Window {
        let sure = self.end_of_run();
        let later = self.steps.iter().enumerate().skip(self.index);
        let widest = if self.mode.is_watched() { WIDEST_WATCHED } else { WIDEST };
        let is_plain = |step: &Step| step.accesses().all(|access| access.reference.is_none());
        for (index, step) in later.take_while(|(_, step)| !step.is_interpreted() && is_plain(step))
        {
            for access in step.accesses() {
                let own = Window::of(access);
                let (start, end) = (window.start.min(own.start), window.end.max(own.end));
                // A store that may not come must not keep loads from a read-only page waiting.
                let fits = window.writable || !access.writes || index < sure;
                if own.root == window.root && end - start <= widest && fits {
                    window =
                        Window { start, end, writable: window.writable | own.writable, ..window };
                }
            }
        }
        window
    }

    /// Where the host finds the present step's memory operand, if it has one.
    pub(super) fn operand_place(&mut self) -> Option<Mem> {
        self.current().memory.as_ref().map(|access| self.pointer(access))
    }

    /// Where the host finds the memory of `access`. Its register stays locked.
    pub(super) fn pointer(&mut self, access: &Access) -> Mem {
        let plain = if access.writes { Reference::Store } else { Reference::Load };
        let is_reported = self.mode.is_watched() && !self.shares_checks;
        if let Some(reference) = access.reference.or(is_reported.then_some(plain)) {
            return self.report(access, reference);
        }
        let known = self.scratch.find(|content| match content {
            Content::Pointer(window) if window.covers(access) => Some(*window),
            _ => None,
        });
        let (pointer, mut window) = known.unwrap_or_else(|| self.open_window(access));
        let place = pointer.plus((access.offset - window.start) as i32);
        if !window.is_aligned(access) {
            self.require_aligned(place, access.alignment);
            window.aligned = (access.offset, access.alignment);
        }
        self.scratch.assign(pointer, Content::Pointer(window));
        place
    }

    fn open_window(&mut self, access: &Access) -> (Reg, Window) {
        self.catch_up_with_stack();
        let own = Window::of(access);
        let window = if self.shares_checks { self.widened(own) } else { own };
        let len = (window.end - window.start) as i32;
        let is_exact = len == i32::from(access.len) && window.writable == own.writable;
        let exit = if is_exact && !self.mode.is_watched() {
            self.own_exit()
        } else {
            let (head, index, ahead) = (self.head, self.index as u8, self.ahead as u8);
            self.add_exit(Exit::Shared { head, index, ahead, taken: 0, stub: 0 })
        };
        self.clobber_flags();
        let pointer = self.offset_of(&access.address, (window.start - access.offset) as i32);
        self.translate(pointer, &access.address, (len, window.writable), exit);
        (pointer, window)
    }

    /// Turns an offset in the segment of `address` into a pointer to `len` bytes, or takes `exit`.
    pub(super) fn translate(
        &mut self,
        pointer: Reg,
        address: &Address,
        (len, writable): (i32, bool),
        exit: u32,
    ) {
        self.add_segment(pointer, address, len, exit);
        let entry = self.temporary();
        let kind = if writable { paging::Access::Write } else { paging::Access::Read };
        self.look_up(pointer, entry, (len, kind), exit, |emitter| {
            if emitter.mode.is_watched() {
                emitter.consult_filter((pointer, entry), (len, writable), exit);
            }
        });
        self.scratch.release(entry);
    }

    /// Turns the same `offset` into a linear address.
    pub(super) fn add_segment(&mut self, offset: Reg, address: &Address, len: i32, exit: u32) {
        if address.segment == Register::None {
            return;
        }
        if !self.mode.long {
            let (end, limit) =
                (self.temporary(), field::segment_end(address.segment == Register::GS));
            self.asm.lea(Size::Qword, end, offset.plus(len));
            self.asm.alu(Alu::Cmp, Size::Qword, end, limit);
            self.take_exit(Some(when::ABOVE), exit);
            self.scratch.release(end);
        }
        let base = field::slot(SEGMENT_BASES + address.segment.number() as u8);
        self.asm.alu(Alu::Add, self.word(), offset, base);
    }

    /// Replaces a linear address by what the TLB has for it. `within` may use its offset in its page.
    pub(super) fn look_up(
        &mut self,
        address: Reg,
        entry: Reg,
        (len, kind): (i32, paging::Access),
        exit: u32,
        within: impl FnOnce(&mut Self),
    ) {
        let Layout { tag, base } = Layout::of(kind);
        self.asm.rotate_right(entry, address, Layout::FOLD);
        self.asm.alu(Alu::Xor, Size::Dword, entry, address);
        self.asm.shift(Shift::Right, Size::Dword, entry, Layout::ROTATION);
        self.asm.alu_immediate(Alu::And, Size::Dword, entry, Layout::MASK);
        self.asm.alu(Alu::Add, Size::Qword, entry, field::TLB);
        self.asm.alu(Alu::Sub, Size::Qword, address, entry.plus(tag));
        self.asm.alu_immediate(Alu::Cmp, Size::Qword, address, PAGE_SIZE as i32 - len);
        self.take_exit(Some(when::ABOVE), exit);
        within(self);
        self.asm.alu(Alu::Add, Size::Qword, address, entry.plus(base));
    }

    /// A page of the guest begins a page of the host, so a pointer is as aligned as its address.
    pub(super) fn require_aligned(&mut self, place: Mem, alignment: u8) {
        let mut low = place.base.expect("it is a pointer");
        self.clobber_flags();
        if place.displacement % i32::from(alignment) != 0 {
            low = self.temporary();
            self.asm.lea(Size::Dword, low, place);
            self.scratch.release(low);
        }
        self.asm.test_byte(low, alignment - 1);
        self.exit_if(when::NOT_EQUAL);
    }

    /// A scratch register with the present step's first operand, of `size`.
    pub(super) fn fetch_operand(&mut self, size: Size) -> Reg {
        let step = self.current();
        let (from, held) = match &step.memory {
            Some(access) => {
                let place = self.pointer(access);
                (place.into(), place.base.expect("it is a pointer"))
            }
            None => {
                let slot = slot_of(step.instruction.op0_register());
                let register = self.source(slot);
                (Rm::Reg(register), register)
            }
        };
        let value = self.temporary();
        self.asm.mov(size, value, from);
        self.scratch.release(held);
        value
    }
}
