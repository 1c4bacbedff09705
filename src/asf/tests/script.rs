//! Random programs for several CPUs, already interleaved.
//!
//! Blind choice would end nearly every region within a few instructions, so the generator runs an
//! oracle of its own and breaks rules only as often as the script's [`Shape`] says.

use fastrand::Rng;

use super::oracle::{Hardware, LINE, Op, Oracle, Outcome, Reference, Rule, Setup, Verb};

/// The data of a script lie between these physical addresses. The last page is not write-back.
pub const DATA: std::ops::Range<u64> = 0x1_0000..0x9_1000;
pub const UNCACHED: u64 = DATA.end - 0x1000;
/// 32-bit code has few registers to spare, and each op of a turn needs one.
const MAX_TURN: usize = 3;
const TURNS: usize = 300;

/// What one CPU does without a break. Only the last op may raise an event or abort its region.
#[derive(Debug)]
pub struct Turn {
    pub cpu: usize,
    pub ops: Vec<Op>,
}

pub struct Script {
    pub seed: u64,
    pub setup: Setup,
    /// Every line that the turns can touch.
    pub lines: Vec<u64>,
    pub turns: Vec<Turn>,
}

/// The odds that make a script probe one part of ASF.
struct Shape {
    lines: u64,
    /// From one line to the next, in lines. 128 is the same set in every cache.
    stride: u64,
    /// One op of a region in this many tries to end it.
    region_length: u32,
    /// One turn in this many goes to a CPU chosen afresh.
    stay: u32,
    nest_percent: u32,
    store_percent: u32,
}

impl Shape {
    fn new(seed: u64, rng: &mut Rng) -> Self {
        let contended = Self {
            lines: rng.u64(1..8),
            stride: 1,
            region_length: rng.u32(3..12),
            stay: rng.u32(1..5),
            nest_percent: 4,
            store_percent: rng.u32(5..50),
        };
        let long = Self { lines: 60, stride: 128, region_length: 300, stay: 60, ..contended };
        match seed % 8 {
            0 => Self { nest_percent: 95, region_length: 2000, stay: 400, ..contended },
            1 => Self { store_percent: 2, ..long },
            2 => Self { lines: 32, store_percent: 70, stay: 200, ..long },
            3 => Self { stride: 16 << rng.u32(0..3), ..long },
            4 => Self { lines: 12, region_length: 30, stay: 8, ..long },
            5 => Self { lines: 24, region_length: 12, stay: 6, store_percent: 60, ..contended },
            _ => contended,
        }
    }
}

struct Generator {
    rng: Rng,
    shape: Shape,
    lines: Vec<u64>,
    oracle: Oracle,
}

impl Script {
    pub fn new(isa_2010: bool, hardware: Hardware, seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let shape = Shape::new(seed, &mut rng);
        let (cpus, asf_fault) = (rng.usize(2..=4), seed / 8 % 3 == 1);
        let setup = Setup { isa_2010, hardware, asf_fault, cpus, uncached: UNCACHED };
        // The first line ends a page, so what straddles it straddles pages too.
        let first = (DATA.start + 0xFC0) / LINE;
        let mut lines: Vec<_> = (0..shape.lines).map(|n| first + n * shape.stride).collect();
        lines.extend([UNCACHED / LINE - 1, UNCACHED / LINE]);
        let oracle = Oracle::new(setup, DATA.end as usize);
        let mut generator = Generator { rng, shape, lines, oracle };

        let mut cpu = 0;
        let mut turns = Vec::new();
        for _ in 0..TURNS {
            if generator.one_in(generator.shape.stay) {
                cpu = generator.rng.usize(..cpus);
            }
            turns.push(generator.turn(cpu));
        }
        // With no region left open, all of memory can be judged.
        turns.extend((0..cpus).map(|cpu| Turn { cpu, ops: vec![Op::Interrupt] }));
        let mut lines: Vec<_> = generator.lines.iter().flat_map(|&line| [line, line + 1]).collect();
        lines.dedup();
        Self { seed, setup, lines, turns }
    }
}

