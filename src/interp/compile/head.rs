//! The op at the head of a block, which counts its entries and leads into its compiled code, and
//! the way back to the interpreter.

use super::allowlist::Mode;
use super::emit::{Exit, Start};
use super::{Compiler, table};
use crate::interp::Cpu;
use crate::interp::code::Key;
use crate::interp::cpu::slot::PAGE;
use crate::interp::op::{Head, MAX_BLOCK, Op, OpRef};

/// Entries before a block is compiled. Interpreting it so often costs about what compiling does.
const HOT: u16 = 192;
/// Compiled code that returns after fewer instructions has cost more than it saved.
const SHORT_STAY: i32 = 8;
/// After so many of those in a row, the interpreter runs the block itself for a while.
const MOST_SHORT_STAYS: u16 = 8;
const REST: u16 = 256;
/// The failures of a shared check after which its accesses get their own.
const PATIENCE: u8 = 128;
/// The interpreter starts a block with any more budget than this. Compiled code does with any more
/// than none.
const RESERVE: i32 = MAX_BLOCK as i32 + 1;

/// What is known of a block. It is kept as its head's immediate.
#[derive(Clone, Copy)]
pub struct State {
    /// Entries to go before its code is looked for.
    wait: u16,
    short_stays: u16,
    /// Where in the code memory it is entered, or zero.
    entry: u32,
}

impl State {
    pub const DROPPED: Self = Self { wait: u16::MAX, short_stays: u16::MAX, entry: 0 };

    pub fn fresh(eager: bool) -> Self {
        Self { wait: if eager { 0 } else { HOT }, short_stays: 0, entry: 0 }
    }

    pub fn compiled(entry: u32) -> Self {
        Self { wait: 0, short_stays: 0, entry }
    }

    #[inline(always)]
    pub fn of(head: Head) -> Self {
        let bits = head.imm();
        Self { wait: bits as u16, short_stays: (bits >> 16) as u16, entry: (bits >> 32) as u32 }
    }

    #[inline(always)]
    fn bits(self) -> u64 {
        u64::from(self.entry) << 32 | u64::from(self.short_stays) << 16 | u64::from(self.wait)
    }

    #[inline(always)]
    pub fn keep_in(self, head: Head) {
        head.update_imm(self.bits());
    }

    #[inline(always)]
    pub fn entry(self) -> Option<u32> {
        (self.entry != 0).then_some(self.entry)
    }

    fn is_dropped(self) -> bool {
        self.short_stays == Self::DROPPED.short_stays
    }

    #[inline(always)]
    fn after_stay(self, instructions: i32) -> Self {
        match self.short_stays {
            _ if instructions >= SHORT_STAY => Self { short_stays: 0, ..self },
            MOST_SHORT_STAYS => Self { wait: REST, ..self },
            count => Self { short_stays: count + 1, ..self },
        }
    }
}

#[inline(always)]
pub fn key(head: Head) -> Key {
    Key::from_parts(head.displacement as u32, head.page_offset, head.operands[0])
}

#[inline(always)]
pub fn mode(head: Head) -> Mode {
    Mode::of(key(head))
}

#[inline(always)]
pub fn number(head: Head) -> u64 {
    table::number(head.displacement as u32, head.page_offset, mode(head))
}

impl Compiler {
    /// With a smaller budget than this, a stay would be too short to pay.
    pub fn least_budget(&self) -> i32 {
        if self.eager { 0 } else { RESERVE + 2 * SHORT_STAY }
    }

    /// The head for a new block.
    pub fn head(&self, key: Key) -> Op {
        let mut op = Op::with_handler(arrive);
        let (frame, offset, kind) = key.parts();
        (op.displacement, op.page_offset, op.operands[0]) = (frame as i32, offset, kind);
        op.set_imm(State::fresh(self.eager).bits());
        op
    }
}

#[cfg(test)]
impl Cpu {
    /// Compiles a block before its first entry, so that other code goes straight to it.
    pub fn compile_ahead(&mut self, rip: u64, kind: crate::interp::code::BlockKind) {
        let own = std::mem::replace(&mut self.rip, rip);
        let head = Head::of(self.fetch(kind).expect("the code is mapped"));
        if let Some(head) = head.filter(|&head| State::of(head).entry().is_none()) {
            self.shared.code.compiler().compile(head, &self.shared, self.regs[PAGE]);
        }
        self.rip = own;
    }
}

/// The op that ends a detour, `count` instructions into its block.
pub fn resumption(code: u32, count: usize) -> Op {
    let mut op = Op::with_handler(resume);
    op.count = count as u8;
    op.set_imm(code.into());
    op
}

