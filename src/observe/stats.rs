//! The statistics that `--stats` writes.

use std::ops::AddAssign;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::InjectionStats;
use crate::asf::Counts;

/// Rises when a field changes its meaning. Fields may be added without it.
const VERSION: u32 = 1;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Stats {
    pub version: u32,
    pub regions: Regions,
    pub aborts: Aborts,
    pub engine: EngineStats,
    pub injections: InjectionStats,
}

/// Outermost regions.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Regions {
    pub started: u64,
    pub committed: u64,
}

/// Aborted regions, by status code.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Aborts {
    pub contention: u64,
    pub abort: u64,
    pub far: u64,
    pub disallowed: u64,
    pub capacity: u64,
    pub spurious: u64,
}

/// How the engines shared the work, summed over vCPUs.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct EngineStats {
    pub interpreted_instructions: u64,
    /// Time spent running guest code on KVM.
    pub native_seconds: f64,
    /// How often a vCPU moved from the interpreter to KVM.
    pub native_entries: u64,
    /// How often an ASF instruction was trapped on KVM.
    pub asf_traps: u64,
    /// How often `ASFVM_FORCE_CHANGES` stopped a vCPU that was under way on KVM.
    pub forced_exits: u64,
}

impl EngineStats {
    pub fn add_native_time(&mut self, time: Duration) {
        self.native_seconds += time.as_secs_f64();
    }
}

impl Stats {
    pub fn new(counts: Counts, engine: EngineStats) -> Self {
        let Counts { started, committed, contention, abort, far, disallowed, capacity, spurious } =
            counts;
        Self {
            version: VERSION,
            regions: Regions { started, committed },
            aborts: Aborts { contention, abort, far, disallowed, capacity, spurious },
            engine,
            injections: InjectionStats::default(),
        }
    }
}

impl Default for Stats {
    fn default() -> Self {
        Self::new(Counts::default(), EngineStats::default())
    }
}

impl AddAssign for Stats {
    fn add_assign(&mut self, other: Self) {
        self.regions.started += other.regions.started;
        self.regions.committed += other.regions.committed;
        self.aborts.contention += other.aborts.contention;
        self.aborts.abort += other.aborts.abort;
        self.aborts.far += other.aborts.far;
        self.aborts.disallowed += other.aborts.disallowed;
        self.aborts.capacity += other.aborts.capacity;
        self.aborts.spurious += other.aborts.spurious;
        self.injections += other.injections;
        self.engine.interpreted_instructions += other.engine.interpreted_instructions;
        self.engine.native_seconds += other.engine.native_seconds;
        self.engine.native_entries += other.engine.native_entries;
        self.engine.asf_traps += other.engine.asf_traps;
        self.engine.forced_exits += other.engine.forced_exits;
    }
}
