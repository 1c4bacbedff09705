//! Jumps, calls and returns. Within a page they go straight to their targets. Any other goes through
//! the TLB and the jump table, as the interpreter's does. Calls and returns are the host's own, so
//! that it predicts them.

use iced_x86::OpKind;

use super::flags::FlagState;
use super::{Aside, Emitter, Exit, Link};
use crate::interp::code::BlockKind;
use crate::interp::compile::allowlist::Treatment;
use crate::interp::compile::assembler::{Alu, Jump, Mem, Reg, Size, when};
use crate::interp::compile::context::{EXPECTED_RETURN, field};
use crate::interp::compile::table::{self, Slot};
use crate::interp::cpu::slot::PAGE;
use crate::memory::PAGE_SIZE;
use crate::x86::paging::Access;

impl Emitter<'_> {
    /// The distance of a relative branch's target from the start of the page.
    fn relative_target(&self) -> Option<i64> {
        let instruction = &self.current().instruction;
        match instruction.op0_kind() {
            OpKind::NearBranch32 => Some((instruction.near_branch32() as i32).into()),
            OpKind::NearBranch64 => Some(instruction.near_branch64() as i64),
            _ => None,
        }
    }

    fn link(&mut self, condition: Option<u8>, offset: u16) {
        self.define_flags();
        let jump = self.asm.jump(condition);
        self.link_jump(jump, offset, self.mode.kind);
    }

    pub(super) fn link_jump(&mut self, jump: Jump, offset: u16, kind: BlockKind) {
        let exit = self.add_exit(Exit::Target { offset });
        self.lead_to_exit(jump, exit);
        self.output.links.push(Link { jump, offset, kind, saved: self.flags.is_saved() });
    }

    /// Puts in `to` the rIP that lies `distance` from the start of the page.
    pub(super) fn rip_at(&mut self, to: Reg, distance: i64) {
        self.asm.mov(Size::Qword, to, field::slot(PAGE));
        // A branch reaches a little further than a displacement does.
        let most = distance.clamp(i32::MIN.into(), i32::MAX.into());
        for part in [most, distance - most].into_iter().filter(|&part| part != 0) {
            self.asm.lea(self.word(), to, to.plus(part as i32));
        }
    }

    pub(super) fn branch(&mut self) {
        let condition = self.condition();
        match self.relative_target().and_then(within_page) {
            Some(offset) => self.link(Some(condition), offset),
            None => {
                let (jump, flags) = (self.asm.jump(Some(condition)), self.flags);
                let (index, ahead) = (self.index, self.ahead);
                self.output.aside.push(Aside::FarBranch { jump, index, ahead, flags });
            }
        }
    }

    /// Goes on with the block that follows this one.
    pub(super) fn fall_through(&mut self) {
        let end = self.head.last_op().page_offset;
        if let Some(offset) = within_page(end.into()) {
            return self.link(None, offset);
        }
        let target = self.temporary();
        self.rip_at(target, end.into());
        let code = self.find_far(target, |_, _| {});
        self.asm.jump_through(code);
    }

    /// The present step's jump, call or return, or its conditional jump once that is taken.
    pub(super) fn transfer(&mut self) {
        let (step, relative) = (self.current(), self.relative_target());
        if step.treatment == Treatment::Return {
            return self.ret();
        }
        let (calls, next) = (step.treatment == Treatment::Call, step.instruction.next_ip() as i64);
        // A call of the next instruction only asks for rIP. Where a region may be open, it may
        // have ended before the return, which would then need another kind of block.
        let returns = calls && relative != Some(next) && !self.mode.is_watched();
        let landing = within_page(next).filter(|_| returns);
        let finish = |emitter: &mut Self, place: Option<Mem>, spare: Reg| {
            if let Some(place) = place {
                emitter.rip_at(spare, next);
                emitter.asm.store(emitter.word(), place, spare);
                emitter.move_stack();
                emitter.catch_up_with_stack();
            }
            if landing.is_some() {
                emitter.asm.push(spare);
            }
        };
        if let Some(offset) = relative.and_then(within_page) {
            let (place, spare) = (calls.then(|| self.stack_slot()), self.temporary());
            finish(self, place, spare);
            self.define_flags();
            let jump = if landing.is_some() { self.asm.call() } else { self.asm.jump(None) };
            self.link_jump(jump, offset, self.mode.kind);
        } else {
            let target = match relative {
                Some(distance) => {
                    let target = self.temporary();
                    self.rip_at(target, distance);
                    target
                }
                None => self.fetch_operand(self.word()),
            };
            if calls && self.mode.is_watched() && self.mode.long {
                self.require_canonical(target);
            }
            let place = calls.then(|| self.stack_slot());
            let code = self.find_far(target, |emitter, spare| finish(emitter, place, spare));
            if landing.is_some() {
                self.asm.call_through(code)
            } else {
                self.asm.jump_through(code)
            }
        }
        if let Some(offset) = landing {
            self.flags = FlagState::SAVED;
            self.link(None, offset);
        }
    }

    /// Neither the TLB nor any code changes during a stay. So a return that matches the latest call
    /// of this one needs no look at them.
    fn ret(&mut self) {
        let (place, target) = (self.stack_slot(), self.temporary());
        self.asm.mov(self.word(), target, place);
        if self.mode.is_watched() {
            return self.stray_return(target);
        }
        self.clobber_flags();
        self.asm.alu(Alu::Cmp, Size::Qword, target, EXPECTED_RETURN);
        let (jump, index, ahead) = (self.asm.jump(Some(when::NOT_EQUAL)), self.index, self.ahead);
        self.output.aside.push(Aside::StrayReturn { jump, index, ahead, target });
        self.move_stack();
        self.catch_up_with_stack();
        self.asm.alu_immediate(Alu::And, Size::Qword, target, -(PAGE_SIZE as i32));
        self.asm.store(Size::Qword, field::slot(PAGE), target);
        self.asm.ret_and_drop();
    }

    pub(super) fn stray_return(&mut self, target: Reg) {
        let code = self.find_far(target, |emitter, _| {
            emitter.move_stack();
            emitter.catch_up_with_stack();
        });
        self.asm.jump_through(code);
    }

    /// Where the address is of the code for the rIP in `target`, unless that is not at hand.
    /// `finish` then does the rest of the step, and is given a spare register.
    fn find_far(&mut self, target: Reg, finish: impl FnOnce(&mut Self, Reg)) -> Mem {
        self.clobber_flags();
        let (number, entry, exit) = (self.temporary(), self.temporary(), self.own_exit());
        self.asm.mov(Size::Qword, number, target);
        self.look_up(number, entry, (1, Access::Fetch), exit, |emitter| {
            emitter.asm.alu(Alu::Sub, Size::Qword, target, number);
        });
        if let Some((step, bit)) = table::mark(self.mode.kind) {
            self.asm.alu_immediate(Alu::Add, Size::Qword, number, step);
            self.asm.complement_bit(number, bit);
        }
        if !self.mode.long {
            self.asm.not(number);
        }
        self.asm.rotate_right(entry, number, Slot::ROTATION);
        self.asm.alu_immediate(Alu::And, Size::Dword, entry, Slot::MASK);
        self.asm.alu(Alu::Add, Size::Qword, entry, field::TABLE);
        self.asm.alu(Alu::Cmp, Size::Qword, number, entry.plus(Slot::NUMBER));
        self.exit_if(when::NOT_EQUAL);
        finish(self, number);
        self.asm.store(Size::Qword, field::slot(PAGE), target);
        entry.plus(Slot::CODE)
    }
}

fn within_page(distance: i64) -> Option<u16> {
    (0..PAGE_SIZE as i64).contains(&distance).then_some(distance as u16)
}
