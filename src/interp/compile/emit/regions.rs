//! ASF's instructions, and what plain accesses need while a region is open.

use super::Emitter;
use super::flags::saved_bits;
use crate::asf::{Filter, LINE_SIZE, Reference};
use crate::interp::code::BlockKind;
use crate::interp::compile::assembler::{Alu, Mem, Reg, Shift, Size, when};
use crate::interp::compile::calls::{Call, answer};
use crate::interp::compile::context::{BUDGET, FLAGS, PINNED, field};
use crate::interp::compile::plan::{Access, flag};
use crate::interp::cpu::slot::RAX;
use crate::interp::mmu::Layout;
use crate::memory::PAGE_SIZE;

/// The most bytes that one look at a filter covers, wherever they begin.
pub const WIDEST_WATCHED: i64 = 3 * LINE_SIZE as i64;

impl Emitter<'_> {
    /// Takes `exit` if a line of `len` bytes, at `offset` in the page of a TLB's `entry`, may be
    /// protected against the access.
    pub(super) fn consult_filter(
        &mut self,
        (offset, entry): (Reg, Reg),
        (len, writes): (i32, bool),
        exit: u32,
    ) {
        let count = self.temporary();
        self.asm.multiply(count, entry.plus(Layout::FRAME), PAGE_SIZE as i32);
        self.asm.alu(Alu::Add, Size::Dword, count, offset);
        self.asm.rotate_right(count, count, Filter::ROTATION);
        self.asm.alu_immediate(Alu::And, Size::Dword, count, Filter::MASK);
        self.asm.alu(Alu::Add, Size::Qword, count, field::filter(writes));
        let lines = if len <= LINE_SIZE as i32 { Size::Dword } else { Size::Qword };
        self.asm.alu_immediate(Alu::Cmp, lines, count.plus(0), 0);
        self.take_exit(Some(when::NOT_EQUAL), exit);
        self.scratch.release(count);
    }

    /// Reports one access to the ASF core, and returns where the host finds its memory.
    pub(super) fn report(&mut self, access: &Access, reference: Reference) -> Mem {
        self.catch_up_with_stack();
        self.clobber_flags();
        if access.reference.is_some() {
            // Turns must end amid a region's accesses, or no other vCPU would ever meet them.
            let uncharged = self.index as i32 + 1 - self.ahead as i32;
            self.asm.alu_immediate(Alu::Cmp, Size::Dword, BUDGET, uncharged);
            self.exit_if(when::LESS);
        }
        let (pointer, exit) = (self.offset_of(&access.address, 0), self.own_exit());
        self.add_segment(pointer, &access.address, access.len.into(), exit);
        if access.alignment > 1 {
            self.require_aligned(pointer.plus(0), access.alignment);
        }
        self.asm.store(Size::Qword, field::ARGUMENT, pointer);
        self.asm.store_byte(field::LENGTH, access.len);
        self.call(Call::Reference(reference));
        self.asm.mov(Size::Qword, pointer, field::ARGUMENT);
        self.asm.alu_immediate(Alu::Cmp, Size::Qword, pointer, 0);
        self.exit_if(when::EQUAL);
        pointer.plus(0)
    }

    /// SPECULATE or COMMIT, which end their block: what follows is of another kind.
    pub(super) fn cross_edge(&mut self, call: Call) {
        let next = self.current().instruction.next_ip() as u16;
        self.clobber_flags();
        self.asm.store_immediate(Size::Qword, field::ARGUMENT, next.into());
        self.call(call);
        self.asm.compare_byte(field::ARGUMENT, 0);
        self.exit_if(when::EQUAL);
        self.asm.mov_immediate(PINNED[usize::from(RAX)], 0);
        self.asm.mov_immediate(FLAGS, saved_bits(flag::ZF | flag::PF) as u32);
        if call == Call::Commit {
            for kind in [BlockKind::Plain, BlockKind::Watched] {
                self.asm.compare_byte(field::ARGUMENT, answer(kind));
                let jump = self.asm.jump(Some(when::EQUAL));
                self.link_jump(jump, next, kind);
            }
        }
        let jump = self.asm.jump(None);
        self.link_jump(jump, next, BlockKind::Region);
    }

    /// A call must not report its push if its target is going to fault.
    pub(super) fn require_canonical(&mut self, target: Reg) {
        self.clobber_flags();
        let probe = self.temporary();
        self.asm.rotate_right(probe, target, 48);
        self.asm.shift(Shift::RightSigned, Size::Qword, probe, 16);
        self.asm.alu(Alu::Cmp, Size::Qword, probe, target);
        self.exit_if(when::NOT_EQUAL);
        self.scratch.release(probe);
    }
}
