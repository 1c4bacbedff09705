//! Decoded instructions, and the threading that runs a block of them.
//!
//! Each op's handler ends by calling the next op's, which the optimiser turns into a jump. A
//! handler is an instruction's body inside one of the wrappers here, so bodies are plain safe
//! functions that return a [`Step`].
//!
//! An instruction has a *general* body, which handles every case, and may have *quick* ones for
//! the usual operands of 64-bit code. A quick body gives up at the first difficulty, before it
//! has changed anything, and the general body then runs instead.

use std::cell::Cell;
use std::ops::Deref;
use std::ptr::NonNull;

use super::code::Insn;
use super::cpu::slot;
use super::{Cpu, Step};

/// The most instructions in a block.
pub const MAX_BLOCK: usize = 48;

type Handler = fn(&mut Cpu, OpRef);

/// What an operand is, when it is not the number of a register.
pub mod place {
    /// AH; CH, DH and BH follow.
    pub const HIGH_BYTE: u8 = 0x40;
    pub const IMMEDIATE: u8 = 0x80;
    pub const MEMORY: u8 = 0x81;
    /// Memory that is updated atomically.
    pub const LOCKED: u8 = 0x82;
}

/// The operands of one instruction, and its place in its page and block.
#[derive(Clone, Debug)]
pub struct Op {
    run: Handler,
    /// The immediate, sign-extended. A linked branch keeps the address of its target's op here.
    imm: Cell<u64>,
    pub displacement: i32,
    /// In the manual's order: a register's number in its class, or a [`place`].
    pub operands: [u8; 4],
    /// The [`slot`]s that make up the memory operand's address.
    pub base: u8,
    pub index: u8,
    pub segment: u8,
    /// Bits 1:0 are the shift of the index. Bits 7:6 are how often to halve 64 bits to get the
    /// address size.
    pub scale: u8,
    pub page_offset: u16,
    pub len: u8,
    /// Instructions from the start of the block to the end of this one.
    pub count: u8,
}

impl Default for Op {
    fn default() -> Self {
        Self {
            run: fall_through,
            imm: Cell::new(0),
            displacement: 0,
            operands: [0; 4],
            base: slot::ZERO,
            index: slot::ZERO,
            segment: slot::SEGMENT_BASES,
            scale: 0,
            page_offset: 0,
            len: 0,
            count: 0,
        }
    }
}

impl Op {
    /// An op that stands for no instruction.
    pub fn with_handler(run: Handler) -> Self {
        Self { run, ..Self::default() }
    }

    #[inline(always)]
    pub fn imm(&self) -> u64 {
        self.imm.get()
    }

    pub fn set_imm(&mut self, value: u64) {
        self.imm.set(value);
    }

    /// A copy whose memory operand is at offset `address`, for bodies that work one out themselves.
    #[must_use]
    pub fn at_address(&self, address: u64) -> Self {
        Self {
            base: slot::ABSOLUTE,
            index: slot::ZERO,
            displacement: 0,
            imm: Cell::new(address),
            ..self.clone()
        }
    }

    /// For a guard, the bytes that its instruction has in the next page.
    pub fn tail(&self) -> Option<usize> {
        (self.len == 0 && self.operands[0] != 0).then_some(self.operands[0].into())
    }

    /// The bits that an address has.
    pub fn address_mask(&self) -> u64 {
        u64::MAX >> (64 - (64 >> (self.scale >> 6)))
    }
}

/// An op inside a block of the [`Arena`]. It is good until the arena is next cleared, which
/// happens only between blocks, and together with dropping every stored reference.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OpRef(NonNull<Op>);

impl Deref for OpRef {
    type Target = Op;

    #[inline(always)]
    fn deref(&self) -> &Op {
        // SAFETY: see the type.
        unsafe { self.0.as_ref() }
    }
}

impl OpRef {
    /// Runs ops from this one until a block is left for the dispatcher.
    #[inline(always)]
    pub fn run(self, cpu: &mut Cpu) {
        (self.run)(cpu, self);
    }

    #[inline(always)]
    fn next(self) -> Self {
        // SAFETY: only handlers that do not end a block call this, and `Arena::store` puts an op
        // after each of those.
        Self(unsafe { self.0.add(1) })
    }
}

