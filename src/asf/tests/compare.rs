//! Runs scripts on an implementation and on the oracle, and demands the same of both.

use std::ops::Deref;

use super::coverage::Coverage;
use super::oracle::{Hardware, LINE, Op, Oracle, Outcome, Reference, Rollback, Rule, Setup};
use super::script::{DATA, Script, Turn};
use super::serial::{ByteAccess, Serial, Verdict};
use crate::asf::{self, Asf, Counts, Isa, LineData, Model};

/// An implementation under test, with zeroed memory.
pub trait Subject {
    fn new(script: &Script) -> Self;
    /// Runs the script's next turn, and gives the outcome of each op.
    fn run(&mut self, turn: &Turn) -> Vec<Outcome>;
    /// What an abort has done to the registers of `cpu` since the last call.
    fn take_rollback(&mut self, cpu: usize) -> Option<Rollback>;
    fn line(&self, line: u64) -> LineData;
    fn asf(&self) -> impl Deref<Target = Asf>;
}

/// The revision and the model, by the names that a user gives.
pub fn variant(setup: Setup) -> (Isa, Model) {
    let model = match setup.hardware {
        Hardware::Llb(lines) => format!("llb-{lines}"),
        named => format!("{named:?}").to_lowercase(),
    };
    (if setup.isa_2010 { "2010" } else { "spec" }.parse().unwrap(), model.parse().unwrap())
}

/// Compares `S` with the oracle under every model, on this many scripts each. `ASFVM_SEEDS` in the
/// environment replaces the number.
pub fn compare<S: Subject>(isa_2010: bool, seeds: u64) {
    use Hardware::*;
    let seeds = std::env::var("ASFVM_SEEDS")
        .map_or(seeds, |seeds| seeds.parse().expect("ASFVM_SEEDS must be a number"));
    for hardware in [Llb(4), Llb(21), C4, C8, Lc, As] {
        let mut coverage = Coverage::default();
        for seed in 0..seeds {
            let script = Script::new(isa_2010, hardware, seed);
            let mut run = Run {
                script: &script,
                done: 0,
                subject: S::new(&script),
                oracle: Oracle::new(script.setup, DATA.end as usize),
                serial: Serial::new(script.setup.cpus, DATA.end as usize),
            };
            for turn in &script.turns {
                run.turn(turn, &mut coverage);
            }
        }
        let missing = coverage.missing(isa_2010, hardware);
        assert!(missing.is_empty(), "no script for {hardware:?} reached {missing:?}");
    }
}

struct Run<'a, S> {
    script: &'a Script,
    done: usize,
    subject: S,
    oracle: Oracle,
    serial: Serial,
}

/// Says where a failure happened, also if the subject panics.
impl<S> Drop for Run<'_, S> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let Self { script, done, .. } = *self;
            eprintln!(
                "seed {} failed in turn {done}, with {:?}, after:",
                script.seed, script.setup
            );
            for turn in &script.turns[done.saturating_sub(20)..=done] {
                eprintln!("  {turn:x?}");
            }
        }
    }
}

impl<S: Subject> Run<'_, S> {
    fn turn(&mut self, turn: &Turn, coverage: &mut Coverage) {
        // The victim of another CPU learns of it only now.
        self.compare_rollback(turn.cpu);
        let outcomes = self.subject.run(turn);
        assert_eq!(outcomes.len(), turn.ops.len(), "the turn ended early: {outcomes:x?}");
        for (&op, outcome) in turn.ops.iter().zip(outcomes) {
            let depth = self.oracle.cores[turn.cpu].levels.len();
            assert_eq!(outcome, coverage.step(&mut self.oracle, turn.cpu, op), "{op:x?}");
            assert_eq!(self.serialise(turn.cpu, depth, op, outcome), Ok(()), "not serialisable");
        }
        self.compare_rollback(turn.cpu);
        self.compare_regions();
        self.compare_memory();
        self.done += 1;
    }

    fn compare_rollback(&mut self, cpu: usize) {
        assert_eq!(self.subject.take_rollback(cpu), self.oracle.cores[cpu].rollback.take());
    }

    fn compare_regions(&self) {
        let (asf, oracle) = (self.subject.asf(), &self.oracle);
        let open: Vec<_> = oracle.cores.iter().map(|core| !core.levels.is_empty()).collect();
        assert_eq!((0..open.len()).map(|cpu| asf.in_region(cpu)).collect::<Vec<_>>(), open);
        assert_eq!(asf.any_open(), open.contains(&true));

        let aborts = |code| oracle.aborts.iter().filter(|&&low| low == code).count() as u64;
        let counts = Counts {
            started: oracle.started,
            committed: oracle.committed,
            contention: aborts(0x10),
            abort: aborts(0x12),
            far: aborts(0x13),
            disallowed: aborts(0xFE),
            capacity: aborts(0xFF),
            spurious: 0,
        };
        assert_eq!(asf.counts(), counts);

        let relaxed_in_2010 = oracle.broken.iter().rev().find_map(|rule| match rule {
            Rule::UndeclaredStore => Some(asf::Rule::UndeclaredStore),
            Rule::Disallowed => Some(asf::Rule::DisallowedInstruction),
            Rule::NoInversion => Some(asf::Rule::InvertedRegion),
            _ => None,
        });
        assert_eq!(asf.broken_rule(), relaxed_in_2010.filter(|_| !oracle.setup.isa_2010));
    }

    /// Where a speculative value is kept is the subject's business, so modified lines are left out.
    fn compare_memory(&self) {
        let protected = self.oracle.cores.iter().flat_map(|core| &core.protected);
        let modified: Vec<_> = protected.filter(|it| it.modified).map(|it| it.line).collect();
        for &line in self.script.lines.iter().filter(|line| !modified.contains(line)) {
            let (data, at) = (self.subject.line(line), (line * LINE) as usize);
            assert_eq!(data, self.oracle.memory[at..][..data.len()], "line at {at:#x}");
            assert_eq!(data, self.serial.memory[at..][..data.len()], "serial line at {at:#x}");
        }
    }

    /// Records what the subject made of an op that began at nesting level `depth`.
    fn serialise(&mut self, cpu: usize, depth: usize, op: Op, outcome: Outcome) -> Verdict {
        match (op, outcome) {
            (Op::Speculate { .. }, Outcome::Done) if depth == 0 => self.serial.begin(cpu),
            (Op::Commit, Outcome::Done) if depth == 1 => self.serial.commit(cpu)?,
            (Op::Release(address), Outcome::Done) => self.serial.release(cpu, address / LINE)?,
            (Op::Memory(reference), Outcome::Done | Outcome::Loaded(_)) => {
                for access in byte_accesses(reference, outcome) {
                    if self.oracle.cores[cpu].protects(access.address / LINE) {
                        self.serial.protected(cpu, access);
                    } else {
                        self.serial.replay([access])?;
                    }
                }
            }
            _ => {}
        }
        Ok(())
    }
}

fn byte_accesses(reference: Reference, outcome: Outcome) -> impl Iterator<Item = ByteAccess> {
    let loaded = if let Outcome::Loaded(value) = outcome { Some(value) } else { None };
    [(loaded, false), (reference.stored(), true)].into_iter().flat_map(move |(value, store)| {
        let bytes = reference.bytes().zip(value.into_iter().flat_map(u64::to_le_bytes));
        bytes.map(move |(address, value)| ByteAccess { address, value, store })
    })
}
