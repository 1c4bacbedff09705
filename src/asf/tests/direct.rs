//! [`Asf`] against the oracle, driven by the least that could be called a CPU.

use std::cell::RefCell;
use std::ops::Deref;

use super::compare::{Subject, compare, variant};
use super::oracle::{self, LINE, Op, Outcome, Setup, Verb};
use super::script::{DATA, Script, Turn};
use crate::asf::{
    Asf, Cause, Checkpoint, Intent, LINE_SIZE, Line, LineData, LineMemory, Reference, Refusal,
    Rule, Target,
};

pub struct Memory(RefCell<Vec<u8>>);

impl Memory {
    pub fn new(lines: usize) -> Self {
        Self(RefCell::new(vec![0; lines * LINE_SIZE]))
    }
}

impl LineMemory for Memory {
    fn read_line(&self, line: Line) -> LineData {
        self.0.borrow().as_chunks().0[line.0 as usize]
    }

    fn write_line(&self, line: Line, data: &LineData) {
        self.0.borrow_mut().as_chunks_mut().0[line.0 as usize] = *data;
    }
}

struct Direct {
    setup: Setup,
    asf: Asf,
    memory: Memory,
}

impl Direct {
    fn step(&mut self, cpu: usize, op: Op) -> Outcome {
        let (cause, outcome) = match self.execute(cpu, op) {
            Ok(outcome) => return outcome,
            Err(Refusal::Capacity) if !self.setup.asf_fault => (Cause::Capacity, Outcome::Aborted),
            Err(Refusal::Capacity | Refusal::Protection) => {
                (Cause::Far, Outcome::GeneralProtection)
            }
            Err(Refusal::Undefined) => (Cause::Far, Outcome::InvalidOpcode),
        };
        self.asf.abort(cpu, cause, &self.memory);
        outcome
    }

    fn execute(&mut self, cpu: usize, op: Op) -> Result<Outcome, Refusal> {
        let Self { asf, memory, .. } = self;
        match op {
            Op::Speculate { inverted, checkpoint } => {
                asf.speculate(cpu, Checkpoint { rip: checkpoint, rsp: !checkpoint }, inverted)?
            }
            Op::Commit => asf.commit(cpu)?,
            Op::Abort(code) => {
                let aborted = asf.abort(cpu, Cause::Abort(code), memory);
                return aborted.then_some(Outcome::Aborted).ok_or(Refusal::Protection);
            }
            Op::Release(address) => asf.release(cpu, Some(Line(address / LINE)))?,
            Op::Memory(reference) => return self.reference(cpu, reference),
            Op::Disallowed if !asf.abort(cpu, Cause::Disallowed, memory) => {}
            Op::Disallowed if asf.enforces(Rule::DisallowedInstruction) => {
                return Ok(Outcome::GeneralProtection);
            }
            Op::Disallowed => return Ok(Outcome::Aborted),
            Op::Invalid => return Err(Refusal::Undefined),
            Op::Interrupt => drop(asf.abort(cpu, Cause::Far, memory)),
        }
        Ok(Outcome::Done)
    }

    fn reference(&mut self, cpu: usize, access: oracle::Reference) -> Result<Outcome, Refusal> {
        let Self { asf, memory, setup } = self;
        if access.lock && !asf.in_region(cpu) {
            return Err(asf.refusal_outside_region());
        }
        let reference = match (access.verb, access.lock) {
            (Verb::Load, false) => Reference::Load,
            (Verb::Load, true) => Reference::LockLoad,
            (Verb::Store(_) | Verb::Swap(_), false) => Reference::Store,
            (Verb::Store(_) | Verb::Swap(_), true) => Reference::LockStore,
            (Verb::Prefetch, true) => Reference::LockPrefetch,
            (Verb::PrefetchW, true) => Reference::LockPrefetchW,
            (hint, false) => {
                let intent = if hint == Verb::Prefetch { Intent::Read } else { Intent::Write };
                let before = asf.counts();
                let contended = asf.probe(cpu, Line(access.address / LINE), intent, memory);
                assert_eq!(contended, asf.counts() != before);
                return Ok(Outcome::Done);
            }
        };
        let target = |line| Target { line: Line(line), write_back: line * LINE < setup.uncached };
        let targets: Vec<_> = access.lines().map(target).collect();
        // Even CPUs take the short cuts, so that each way meets the other.
        let done = match (&targets[..], cpu % 2) {
            (&[target], 0) => {
                asf.try_reference(cpu, reference, target, || memory.read_line(target.line))
            }
            _ => false,
        };
        if !done {
            asf.reference(cpu, reference, &targets, memory)?;
        }

        let (mut ram, size, mut old) = (memory.0.borrow_mut(), access.size as usize, [0; 8]);
        let bytes = &mut ram[access.address as usize..][..size];
        old[..size].copy_from_slice(bytes);
        if let Some(value) = access.stored() {
            bytes.copy_from_slice(&value.to_le_bytes()[..size]);
        }
        Ok(if access.loads() { Outcome::Loaded(u64::from_le_bytes(old)) } else { Outcome::Done })
    }
}

impl Subject for Direct {
    fn new(&Script { setup, .. }: &Script) -> Self {
        let (isa, model) = variant(setup);
        let memory = Memory::new((DATA.end / LINE) as usize);
        Self { setup, asf: Asf::new(setup.cpus, isa, model), memory }
    }

    fn run(&mut self, turn: &Turn) -> Vec<Outcome> {
        turn.ops.iter().map(|&op| self.step(turn.cpu, op)).collect()
    }

    fn take_rollback(&mut self, cpu: usize) -> Option<oracle::Rollback> {
        let rollback = self.asf.take_rollback(cpu)?;
        assert_eq!(rollback.checkpoint.rsp, !rollback.checkpoint.rip);
        Some(oracle::Rollback { checkpoint: rollback.checkpoint.rip, rax: rollback.status })
    }

    fn line(&self, line: u64) -> LineData {
        self.memory.read_line(Line(line))
    }

    fn asf(&self) -> impl Deref<Target = Asf> {
        &self.asf
    }
}

const SEEDS: u64 = 48;

#[test]
fn isa_spec_agrees_with_the_oracle() {
    compare::<Direct>(false, SEEDS);
}

#[test]
fn isa_2010_agrees_with_the_oracle() {
    compare::<Direct>(true, SEEDS);
}