/// The op before the instructions of a block that can be compiled. Its `len` is their number, and
/// its `scale` that of all ops after it.
#[derive(Clone, Copy)]
pub struct Head(OpRef);

impl Deref for Head {
    type Target = Op;

    #[inline(always)]
    fn deref(&self) -> &Op {
        &self.0
    }
}

impl Head {
    /// # Safety
    /// [`Arena::store`] was given `op` as a head.
    #[inline(always)]
    pub unsafe fn new(op: OpRef) -> Self {
        Self(op)
    }

    /// The head of a block, if it has one. Any other first op counts as an instruction.
    pub fn of(block: OpRef) -> Option<Self> {
        (block.count == 0).then_some(Self(block))
    }

    #[inline(always)]
    pub fn update_imm(self, value: u64) {
        self.imm.set(value);
    }

    #[inline(always)]
    pub fn first_op(self) -> OpRef {
        self.0.next()
    }

    fn ops(self, count: u8) -> impl Iterator<Item = OpRef> {
        // SAFETY: `Arena::store` has counted the ops that follow.
        (1..=usize::from(count)).map(move |index| OpRef(unsafe { self.0.0.add(index) }))
    }

    pub fn instructions(self) -> impl Iterator<Item = OpRef> {
        self.ops(self.len)
    }

    /// The op that leaves the block, when control passes all instructions.
    pub fn last_op(self) -> OpRef {
        self.ops(self.scale).last().expect("no block is empty")
    }
}

/// How an op behaves: a handler, and whether control can pass it.
#[derive(Clone, Copy)]
pub struct Action {
    run: Handler,
    ends_block: bool,
    /// The op is a branch within its page.
    linked: bool,
}

impl Action {
    fn new(run: Handler, ends_block: bool) -> Self {
        Self { run, ends_block, linked: false }
    }
}

/// A block that is being put together.
pub struct Block {
    ops: Vec<Op>,
    closed: bool,
}

impl Default for Block {
    fn default() -> Self {
        Self { ops: Vec::with_capacity(MAX_BLOCK + 1), closed: false }
    }
}

impl Block {
    pub fn len(&self) -> usize {
        self.ops.len()
    }

    /// Whether control cannot pass the last op.
    pub fn is_closed(&self) -> bool {
        self.closed
    }

    pub fn push(&mut self, op: Op, action: Action) {
        if action.linked {
            op.imm.set(0);
        }
        self.ops.push(Op { run: action.run, count: self.ops.len() as u8 + 1, ..op });
        self.closed = action.ends_block;
    }

    /// Puts a guard before its one instruction, whose `tail` of up to eight bytes is in the next page.
    pub fn guard(&mut self, tail: &[u8]) {
        let (page_offset, operands) = (self.ops[0].page_offset, [tail.len() as u8, 0, 0, 0]);
        let imm = Cell::new(crate::x86::xsave::number(tail) as u64);
        self.ops
            .insert(0, Op { imm, operands, page_offset, count: 1, ..Op::with_handler(run_guard) });
    }
}

/// Where blocks live. It never moves an op.
pub struct Arena(Vec<Op>);

impl Arena {
    pub fn new(ops: usize) -> Self {
        Self(Vec::with_capacity(ops))
    }

    pub fn has_room_for(&self, ops: usize) -> bool {
        self.0.capacity() - self.0.len() >= ops
    }

    pub fn is_full(&self) -> bool {
        !self.has_room_for(MAX_BLOCK + 2)
    }

    /// # Safety
    /// No block is running, and no [`OpRef`] into the arena is used again.
    pub unsafe fn clear(&mut self) {
        self.0.clear();
    }

    /// Empties `block` into the arena. If `chained`, running off its end leads straight into the
    /// block that follows it in its page.
    pub fn store(&mut self, head: Option<Op>, block: &mut Block, chained: bool) -> OpRef {
        assert!(!self.is_full() && (1..=MAX_BLOCK).contains(&block.len()));
        let len = block.len() as u8;
        if !std::mem::take(&mut block.closed) {
            let (end, count) = block
                .ops
                .last()
                .map_or((0, 0), |last| (last.page_offset + u16::from(last.len), last.count));
            let run: Handler = if chained { follow_link } else { fall_through };
            block.ops.push(Op { run, page_offset: end, count, ..Op::default() });
        }
        let start = self.0.len();
        self.0.extend(head.map(|head| Op { len, scale: block.len() as u8, count: 0, ..head }));
        self.0.append(&mut block.ops);
        self.at(start)
    }

