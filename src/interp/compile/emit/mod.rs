//! Host code for the steps of one block.
//!
//! Each instruction checks first and changes state afterwards. A check that fails takes an *exit*,
//! and the interpreter goes on with the same instruction. Exits lie behind the block's main line.

mod access;
mod branch;
mod flags;
mod float;
mod regions;
mod registers;
mod renamed;
mod stack;
mod system;

use self::flags::FlagState;
use self::registers::Scratch;
use super::allowlist::{Mode, Treatment};
use super::assembler::{Alu, Assembler, Jump, Reg, Size, when};
use super::calls::Call;
use super::context::{BUDGET, EXIT, field, vectors};
use super::plan::Step;
use crate::asf::Reference;
use crate::interp::code::BlockKind;
use crate::interp::op::{Head, OpRef};

/// The bytes between a block's entry for flags in the host's, and its entry for saved ones.
pub const SAVED_ENTRY: u32 = 4;

/// Why compiled code has returned. `ahead` instructions of the block have been charged for.
#[derive(Clone, Copy)]
pub enum Exit {
    /// The interpreter goes on with this op.
    Op { op: OpRef, ahead: u8 },
    /// The same for a detour that leaves the x87 alone, so that the host's can stay lent.
    Brief { op: OpRef, ahead: u8 },
    /// The same, for a check that may fail where the step would not: one for several accesses at
    /// once, or one that consults a filter.
    Shared { head: Head, index: u8, ahead: u8, taken: u8, stub: u32 },
    /// The budget is too small for the block.
    Entry { head: Head, ahead: u8 },
    /// A branch to this offset in the page, which has no compiled block.
    Target { offset: u16 },
}

/// A branch within the page, whose exit stands in until its target is compiled.
#[derive(Clone, Copy)]
pub struct Link {
    pub jump: Jump,
    pub offset: u16,
    pub kind: BlockKind,
    /// Whether the flags are saved as it is taken.
    pub saved: bool,
}

/// Steps that the interpreter runs from a copy, after which compiled code goes on.
pub struct Detour {
    pub steps: std::ops::Range<usize>,
    /// The exit that is to lead to the copy.
    pub exit: u32,
    pub resumption: u32,
}

/// What comes with the bytes.
#[derive(Default)]
pub struct Output {
    pub links: Vec<Link>,
    pub detours: Vec<Detour>,
    aside: Vec<Aside>,
}

/// Code that is emitted behind the main line.
enum Aside {
    Exit {
        jump: Jump,
        exit: u32,
        saved: bool,
    },
    /// A conditional branch to another page.
    FarBranch {
        jump: Jump,
        index: usize,
        ahead: usize,
        flags: FlagState,
    },
    /// A return to another place than the latest call of this stay.
    StrayReturn {
        jump: Jump,
        index: usize,
        ahead: usize,
        target: Reg,
    },
    LoadVectors {
        jump: Jump,
        level: u8,
        exit: u32,
        back: u32,
    },
}

/// Where the code begins.
#[derive(Clone, Copy)]
pub enum Start {
    Entry,
    /// At a step whose shared check has failed. From there, each access has a check of its own, or
    /// is reported if a region is open.
    Unshared {
        index: usize,
        ahead: usize,
    },
}

pub struct Emitter<'a> {
    asm: &'a mut Assembler,
    exits: &'a mut Vec<Exit>,
    output: &'a mut Output,
    head: Head,
    steps: &'a [Step],
    mode: Mode,
    shares_checks: bool,
    /// The step that is being emitted, and its exit once it has one.
    index: usize,
    exit: Option<u32>,
    /// The steps that have been charged for.
    ahead: usize,
    flags: FlagState,
    scratch: Scratch,
    /// What is known to be loaded of the vector registers.
    vectors: u8,
    /// Whether the x87 is known to be lent.
    has_x87: bool,
    /// What has yet to be added to rSP, amid a run of pushes and pops.
    stack_lag: i32,
}

