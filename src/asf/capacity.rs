//! Whether one more line fits the hardware model (specification 1.6).

use super::{LINE_SIZE, Line, Model};

const L1_LINES: u16 = 32 * 1024 / LINE_SIZE as u16;
/// Each queue keeps one entry free for plain accesses.
const LOAD_QUEUE: u16 = 32 - 1;
const STORE_QUEUE: u16 = 24 - 1;

/// The shape of a model's storage.
#[derive(Clone, Copy, Debug)]
struct Geometry {
    sets: u16,
    ways: u16,
    loads: u16,
    stores: u16,
}

impl Model {
    fn geometry(self) -> Geometry {
        let cache = |ways| Geometry { sets: L1_LINES / ways, ways, loads: 0, stores: 0 };
        match self {
            Self::Buffer(ways) => Geometry { sets: 1, ways, loads: 0, stores: 0 },
            Self::Cache4 | Self::AllSpeculative | Self::Off => cache(4),
            Self::Cache8 => cache(8),
            Self::QueuesAndCache => Geometry { loads: LOAD_QUEUE, stores: STORE_QUEUE, ..cache(4) },
        }
    }

    /// How many lines a region can always protect and modify; `None` without ASF.
    pub fn guaranteed_capacity(self) -> Option<u16> {
        let geometry = self.geometry();
        (self != Self::Off).then_some(geometry.ways + geometry.stores)
    }
}

/// What one region has taken of its CPU's storage.
#[derive(Debug)]
pub struct Occupancy {
    geometry: Geometry,
    /// No model has more sets than this.
    in_set: [u16; 256],
    /// Lines that found their set full. Each holds an entry of the load queue.
    spilled: Vec<Line>,
    /// How many of those are modified, and so hold an entry of the store queue too.
    stores: u16,
}

impl Occupancy {
    pub fn new(model: Model) -> Self {
        let geometry = model.geometry();
        Self { geometry, in_set: [0; _], spilled: Vec::new(), stores: 0 }
    }

    #[inline(always)]
    fn set(&mut self, line: Line) -> &mut u16 {
        // The number of sets is a power of two.
        &mut self.in_set[usize::from(line.0 as u8 & (self.geometry.sets - 1) as u8)]
    }

    /// Takes a way of its set for a line that is not yet protected. Returns whether one was free.
    #[inline(always)]
    pub fn take_way(&mut self, line: Line) -> bool {
        let ways = self.geometry.ways;
        let taken = self.set(line);
        (*taken < ways).then(|| *taken += 1).is_some()
    }

    /// The same, or else an entry of the load queue.
    #[inline(always)]
    pub fn protect(&mut self, line: Line) -> bool {
        let has_entry = self.spilled.len() < self.geometry.loads.into();
        self.take_way(line) || has_entry.then(|| self.spilled.push(line)).is_some()
    }

    /// Whether a store takes no room, whichever protected line it goes to.
    #[inline(always)]
    pub fn stores_are_free(&self) -> bool {
        self.spilled.is_empty()
    }

    /// Takes room for the first store to a protected line. Returns whether there was any.
    #[inline(always)]
    pub fn modify(&mut self, line: Line) -> bool {
        self.stores_are_free() || self.modify_with_spills(line)
    }

    #[inline(never)]
    fn modify_with_spills(&mut self, line: Line) -> bool {
        self.stores += u16::from(self.spilled.contains(&line));
        self.stores <= self.geometry.stores
    }

    /// Gives back the room of a line that was not modified.
    pub fn release(&mut self, line: Line) {
        match self.spilled.iter().position(|&spilled| spilled == line) {
            Some(index) => drop(self.spilled.swap_remove(index)),
            None => *self.set(line) -= 1,
        }
    }

    /// Gives back the whole set of `line`, at the region's end.
    #[inline(always)]
    pub fn clear_set(&mut self, line: Line) {
        *self.set(line) = 0;
    }

    #[inline(always)]
    pub fn clear_queues(&mut self) {
        self.spilled.clear();
        self.stores = 0;
    }
}