    /// Stores copies of a run of ops, followed by `last`, which must not pass control on.
    pub fn copy(&mut self, ops: impl ExactSizeIterator<Item = OpRef>, last: Op) -> OpRef {
        assert!(self.has_room_for(ops.len() + 1));
        let start = self.0.len();
        self.0.extend(ops.map(|op| Op::clone(&op)).chain([last]));
        self.at(start)
    }

    fn at(&mut self, index: usize) -> OpRef {
        OpRef(
            NonNull::new(self.0.as_mut_ptr().wrapping_add(index)).expect("the arena is allocated"),
        )
    }
}

/// The body of an instruction: a function, or a closure that captures nothing.
pub trait Body<T>: Fn(&mut Cpu, &Op) -> Step<T> + Copy {
    /// Calls the body that this type names, so that a handler needs no pointer to it.
    #[inline(always)]
    fn invoke(cpu: &mut Cpu, op: &Op) -> Step<T> {
        const { assert!(size_of::<Self>() == 0) };
        // SAFETY: the type is empty and `Copy`, and each wrapper below was given a value of it.
        let body: Self = unsafe { std::mem::zeroed() };
        body(cpu, op)
    }
}

impl<T, F: Fn(&mut Cpu, &Op) -> Step<T> + Copy> Body<T> for F {}

/// What a body yields, and so where control goes after it.
pub trait Flow: Sized {
    const ENDS_BLOCK: bool;
    /// Where to branch to, if anywhere.
    fn target(self) -> Option<u64>;
}

/// On to the next instruction.
impl Flow for () {
    const ENDS_BLOCK: bool = false;

    #[inline(always)]
    fn target(self) -> Option<u64> {
        None
    }
}

/// A near branch to this rIP.
impl Flow for u64 {
    const ENDS_BLOCK: bool = true;

    #[inline(always)]
    fn target(self) -> Option<u64> {
        Some(self)
    }
}

/// A conditional near branch.
impl Flow for Option<u64> {
    const ENDS_BLOCK: bool = false;

    #[inline(always)]
    fn target(self) -> Option<u64> {
        self
    }
}

/// An instruction that has a general body only.
pub fn general<T: Flow, G: Body<T>>(_: G) -> Action {
    Action::new(run_general::<T, G>, T::ENDS_BLOCK)
}

/// A quick body, and the general one to fall back on.
pub fn quick<T: Flow, Q: Body<T>, G: Body<T>>(_: Q, _: G) -> Action {
    Action::new(run_quick::<T, Q, G>, T::ENDS_BLOCK)
}

/// An instruction whose one body touches only registers, and so is quick wherever that is allowed.
pub fn plain<B: Body<()>>(insn: &Insn, body: B) -> Action {
    if insn.quick { quick(body, body) } else { general(body) }
}

/// Like [`quick`], for a branch that stays in its page, `displacement` from its end. Once taken,
/// it goes straight to the target's block.
pub fn linked<T: Flow, Q: Body<T>, G: Body<T>>(_: Q, _: G) -> Action {
    Action { linked: true, ..Action::new(run_linked::<T, Q, G>, T::ENDS_BLOCK) }
}

/// An instruction that may change the mode, the mapping or what is pending, and so returns to the
/// dispatcher. Its body finds `cpu.rip` at the next instruction, and may change it.
pub fn ending<G: Body<()>>(_: G) -> Action {
    Action::new(run_ending::<G>, true)
}

#[inline(always)]
fn begin_general(cpu: &mut Cpu, op: OpRef) {
    cpu.reclaim_mxcsr();
    cpu.note_position(&op);
}

#[inline(never)]
fn run_general<T: Flow, G: Body<T>>(cpu: &mut Cpu, op: OpRef) {
    if let Some(next) = perform::<T, G>(cpu, op) {
        next.run(cpu);
    }
}

