//! Who protects each line.
//!
//! Every access asks this while a region is open, and lines come and go with each region. So a
//! direct-mapped table stands before the map, which gets only the lines that find their slot taken.

use rustc_hash::FxHashMap;

use super::{CpuSet, Line};

/// The state of a protected line, as in the table of 6.2.1. Only a shared line has several holders.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum State {
    Shared,
    Owned,
    Modified,
}

/// `state` means nothing while `cpus` is empty.
#[derive(Clone, Copy, Debug)]
pub struct Holders {
    pub cpus: CpuSet,
    pub state: State,
}

impl Holders {
    #[inline(always)]
    pub fn add(&mut self, cpu: usize, state: State) {
        self.cpus.insert(cpu);
        self.state = state;
    }
}

const NOBODY: Holders = Holders { cpus: CpuSet::EMPTY, state: State::Shared };

/// Its line is never in the map, whether or not anybody holds it.
#[derive(Clone, Copy, Debug)]
struct Slot {
    line: Line,
    holders: Holders,
    /// How many lines of this slot are in the map.
    displaced: u32,
}

const SLOTS: usize = 1 << 12;

#[derive(Debug)]
pub struct Directory {
    slots: Box<[Slot; SLOTS]>,
    displaced: FxHashMap<Line, Holders>,
}

/// Neighbours stay neighbours, and lines a power of two apart are spread.
#[inline(always)]
fn slot(Line(line): Line) -> usize {
    (line ^ line >> SLOTS.ilog2()) as usize % SLOTS
}

impl Directory {
    pub fn new() -> Self {
        let slots = vec![Slot { line: Line(0), holders: NOBODY, displaced: 0 }; SLOTS];
        Self { slots: slots.try_into().expect("the length is right"), displaced: <_>::default() }
    }

    #[inline(always)]
    pub fn get(&self, line: Line) -> Holders {
        match &self.slots[slot(line)] {
            slot if slot.line == line => slot.holders,
            Slot { displaced: 0, .. } => NOBODY,
            _ => self.get_displaced(line),
        }
    }

    #[cold]
    #[inline(never)]
    fn get_displaced(&self, line: Line) -> Holders {
        self.displaced.get(&line).copied().unwrap_or(NOBODY)
    }

    /// The holders of `line`, if its slot is its own or free.
    #[inline(always)]
    pub fn at_home(&mut self, line: Line) -> Option<&mut Holders> {
        let slot = &mut self.slots[slot(line)];
        if slot.line != line {
            (slot.holders.cpus.is_empty() && slot.displaced == 0).then(|| slot.line = line)?;
        }
        Some(&mut slot.holders)
    }

    /// Adds `cpu` to the holders of `line`, which is in `state` from now on.
    #[inline(always)]
    pub fn join(&mut self, cpu: usize, line: Line, state: State) {
        match self.at_home(line) {
            Some(holders) => holders.add(cpu, state),
            None => self.displace(line).add(cpu, state),
        }
    }

    #[cold]
    #[inline(never)]
    fn displace(&mut self, line: Line) -> &mut Holders {
        self.displaced.entry(line).or_insert_with(|| {
            self.slots[slot(line)].displaced += 1;
            NOBODY
        })
    }

    #[inline(always)]
    pub fn leave(&mut self, cpu: usize, line: Line) {
        match &mut self.slots[slot(line)] {
            slot if slot.line == line => slot.holders.cpus.remove(cpu),
            _ => self.leave_displaced(cpu, line),
        }
    }

    #[cold]
    #[inline(never)]
    fn leave_displaced(&mut self, cpu: usize, line: Line) {
        let Some(holders) = self.displaced.get_mut(&line) else { return };
        holders.cpus.remove(cpu);
        if holders.cpus.is_empty() {
            self.displaced.remove(&line);
            self.slots[slot(line)].displaced -= 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    #[test]
    fn it_agrees_with_a_map_when_lines_share_slots() {
        let lines = (0..1 << 15).map(Line).filter(|&line| slot(line) < 2).collect::<Vec<_>>();
        assert_eq!(lines.len(), 16);
        let (mut directory, mut map) = (Directory::new(), HashMap::<Line, CpuSet>::new());
        let mut random = fastrand::Rng::with_seed(0);
        for _ in 0..10_000 {
            let (cpu, line) = (random.usize(..2), *random.choice(&lines).unwrap());
            if random.bool() {
                directory.join(cpu, line, State::Shared);
                map.entry(line).or_default().insert(cpu);
            } else {
                directory.leave(cpu, line);
                map.entry(line).or_default().remove(cpu);
            }
            for line in &lines {
                assert_eq!(directory.get(*line).cpus, map.get(line).copied().unwrap_or_default());
            }
        }
        lines.iter().for_each(|&line| (0..2).for_each(|cpu| directory.leave(cpu, line)));
        assert!(directory.displaced.is_empty());
        assert!(directory.slots.iter().all(|slot| slot.displaced == 0));
    }
}