impl Generator {
    fn one_in(&mut self, odds: u32) -> bool {
        self.rng.u32(..odds) == 0
    }

    fn percent(&mut self, share: u32) -> bool {
        self.rng.u32(..100) < share
    }

    fn turn(&mut self, cpu: usize) -> Turn {
        let mut ops = Vec::new();
        for _ in 0..self.rng.usize(1..=MAX_TURN) {
            let op = self.op(cpu);
            ops.push(op);
            let outcome = self.oracle.step(cpu, op);
            if op == Op::Interrupt || !matches!(outcome, Outcome::Done | Outcome::Loaded(_)) {
                break;
            }
        }
        Turn { cpu, ops }
    }

    fn op(&mut self, cpu: usize) -> Op {
        let depth = self.oracle.cores[cpu].levels.len();
        if depth == 0 {
            match self.rng.u32(..10) {
                0 => self.anything(cpu),
                1..5 => self.speculate(),
                _ => self.lawful_reference(cpu),
            }
        } else if self.one_in(self.shape.region_length) {
            if self.rng.bool() { Op::Commit } else { self.anything(cpu) }
        } else if self.percent(self.shape.nest_percent) {
            self.speculate()
        } else if depth > 1 && self.one_in(6) {
            Op::Commit
        } else if self.one_in(10) {
            Op::Release(self.address(None))
        } else {
            self.lawful_reference(cpu)
        }
    }

    fn speculate(&mut self) -> Op {
        let inverted = self.oracle.setup.isa_2010 && self.one_in(3);
        Op::Speculate { inverted, checkpoint: self.rng.u64(..) }
    }

    fn anything(&mut self, cpu: usize) -> Op {
        match self.rng.u32(..14) {
            0 => Op::Speculate { inverted: true, checkpoint: self.rng.u64(..) },
            1 => Op::Commit,
            2 => Op::Abort(self.rng.u16(..)),
            3 => Op::Release(self.address(None)),
            4 => Op::Disallowed,
            5 => Op::Invalid,
            6 => Op::Interrupt,
            _ => Op::Memory(self.reference(cpu)),
        }
    }

    /// A reference that can be refused only for want of room.
    fn lawful_reference(&mut self, cpu: usize) -> Op {
        loop {
            let reference = self.reference(cpu);
            let verdict = self.oracle.admit(cpu, reference);
            if let Ok(_) | Err(Rule::Capacity | Rule::StoreQueue) = verdict {
                return Op::Memory(reference);
            }
        }
    }

    fn reference(&mut self, cpu: usize) -> Reference {
        let (lock, size, value) = (self.percent(70), 1 << self.rng.u32(..4), self.rng.u64(..));
        let (verb, size) = match (self.percent(self.shape.store_percent), self.one_in(4)) {
            (false, false) => (Verb::Load, size),
            (false, true) => (Verb::Prefetch, 1),
            (true, false) if !lock && size < 8 && self.rng.bool() => (Verb::Swap(value), size),
            (true, false) => (Verb::Store(value), size),
            (true, true) => (Verb::PrefetchW, 1),
        };
        let holder = (matches!(verb, Verb::Store(_)) && self.rng.bool()).then_some(cpu);
        Reference { verb, lock, address: self.address(holder), size }
    }

    /// Near an end of a line, so that accesses overlap and some straddle. The line is one that
    /// `holder` protects, if there is any.
    fn address(&mut self, holder: Option<usize>) -> u64 {
        let mut held = self.lines.clone();
        held.retain(|&line| holder.is_some_and(|cpu| self.oracle.cores[cpu].protects(line)));
        let line = *self.rng.choice(if held.is_empty() { &self.lines } else { &held }).unwrap();
        line * LINE + if self.one_in(4) { self.rng.u64(LINE - 8..LINE) } else { self.rng.u64(..4) }
    }
}