fn arrive(cpu: &mut Cpu, op: OpRef) {
    // SAFETY: only `Compiler::head` gives an op this handler.
    let head = unsafe { Head::new(op) };
    let state = State::of(head);
    if state.wait != 0 {
        head.update_imm(state.bits() - 1);
    } else if cpu.budget >= cpu.context.least_budget {
        if let Some(next) = enter(cpu, head) {
            next.run(cpu);
        }
        return;
    }
    head.first_op().run(cpu);
}

fn resume(cpu: &mut Cpu, op: OpRef) {
    #[inline(never)]
    fn go_on(cpu: &mut Cpu, op: OpRef) -> Option<OpRef> {
        cpu.budget -= i32::from(op.count);
        // SAFETY: the detour came from this block's code. Had it changed the mode or dropped the
        // page, it would have ended the block.
        unsafe { run(cpu, op.imm() as u32) }
    }
    if let Some(next) = go_on(cpu, op) {
        next.run(cpu);
    }
}

/// Runs the block's code if it should. Returns the op to go on with.
#[inline(never)]
fn enter(cpu: &mut Cpu, head: Head) -> Option<OpRef> {
    let (shared, mut state) = (&*cpu.shared, State::of(head));
    let mut compiler = shared.code.compiler();
    if !cpu.context.fits || cpu.rigorous || cpu.stepwise || state.is_dropped() {
        return Some(head.first_op());
    }
    // Compiled code leaves no records.
    if cpu.careful && shared.recording.get() {
        State { wait: u16::MAX, ..state }.keep_in(head);
        return Some(head.first_op());
    }
    debug_assert!(!cpu.careful || mode(head).is_watched());
    if state.entry().is_none() {
        state = State::compiled(compiler.compile(head, shared, cpu.regs[PAGE]));
    }
    let (code, eager) = (compiler.memory.address(state.entry), compiler.eager);
    compiler.table.insert(number(head), code);
    drop(compiler);
    let before = cpu.budget;
    // SAFETY: the interpreter has found this block for the present mode and page.
    let next = unsafe { run(cpu, state.entry) };
    if !eager {
        state.after_stay(before - cpu.budget).keep_in(head);
    }
    next
}

/// Runs compiled code to an exit. Returns the op to go on with, unless that is the dispatcher's job.
///
/// # Safety
/// As for [`Cpu::run_compiled`].
#[inline(always)]
unsafe fn run(cpu: &mut Cpu, code: u32) -> Option<OpRef> {
    let compiler = cpu.shared.code.compiler();
    let code = compiler.memory.address(code);
    cpu.context.table = compiler.table.address();
    drop(compiler);
    // SAFETY: the caller's promise.
    let (number, left) = unsafe { cpu.run_compiled(code, cpu.budget - RESERVE) };
    let mut compiler = cpu.shared.code.compiler();
    let is_brief = matches!(compiler.exits[number as usize], Exit::Brief { .. });
    let (next, ahead) = match &mut compiler.exits[number as usize] {
        &mut (Exit::Op { op, ahead } | Exit::Brief { op, ahead }) => (Ok(op), ahead),
        &mut Exit::Target { offset } if left < 0 => (Err(offset), 0),
        &mut Exit::Target { offset } => {
            let block = cpu.chained_block(cpu.regs[PAGE] + u64::from(offset));
            (block.ok_or(offset), 0)
        }
        &mut Exit::Entry { head, ahead } if left + i32::from(ahead) < 0 => {
            (Err(head.page_offset), ahead)
        }
        &mut Exit::Entry { head, ahead } => (Ok(head.first_op()), ahead),
        Exit::Shared { head, index, ahead, taken, stub } => {
            *taken = taken.wrapping_add(1);
            let (head, index, ahead, taken, stub) = (*head, *index, *ahead, *taken, *stub);
            if taken == PATIENCE || compiler.eager {
                let start = Start::Unshared { index: index.into(), ahead: ahead.into() };
                compiler.unshare(head, start, stub, &cpu.shared, cpu.regs[PAGE]);
            }
            (Ok(head.instructions().nth(index.into()).expect("the step is in the block")), ahead)
        }
    };
    drop(compiler);
    if !is_brief {
        cpu.end_x87_loan();
    }
    cpu.budget = left + RESERVE + i32::from(ahead);
    next.map_err(|offset| cpu.rip = cpu.regs[PAGE].wrapping_add(offset.into())).ok()
}
