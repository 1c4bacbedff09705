//! The second tier: hot blocks become host code. `docs/internals/compiler.md` explains it.
//!
//! `allowlist` says what is compiled, `plan` looks a block over, and `emit` writes its code.
//! `head` counts a block's entries and leads in and out of the code, which finds the vCPU as
//! `context` describes. Whatever compiled code cannot do it returns for, but for a few `calls`.

mod allowlist;
mod assembler;
mod calls;
mod context;
mod emit;
mod head;
mod memory;
mod perf_map;
mod plan;
mod region_log;
mod table;
#[cfg(debug_assertions)]
mod verify;

use rustc_hash::FxHashMap;

use self::allowlist::Mode;
use self::assembler::{Assembler, JMP, Jump};
pub use self::context::Context;
use self::emit::{Emitter, Exit, Link, Output, SAVED_ENTRY, Start};
use self::head::State;
use self::memory::{CAPACITY, CodeMemory};
pub use self::memory::{Unavailable, reserve};
use self::perf_map::PerfMap;
use self::plan::Planner;
pub use self::region_log::Log;
use self::table::Table;
use super::Interpreter;
use super::code::{Key, PageView};
use super::op::{Arena, Head, MAX_BLOCK};

/// No block's code is larger.
const LARGEST: usize = 32 << 10;
/// The code of a block begins at a multiple of this. None begins at zero.
const ALIGNMENT: u32 = 16;
/// Ops for detours, and exits. With the code memory, they bound what the compiler takes.
const DETOUR_OPS: usize = 1 << 16;
const MAX_EXITS: usize = 1 << 19;

/// When blocks are compiled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Jit {
    Off,
    /// Once they are hot. Their code is then entered wherever that pays.
    Hot,
    /// At their first entry, and their code is always entered. This is for tests.
    Eager,
}

pub struct Compiler {
    eager: bool,
    memory: CodeMemory,
    /// Where the next code goes.
    end: u32,
    table: Table,
    /// The first is for a return to address zero.
    exits: Vec<Exit>,
    /// Copies of the ops that compiled code has the interpreter run for it.
    detours: Arena,
    /// The blocks that have code.
    compiled: Vec<Head>,
    /// Jumps that wait for a block to be compiled, and whether they come with the flags saved.
    waiting: FxHashMap<Key, Vec<(Jump, bool)>>,
    planner: Planner,
    assembler: Assembler,
    output: Output,
    perf_map: Option<PerfMap>,
}

impl Compiler {
    /// `None` if it is off, or the host does not allow it.
    pub fn new(jit: Jit) -> Option<Self> {
        let memory = (jit != Jit::Off).then(CodeMemory::take)??;
        Some(Self {
            eager: jit == Jit::Eager,
            memory,
            end: ALIGNMENT,
            table: Table::new(),
            exits: vec![Exit::Target { offset: 0 }],
            detours: Arena::new(DETOUR_OPS),
            compiled: Vec::new(),
            waiting: FxHashMap::default(),
            planner: Planner::new(),
            assembler: Assembler::new(),
            output: Output::default(),
            perf_map: PerfMap::from_environment(),
        })
    }

    /// A block has been dropped, with all others of its page. No code leads to theirs any more.
    pub fn forget(&mut self, head: Head) {
        if State::of(head).entry().is_some() {
            self.table.remove(head::number(head));
        }
        State::DROPPED.keep_in(head);
    }

    /// Drops all code. No compiled code and no detour may be running.
    pub fn clear(&mut self) {
        log::debug!("dropping {} compiled blocks, {} bytes", self.compiled.len(), self.end);
        let fresh = State::fresh(self.eager);
        let live = self.compiled.drain(..).filter(|&head| State::of(head).entry().is_some());
        live.for_each(|head| fresh.keep_in(head));
        self.end = ALIGNMENT;
        self.table.clear();
        self.exits.truncate(1);
        self.waiting.clear();
        // SAFETY: only the exits referred to these ops.
        unsafe { self.detours.clear() };
    }

    #[cfg(test)]
    pub fn has_code(&self) -> bool {
        !self.compiled.is_empty()
    }

    fn is_full(&self) -> bool {
        self.end as usize + LARGEST > CAPACITY
            || self.exits.len() + 8 * MAX_BLOCK > MAX_EXITS
            || !self.detours.has_room_for(2 * MAX_BLOCK)
    }