impl<'a> Emitter<'a> {
    pub fn new(
        (asm, exits, output): (&'a mut Assembler, &'a mut Vec<Exit>, &'a mut Output),
        head: Head,
        steps: &'a [Step],
        mode: Mode,
    ) -> Self {
        output.links.clear();
        output.detours.clear();
        output.aside.clear();
        Self {
            asm,
            exits,
            output,
            head,
            steps,
            mode,
            shares_checks: true,
            index: 0,
            exit: None,
            ahead: 0,
            flags: FlagState::SAVED,
            scratch: Scratch::default(),
            vectors: vectors::NONE,
            has_x87: false,
            stack_lag: 0,
        }
    }

    /// Fails with the index of a step that 64-bit code cannot express.
    pub fn emit(mut self, start: Start) -> Result<(), usize> {
        match start {
            Start::Entry => self.entry(),
            Start::Unshared { index, ahead } => {
                (self.index, self.ahead, self.shares_checks) = (index, ahead, false);
            }
        }
        while self.step()? {}
        let mut last = None;
        while let Some(aside) = self.output.aside.pop() {
            self.emit_aside(aside, &mut last);
        }
        Ok(())
    }

    fn entry(&mut self) {
        self.flags = FlagState::IN_HOST;
        self.clobber_flags();
        self.ahead = self.end_of_run();
        self.asm.alu_immediate(Alu::Sub, Size::Dword, BUDGET, self.ahead as i32);
        let exit = self.add_exit(Exit::Entry { head: self.head, ahead: self.ahead as u8 });
        self.take_exit(Some(when::LESS), exit);
    }

    /// Where the steps end that run whenever the present one does, unless a check fails.
    fn end_of_run(&self) -> usize {
        for (index, step) in self.steps.iter().enumerate().skip(self.index) {
            match step.treatment {
                Treatment::Interpreted => return index,
                Treatment::Branch => return index + 1,
                _ => {}
            }
        }
        self.steps.len()
    }

    fn current(&self) -> &'a Step {
        &self.steps[self.index]
    }

    fn word(&self) -> Size {
        Size::of(self.mode.word())
    }

    /// Emits the next step. Returns whether control can pass it.
    fn step(&mut self) -> Result<bool, usize> {
        self.exit = None;
        self.scratch.unlock();
        let Some(step) = self.steps.get(self.index) else {
            self.catch_up_with_stack();
            self.fall_through();
            return Ok(false);
        };
        if !matches!(step.treatment, Treatment::Push | Treatment::Pop | Treatment::Nothing) {
            self.catch_up_with_stack();
        }
        if step.is_interpreted() {
            return Ok(self.detour());
        }
        if self.ahead <= self.index {
            let before = self.ahead;
            self.ahead = self.end_of_run();
            self.asm.lea(Size::Dword, BUDGET, BUDGET.plus(before as i32 - self.ahead as i32));
        }
        let mut encoded = true;
        match step.treatment {
            Treatment::Interpreted | Treatment::Nothing => {}
            Treatment::Renamed | Treatment::RenamedWithAccumulator => encoded = self.renamed(),
            Treatment::Vector(needs) => {
                let level = if needs.avx { vectors::YMM } else { vectors::XMM };
                self.load_vectors(level);
                let place = self.operand_place();
                // A report of the access may have unloaded them.
                self.load_vectors(level);
                encoded = self.rename(place, None, Self::hand_over_flags);
            }
            Treatment::Protect => _ = self.operand_place(),
            Treatment::Edge(call) => {
                self.cross_edge(call);
                return Ok(false);
            }
            Treatment::X87 { opcode } => encoded = self.x87(opcode),
            Treatment::StoreControl { avx } => self.store_control(avx),
            Treatment::ShiftByCl => encoded = self.shift_by_cl(),
            Treatment::BitString => encoded = self.bit_string(),
            Treatment::Divide => self.divide(),
            Treatment::Lea => self.lea(),
            Treatment::Push => self.push(),
            Treatment::Pop => self.pop(),
            Treatment::Leave => self.leave(),
            Treatment::PushFlags => self.push_flags(),
            Treatment::ReadTsc => self.read_tsc(),
            Treatment::Cli => self.cli(),
            Treatment::Sti => self.sti(),
            Treatment::Branch => self.branch(),
            Treatment::Jump | Treatment::Call | Treatment::Return => {
                self.transfer();
                return Ok(false);
            }
        }
        if !encoded {
            return Err(self.index);
        }
        self.index += 1;
        Ok(true)
    }

