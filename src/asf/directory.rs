//! Who protects each line.
//!
//! Every access asks this while a region is open, and lines come and go with each region. So a
//! direct-mapped table stands before the map, which gets only the lines that find their slot taken.

use std::sync::atomic::{AtomicU16, Ordering::Relaxed};

use rustc_hash::FxHashMap;

use super::{CpuSet, LINE_SIZE, Line};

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

const FILTER_LINES: usize = 1 << 16;

/// Counts some lines by the low bits of their numbers, so that compiled code can rule them out with
/// one load. It reads up to four counts at once, and may borrow one that is zero.
#[derive(Debug)]
#[repr(transparent)]
pub struct Filter([AtomicU16; FILTER_LINES + 3]);

impl Filter {
    /// Rotate a physical address right by this, and keep these bits, to get its count's offset.
    pub const ROTATION: u8 = (LINE_SIZE / size_of::<u16>()).ilog2() as u8;
    pub const MASK: i32 = ((FILTER_LINES - 1) * size_of::<u16>()) as i32;

    pub const fn of<const COUNT: u16>() -> Self {
        Self([const { AtomicU16::new(COUNT) }; _])
    }

    /// Ends the loan of a count.
    pub fn give_back(&self, Line(line): Line) {
        self.0[line as usize % FILTER_LINES].store(0, Relaxed);
    }

    /// A count that has once been full stays so.
    #[inline(always)]
    fn count(&mut self, Line(line): Line, change: i16) {
        let count = self.0[line as usize % FILTER_LINES].get_mut();
        if *count != u16::MAX {
            *count = count.wrapping_add_signed(change);
        }
    }
}

/// The lines that are protected at all, and those that are owned.
#[derive(Debug)]
struct Filters {
    protected: Filter,
    owned: Filter,
}

/// The holders of one line, about to change.
pub struct Entry<'a> {
    line: Line,
    holders: &'a mut Holders,
    filters: &'a mut Filters,
}

impl Entry<'_> {
    #[inline(always)]
    pub fn holders(&self) -> Holders {
        *self.holders
    }

    /// Adds `cpu`, if it is new. The line is in `state` from now on, which is no lower than before.
    #[inline(always)]
    pub fn add(self, cpu: usize, state: State) {
        let was_free = self.holders.cpus.is_empty();
        if was_free {
            self.filters.protected.count(self.line, 1);
        }
        if state != State::Shared && (was_free || self.holders.state == State::Shared) {
            self.filters.owned.count(self.line, 1);
        }
        self.holders.cpus.insert(cpu);
        self.holders.state = state;
    }

    #[inline(always)]
    fn remove(&mut self, cpu: usize) {
        if self.holders.cpus.is_only(cpu) {
            self.filters.protected.count(self.line, -1);
            if self.holders.state != State::Shared {
                self.filters.owned.count(self.line, -1);
            }
        }
        self.holders.cpus.remove(cpu);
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
    filters: Box<Filters>,
}

/// Neighbours stay neighbours, and lines a power of two apart are spread.
#[inline(always)]
fn slot(Line(line): Line) -> usize {
    (line ^ line >> SLOTS.ilog2()) as usize % SLOTS
}

impl Directory {
    pub fn new() -> Self {
        let slots = vec![Slot { line: Line(0), holders: NOBODY, displaced: 0 }; SLOTS];
        let filters = Box::new(Filters { protected: Filter::of::<0>(), owned: Filter::of::<0>() });
        Self {
            slots: slots.try_into().expect("the length is right"),
            displaced: <_>::default(),
            filters,
        }
    }

    /// Of the lines that a load contends with, and of those that a store does.
    #[inline(always)]
    pub fn filters(&self) -> [&Filter; 2] {
        [&self.filters.owned, &self.filters.protected]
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
    pub fn at_home(&mut self, line: Line) -> Option<Entry<'_>> {
        let slot = &mut self.slots[slot(line)];
        if slot.line != line {
            (slot.holders.cpus.is_empty() && slot.displaced == 0).then(|| slot.line = line)?;
        }
        Some(Entry { line, holders: &mut slot.holders, filters: &mut self.filters })
    }

    /// Adds `cpu` to the holders of `line`, which is in `state` from now on.
    #[inline(always)]
    pub fn join(&mut self, cpu: usize, line: Line, state: State) {
        match self.at_home(line) {
            Some(entry) => entry.add(cpu, state),
            None => self.displace(line).add(cpu, state),
        }
    }

    #[cold]
    #[inline(never)]
    fn displace(&mut self, line: Line) -> Entry<'_> {
        let holders = self.displaced.entry(line).or_insert_with(|| {
            self.slots[slot(line)].displaced += 1;
            NOBODY
        });
        Entry { line, holders, filters: &mut self.filters }
    }

    #[inline(always)]
    pub fn leave(&mut self, cpu: usize, line: Line) {
        match &mut self.slots[slot(line)] {
            slot if slot.line == line => {
                Entry { line, holders: &mut slot.holders, filters: &mut self.filters }.remove(cpu)
            }
            _ => self.leave_displaced(cpu, line),
        }
    }

    #[cold]
    #[inline(never)]
    fn leave_displaced(&mut self, cpu: usize, line: Line) {
        let Some(holders) = self.displaced.get_mut(&line) else { return };
        Entry { line, holders, filters: &mut self.filters }.remove(cpu);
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
    fn the_filters_count_the_lines_that_share_a_place() {
        let (mut directory, lines) = (Directory::new(), [Line(5), Line(5 + FILTER_LINES as u64)]);
        let counts =
            |directory: &Directory| directory.filters().map(|filter| filter.0[5].load(Relaxed));
        (0..2).for_each(|cpu| directory.join(cpu, lines[0], State::Shared));
        directory.join(2, lines[1], State::Owned);
        directory.join(2, lines[1], State::Modified);
        directory.leave(0, lines[0]);
        assert_eq!(counts(&directory), [1, 2]);
        directory.join(1, lines[0], State::Modified);
        assert_eq!(counts(&directory), [2, 2]);
        directory.leave(2, lines[1]);
        assert_eq!(counts(&directory), [1, 1]);
        directory.filters.owned.0[5] = u16::MAX.into();
        directory.leave(1, lines[0]);
        assert_eq!(counts(&directory), [u16::MAX, 0]);
    }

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
        assert!(
            directory
                .filters()
                .iter()
                .all(|filter| filter.0.iter().all(|count| count.load(Relaxed) == 0))
        );
        assert!(directory.displaced.is_empty());
        assert!(directory.slots.iter().all(|slot| slot.displaced == 0));
    }
}