    /// Compiles a block that has not been dropped, and whose page is at `rip`. Returns its entry.
    #[inline(never)]
    fn compile(&mut self, head: Head, shared: &Interpreter, rip: u64) -> u32 {
        if self.is_full() {
            self.clear();
        }
        let key = head::key(head);
        let page = shared.code.view(key);
        let start = self.translate(head, &page, shared, Start::Entry, rip);
        State::compiled(start + SAVED_ENTRY).keep_in(head);
        self.compiled.push(head);
        self.link(key, &page);
        for (jump, saved) in self.waiting.remove(&key).unwrap_or_default() {
            self.aim(jump, saved, start + SAVED_ENTRY);
        }
        start + SAVED_ENTRY
    }

    /// A check for several accesses keeps failing, as it does when they lie on both sides of a
    /// page's end. From now on its `stub` leads to code that checks them one by one.
    #[inline(never)]
    fn unshare(&mut self, head: Head, start: Start, stub: u32, shared: &Interpreter, rip: u64) {
        if !self.is_full() && State::of(head).entry().is_some() {
            let key = head::key(head);
            let page = shared.code.view(key);
            let code = self.translate(head, &page, shared, start, rip);
            self.link(key, &page);
            self.memory.write(stub, &[JMP]);
            self.memory.write(stub + 1, &Jump(stub + 1).distance_to(code));
        }
    }

    /// Emits code, and returns where it begins. Its links are left in the output.
    fn translate(
        &mut self,
        head: Head,
        page: &PageView,
        shared: &Interpreter,
        start: Start,
        rip: u64,
    ) -> u32 {
        let (origin, first_exit, mode) = (self.end, self.exits.len(), head::mode(head));
        self.planner.plan(head, page.bytes(), mode, &shared.model);
        loop {
            self.assembler.begin(origin);
            self.exits.truncate(first_exit);
            let parts = (&mut self.assembler, &mut self.exits, &mut self.output);
            match Emitter::new(parts, head, &self.planner.steps, mode).emit(start) {
                Ok(()) => break,
                Err(index) => self.planner.give_up(index),
            }
        }
        for detour in &self.output.detours {
            let ops = self.planner.steps[detour.steps.clone()].iter().map(|step| step.op);
            let copy =
                self.detours.copy(ops, head::resumption(detour.resumption, detour.steps.end));
            let steps = &self.planner.steps[detour.steps.clone()];
            let is_brief = steps.iter().all(|step| allowlist::is_brief(&step.instruction));
            let exit = &mut self.exits[detour.exit as usize];
            if let Exit::Op { ahead, .. } = *exit {
                *exit = if is_brief {
                    Exit::Brief { op: copy, ahead }
                } else {
                    Exit::Op { op: copy, ahead }
                };
            }
        }
        let bytes = self.assembler.bytes();
        assert!(bytes.len() <= LARGEST);
        #[cfg(debug_assertions)]
        verify::check(bytes, origin, &self.output);
        self.memory.write(origin, bytes);
        self.end = self.assembler.here().next_multiple_of(ALIGNMENT);
        if let Some(map) = &mut self.perf_map {
            map.add(self.memory.address(origin), bytes.len(), rip + u64::from(head.page_offset));
        }
        origin
    }

    /// Aims the branches of the code that was last emitted, or has them wait for their targets.
    fn link(&mut self, key: Key, page: &PageView) {
        while let Some(Link { jump, offset, kind, saved }) = self.output.links.pop() {
            let target = key.neighbour(offset, kind);
            match page.head(target).and_then(|head| State::of(head).entry()) {
                Some(entry) => self.aim(jump, saved, entry),
                None => self.waiting.entry(target).or_default().push((jump, saved)),
            }
        }
    }

    fn aim(&mut self, jump: Jump, saved: bool, entry: u32) {
        let target = if saved { entry } else { entry - SAVED_ENTRY };
        self.memory.write(jump.0, &jump.distance_to(target));
    }
}

impl Drop for Compiler {
    fn drop(&mut self) {
        log::debug!("{} compiled blocks, {} bytes", self.compiled.len(), self.end);
    }
}

impl Mode {
    fn of(key: Key) -> Self {
        Self { long: key.is_64_bit(), user: key.is_user(), kind: key.kind() }
    }
}