/// Returns the op to run next. A general body has locals whose address is taken, so its own frame
/// could not end in a jump.
#[inline(never)]
fn perform<T: Flow, G: Body<T>>(cpu: &mut Cpu, op: OpRef) -> Option<OpRef> {
    begin_general(cpu, op);
    match G::invoke(cpu, &op).map(T::target) {
        Ok(None) if !T::ENDS_BLOCK && !cpu.attention && cpu.has_budget(&op) => {
            return Some(op.next());
        }
        Ok(Some(target)) if !cpu.attention => return chain(cpu, op, target),
        Ok(target) => {
            cpu.rip = target.unwrap_or(cpu.next_rip(&op));
            cpu.budget -= i32::from(op.count);
        }
        Err(stop) => cpu.stop_at(&op, stop),
    }
    None
}

fn run_quick<T: Flow, Q: Body<T>, G: Body<T>>(cpu: &mut Cpu, op: OpRef) {
    match Q::invoke(cpu, &op).map(T::target) {
        Ok(None) if !T::ENDS_BLOCK => op.next().run(cpu),
        Ok(Some(target)) => {
            if let Some(block) = chain(cpu, op, target) {
                block.run(cpu);
            }
        }
        _ => run_general::<T, G>(cpu, op),
    }
}

fn run_linked<T: Flow, Q: Body<T>, G: Body<T>>(cpu: &mut Cpu, op: OpRef) {
    match Q::invoke(cpu, &op).map(T::target) {
        Ok(None) if !T::ENDS_BLOCK => op.next().run(cpu),
        Ok(Some(_)) => follow_link(cpu, op),
        _ => run_general::<T, G>(cpu, op),
    }
}

fn run_ending<G: Body<()>>(cpu: &mut Cpu, op: OpRef) {
    begin_general(cpu, op);
    cpu.rip = cpu.next_rip(&op);
    match G::invoke(cpu, &op) {
        Ok(()) => cpu.budget -= i32::from(op.count),
        Err(stop) => cpu.stop_at(&op, stop),
    }
    cpu.refresh_mode();
}

fn run_guard(cpu: &mut Cpu, op: OpRef) {
    if cpu.passes_guard(&op) {
        op.next().run(cpu);
    } else {
        cpu.rip = cpu.rip_of(&op);
    }
}

/// Charges for the block up to `op`, and returns whether another whole block may run.
#[inline(always)]
fn charge(cpu: &mut Cpu, op: OpRef) -> bool {
    cpu.budget -= i32::from(op.count);
    cpu.budget > MAX_BLOCK as i32
}

/// The block that a branch to `target` goes on with, if it need not return to the dispatcher.
#[inline(always)]
fn chain(cpu: &mut Cpu, op: OpRef, target: u64) -> Option<OpRef> {
    let block = charge(cpu, op).then(|| cpu.chained_block(target)).flatten();
    match block {
        Some(_) => cpu.regs[slot::PAGE] = target & !0xFFF,
        None => cpu.rip = target,
    }
    block
}

#[inline(always)]
fn follow_link(cpu: &mut Cpu, op: OpRef) {
    // `Block::push` cleared the link, and only `make_link` sets it. The blocks of a page are
    // dropped together, so the target is as fresh as this op.
    match NonNull::new(std::ptr::with_exposed_provenance_mut(op.imm() as usize)) {
        Some(target) if cpu.has_budget(&op) => {
            charge(cpu, op);
            OpRef(target).run(cpu);
        }
        Some(_) => fall_through(cpu, op),
        None => make_link(cpu, op),
    }
}

#[cold]
#[inline(never)]
fn make_link(cpu: &mut Cpu, op: OpRef) {
    fall_through(cpu, op);
    if let Some(target) = cpu.chained_block(cpu.rip) {
        op.imm.set(target.0.as_ptr().expose_provenance() as u64);
    }
}

#[inline(never)]
fn fall_through(cpu: &mut Cpu, op: OpRef) {
    cpu.rip = cpu.next_rip(&op).wrapping_add_signed(op.displacement.into());
    charge(cpu, op);
}