    /// Hands a run of steps to the interpreter. Returns whether compiled code follows it.
    fn detour(&mut self) -> bool {
        let start = self.index;
        let exit = self.own_exit();
        self.save_flags();
        self.stub(exit);
        let Some(end) = (start..self.steps.len()).find(|&at| !self.steps[at].is_interpreted())
        else {
            return false;
        };
        self.output.detours.push(Detour { steps: start..end, exit, resumption: self.asm.here() });
        (self.index, self.ahead, self.flags) = (end, end, FlagState::SAVED);
        (self.scratch, self.vectors, self.has_x87) = (Scratch::default(), vectors::NONE, false);
        true
    }

    /// Afterwards, only a call that reports a plain access has left the scratch registers alone.
    fn call(&mut self, call: Call) {
        self.asm.call_through(field::gate(call));
        match call {
            // What a filter has said may hold no longer.
            Call::Reference(Reference::Load | Reference::Store) => self.scratch.forget_pointers(),
            _ => self.scratch.forget_all(),
        }
        self.vectors = vectors::NONE;
    }

    fn load_vectors(&mut self, level: u8) {
        if self.vectors < level {
            self.vectors = level;
            self.clobber_flags();
            self.asm.compare_byte(field::LOADED, level);
            let (jump, exit) = (self.asm.jump(Some(when::BELOW)), self.own_exit());
            self.output.aside.push(Aside::LoadVectors { jump, level, exit, back: self.asm.here() });
        }
    }

    fn add_exit(&mut self, exit: Exit) -> u32 {
        self.exits.push(exit);
        self.exits.len() as u32 - 1
    }

    /// The exit after which the interpreter runs the present step.
    fn own_exit(&mut self) -> u32 {
        let op = self.steps.get(self.index).map_or_else(|| self.head.last_op(), |step| step.op);
        let exit =
            self.exit.unwrap_or_else(|| self.add_exit(Exit::Op { op, ahead: self.ahead as u8 }));
        *self.exit.insert(exit)
    }

    fn take_exit(&mut self, condition: Option<u8>, exit: u32) -> Jump {
        debug_assert_eq!(self.stack_lag, 0);
        let jump = self.asm.jump(condition);
        self.lead_to_exit(jump, exit);
        jump
    }

    fn lead_to_exit(&mut self, jump: Jump, exit: u32) {
        self.output.aside.push(Aside::Exit { jump, exit, saved: self.flags.is_saved() });
    }

    /// Leaves the present step to the interpreter if `condition` holds. The flags are saved.
    fn exit_if(&mut self, condition: u8) {
        let exit = self.own_exit();
        self.take_exit(Some(condition), exit);
    }

    fn stub(&mut self, exit: u32) {
        if let Exit::Shared { stub, .. } = &mut self.exits[exit as usize] {
            *stub = self.asm.here();
        }
        self.asm.mov_immediate(EXIT, exit);
        self.asm.jump_through(field::LEAVE);
    }

    /// `last` is the latest exit that has a stub, and where that is.
    fn emit_aside(&mut self, aside: Aside, last: &mut Option<(u32, u32)>) {
        let here = self.asm.here();
        match aside {
            Aside::Exit { jump, exit, saved } => match *last {
                Some((same, stub)) if same == exit => self.asm.aim(jump, stub),
                _ => {
                    self.asm.aim(jump, here);
                    self.flags = if saved { FlagState::SAVED } else { FlagState::IN_HOST };
                    self.save_flags();
                    self.stub(exit);
                    *last = Some((exit, here));
                }
            },
            Aside::FarBranch { jump, index, ahead, flags } => {
                self.asm.aim(jump, here);
                (self.index, self.exit, self.ahead, self.flags) = (index, None, ahead, flags);
                self.scratch = Scratch::default();
                self.transfer();
            }
            Aside::StrayReturn { jump, index, ahead, target } => {
                self.asm.aim(jump, here);
                (self.index, self.exit, self.ahead, self.flags) =
                    (index, None, ahead, FlagState::SAVED);
                self.scratch = Scratch::holding(target);
                self.stray_return(target);
            }
            Aside::LoadVectors { jump, level, exit, back } => {
                self.asm.aim(jump, here);
                self.flags = FlagState::SAVED;
                self.asm.compare_byte(field::LOADABLE, level);
                self.take_exit(Some(when::BELOW), exit);
                self.asm.call_through(field::loader(level));
                let jump = self.asm.jump(None);
                self.asm.aim(jump, back);
            }
        }
    }
}
