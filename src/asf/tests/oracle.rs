//! ASF as the specification's pseudo-code has it, with no regard for speed.
//!
//! This file imports nothing, and it works the other way round from the real thing: that writes
//! to memory and keeps backups, while here a region's stores wait in a buffer until COMMIT. The
//! numbers are spelt out so that a wrong constant cannot be shared.

pub const LINE: u64 = 64;
/// A 32 KiB cache.
const L1_LINES: u64 = 512;

const CONTENTION: u32 = 0x10;
const ABORT: u32 = 0x12;
const FAR: u32 = 0x13;
const DISALLOWED: u32 = 0xFE;
const CAPACITY: u32 = 0xFF;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Hardware {
    Llb(usize),
    C4,
    C8,
    Lc,
    As,
}

#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub isa_2010: bool,
    pub hardware: Hardware,
    pub asf_fault: bool,
    pub cpus: usize,
    /// Memory from here up is not write-back.
    pub uncached: u64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verb {
    Load,
    Store(u64),
    /// XCHG: a store that also loads. It has no ASF form.
    Swap(u64),
    Prefetch,
    PrefetchW,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Reference {
    pub verb: Verb,
    pub lock: bool,
    pub address: u64,
    /// At most 8; a prefetch has 1.
    pub size: u64,
}

impl Reference {
    pub fn stored(&self) -> Option<u64> {
        match self.verb {
            Verb::Store(value) | Verb::Swap(value) => Some(value),
            _ => None,
        }
    }

    pub fn loads(&self) -> bool {
        matches!(self.verb, Verb::Load | Verb::Swap(_))
    }

    pub fn bytes(&self) -> std::ops::Range<u64> {
        self.address..self.address + self.size
    }

    pub fn lines(&self) -> std::ops::RangeInclusive<u64> {
        self.address / LINE..=(self.address + self.size - 1) / LINE
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Op {
    /// `checkpoint` stands for the rIP and rSP that it leaves.
    Speculate {
        inverted: bool,
        checkpoint: u64,
    },
    Commit,
    Abort(u16),
    Release(u64),
    Memory(Reference),
    /// An instruction of 6.3 that is harmless outside a region.
    Disallowed,
    /// An opcode that does not exist.
    Invalid,
    Interrupt,
}

/// The rule that an instruction broke.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rule {
    NoSuchOpcode,
    NoInversion,
    TooDeep,
    NoRegion,
    LockOutsideRegion,
    UndeclaredStore,
    PlainStore,
    NotWriteBack,
    Capacity,
    StoreQueue,
    Disallowed,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outcome {
    Done,
    Loaded(u64),
    /// The instruction ended its own region, without an exception.
    Aborted,
    GeneralProtection,
    InvalidOpcode,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Rollback {
    pub checkpoint: u64,
    pub rax: u32,
}

#[derive(Clone, Copy, Debug)]
pub struct Protected {
    pub line: u64,
    pub owned: bool,
    pub modified: bool,
    /// Held by the queues of `lc`, since its cache set was full.
    spilled: bool,
}

#[derive(Clone, Default)]
pub struct Core {
    /// Whether each open nesting level is inverted.
    pub levels: Vec<bool>,
    checkpoint: u64,
    pub protected: Vec<Protected>,
    buffer: Vec<(u64, u8)>,
    /// An abort that the registers have yet to see.
    pub rollback: Option<Rollback>,
}

impl Core {
    pub fn protects(&self, line: u64) -> bool {
        self.protected.iter().any(|held| held.line == line)
    }
}

pub struct Oracle {
    pub setup: Setup,
    /// What every CPU may see: never a speculative value.
    pub memory: Vec<u8>,
    pub cores: Vec<Core>,
    pub started: u64,
    pub committed: u64,
    /// The low status byte of every abort so far.
    pub aborts: Vec<u8>,
    pub broken: Vec<Rule>,
}

impl Oracle {
    pub fn new(setup: Setup, size: usize) -> Self {
        let (memory, cores) = (vec![0; size], vec![Core::default(); setup.cpus]);
        Self {
            setup,
            memory,
            cores,
            started: 0,
            committed: 0,
            aborts: Vec::new(),
            broken: Vec::new(),
        }
    }

    /// The byte that `cpu` would load.
    fn view(&self, cpu: usize, address: u64) -> u8 {
        let newest = self.cores[cpu].buffer.iter().rfind(|store| store.0 == address);
        newest.map_or(self.memory[address as usize], |store| store.1)
    }

    pub fn step(&mut self, cpu: usize, op: Op) -> Outcome {
        self.execute(cpu, op).unwrap_or_else(|rule| {
            self.broken.push(rule);
            let Setup { isa_2010, asf_fault, .. } = self.setup;
            // 5.2.3 and 6.4.2
            let (code, outcome) = match rule {
                Rule::Capacity | Rule::StoreQueue if !asf_fault => (CAPACITY, Outcome::Aborted),
                Rule::Disallowed if isa_2010 => (DISALLOWED, Outcome::Aborted),
                Rule::Disallowed => (DISALLOWED, Outcome::GeneralProtection),
                Rule::LockOutsideRegion if !isa_2010 => (FAR, Outcome::InvalidOpcode),
                Rule::NoSuchOpcode | Rule::NoInversion => (FAR, Outcome::InvalidOpcode),
                _ => (FAR, Outcome::GeneralProtection),
            };
            self.abort(cpu, code, 0);
            outcome
        })
    }

    fn execute(&mut self, cpu: usize, op: Op) -> Result<Outcome, Rule> {
        let core = &mut self.cores[cpu];
        let nest_level = core.levels.len();
        match op {
            Op::Speculate { inverted: true, .. } if !self.setup.isa_2010 => {
                return Err(Rule::NoInversion);
            }
            // 5.1.3
            Op::Speculate { .. } if nest_level == 256 => {
                return Err(Rule::TooDeep);
            }
            Op::Speculate { inverted, checkpoint } => {
                core.levels.push(inverted);
                if nest_level == 0 {
                    core.checkpoint = checkpoint;
                    self.started += 1;
                }
            }
            Op::Commit | Op::Abort(_) | Op::Release(_) if nest_level == 0 => {
                return Err(Rule::NoRegion);
            }
            // 5.4.3
            Op::Commit if nest_level > 1 => drop(core.levels.pop()),
            Op::Commit => {
                for (address, byte) in std::mem::take(core).buffer {
                    self.memory[address as usize] = byte;
                }
                self.committed += 1;
            }
            // 5.5.3
            Op::Abort(ax) => {
                self.abort(cpu, ABORT, ax);
                return Ok(Outcome::Aborted);
            }
            // 5.6.3
            Op::Release(address) => {
                core.protected.retain(|held| held.line != address / LINE || held.modified);
            }
            Op::Memory(reference) => return self.reference(cpu, reference),
            // 6.4.2
            Op::Disallowed if nest_level == 0 => {}
            Op::Disallowed => return Err(Rule::Disallowed),
            Op::Invalid => return Err(Rule::NoSuchOpcode),
            Op::Interrupt => self.abort(cpu, FAR, 0),
        }
        Ok(Outcome::Done)
    }

    /// 6.1.2. Dropping the buffer is all that memory needs.
    fn abort(&mut self, cpu: usize, code: u32, software: u16) {
        let Core { ref levels, checkpoint, .. } = self.cores[cpu];
        if !levels.is_empty() {
            let rax = u32::from(software) * 0x1_0000 + (levels.len() as u32 - 1) * 0x100 + code;
            let rollback = Some(Rollback { checkpoint, rax });
            self.cores[cpu] = Core { rollback, ..Core::default() };
            self.aborts.push(code as u8);
        }
    }

    /// 5.2.3, 5.3.2 and 6.2.2.
    fn reference(&mut self, cpu: usize, reference: Reference) -> Result<Outcome, Rule> {
        self.cores[cpu].protected = self.admit(cpu, reference)?;
        // The table of 6.2.1.
        let writes = reference.stored().is_some() || reference.verb == Verb::PrefetchW;
        let loses =
            |held: &Protected| reference.lines().contains(&held.line) && (writes || held.owned);
        for other in (0..self.cores.len()).filter(|&other| other != cpu) {
            if self.cores[other].protected.iter().any(loses) {
                self.abort(other, CONTENTION, 0);
            }
        }
        let old = reference.bytes().rev().map(|address| self.view(cpu, address));
        let old = old.fold(0, |value, byte| value << 8 | u64::from(byte));
        let new = reference.stored().into_iter().flat_map(u64::to_le_bytes);
        for (address, byte) in reference.bytes().zip(new) {
            match self.cores[cpu].protects(address / LINE) {
                true => self.cores[cpu].buffer.push((address, byte)),
                false => self.memory[address as usize] = byte,
            }
        }
        Ok(if reference.loads() { Outcome::Loaded(old) } else { Outcome::Done })
    }

    /// The CPU's protected lines after the reference, or the rule that forbids it.
    pub fn admit(&self, cpu: usize, reference: Reference) -> Result<Vec<Protected>, Rule> {
        let core = &self.cores[cpu];
        let Reference { verb, lock, .. } = reference;
        let Some(&inverted) = core.levels.last() else {
            return if lock { Err(Rule::LockOutsideRegion) } else { Ok(Vec::new()) };
        };
        let store = reference.stored().is_some();
        let data = store || verb == Verb::Load;
        let implicit = data && (self.setup.hardware == Hardware::As || inverted && !lock);
        let explicit = lock && !(data && inverted);

        let mut lines: Vec<u64> = reference.lines().collect();
        if implicit {
            // Every line that it touches.
        } else if !explicit {
            if store && lines.iter().any(|&line| core.protects(line)) {
                return Err(Rule::PlainStore);
            }
            lines.clear();
        } else if !store {
            lines.truncate(1); // 5.2.2: the line of the first byte
        } else if !self.setup.isa_2010 && !lines.iter().all(|&line| core.protects(line)) {
            return Err(Rule::UndeclaredStore);
        }

        let mut set = core.protected.clone();
        for line in lines {
            if !core.protects(line) {
                if line * LINE >= self.setup.uncached {
                    return Err(Rule::NotWriteBack);
                }
                let spilled = self.setup.hardware == Hardware::Lc && cached(&set, line, 4) == 4;
                set.push(Protected { line, owned: false, modified: false, spilled });
            }
            for held in set.iter_mut().filter(|held| held.line == line) {
                held.modified |= store;
                held.owned |= store || verb == Verb::PrefetchW;
            }
            if !self.fits(&set, line) {
                return Err(Rule::Capacity);
            }
            if set.iter().filter(|held| held.spilled && held.modified).count() > 23 {
                return Err(Rule::StoreQueue);
            }
        }
        Ok(set)
    }

    fn fits(&self, set: &[Protected], newest: u64) -> bool {
        match self.setup.hardware {
            Hardware::Llb(entries) => set.len() <= entries,
            Hardware::C4 | Hardware::As => cached(set, newest, 4) <= 4,
            Hardware::C8 => cached(set, newest, 8) <= 8,
            Hardware::Lc => set.iter().filter(|held| held.spilled).count() <= 31,
        }
    }
}

/// How many protected lines are in the cache set where `line` belongs.
fn cached(set: &[Protected], line: u64, ways: u64) -> usize {
    let sets = L1_LINES / ways;
    set.iter().filter(|held| !held.spilled && held.line % sets == line % sets).count()
}
