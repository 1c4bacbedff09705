//! A report, as `--json` writes it. docs/reference/formats.md explains each field.

use serde::Serialize;

use super::distribution::Distribution;
use super::names::location::{Location, Variable};
use super::timeline::Chart;
use crate::asf::Cause;
use crate::observe::{CAUSES, cause_index};
use crate::trace::format::{Outcome, Region};

/// Rises when a field changes its meaning. Fields may be added without it.
pub const VERSION: u32 = 1;

#[derive(Serialize)]
pub struct Report {
    pub version: u32,
    pub complete: bool,
    pub notes: Vec<String>,
    pub cpus: usize,
    pub model: String,
    pub totals: Tally,
    pub sites: Vec<Site>,
    pub culprits: Vec<Culprit>,
    pub conflicts: Vec<Conflict>,
    #[serde(skip)]
    pub timeline: Chart,
}

#[derive(Clone, Default, Serialize)]
pub struct Tally {
    pub commits: u64,
    pub aborts: Aborts,
    pub committed_instructions: u64,
    pub wasted_instructions: u64,
}

#[derive(Clone, Default, Serialize)]
pub struct Aborts {
    pub total: u64,
    pub contention: u64,
    pub abort: u64,
    pub far: u64,
    pub disallowed: u64,
    pub capacity: u64,
    pub spurious: u64,
}

/// Where regions begin.
#[derive(Serialize)]
pub struct Site {
    #[serde(flatten)]
    pub at: Tallied,
    pub committed: Shape,
    pub aborted: Shape,
    pub callers: Vec<Tallied>,
    pub abort_points: Vec<AbortPoint>,
}

#[derive(Serialize)]
pub struct Tallied {
    #[serde(flatten)]
    pub location: Location,
    #[serde(flatten)]
    pub tally: Tally,
}

#[derive(Default, Serialize)]
pub struct Shape {
    pub instructions: Distribution,
    pub lines_read: Distribution,
    pub lines_written: Distribution,
}

/// Where aborts that had no winner struck.
#[derive(Serialize)]
pub struct AbortPoint {
    pub cause: &'static str,
    pub code: Option<u16>,
    pub aborts: u64,
    #[serde(flatten)]
    pub location: Location,
}

/// The conflicts over one variable, or over two that share a line.
#[derive(Serialize)]
pub struct Culprit {
    /// Their symbols, or for want of one their area.
    pub names: Vec<String>,
    pub sharing: &'static str,
    pub aborts: u64,
}

/// The aborts that one instruction dealt to one site, over one variable.
#[derive(Serialize)]
pub struct Conflict {
    pub sharing: &'static str,
    pub aborts: u64,
    pub wasted_instructions: u64,
    /// The variables are the commonest of several addresses.
    pub scattered: bool,
    pub victim: Victim,
    pub winner: Winner,
}

#[derive(Serialize)]
pub struct Victim {
    pub site: usize,
    pub variable: Variable,
}

#[derive(Serialize)]
pub struct Winner {
    pub access: &'static str,
    pub variable: Variable,
    /// Both are `None` for a device.
    pub location: Option<Location>,
    pub instruction: Option<Location>,
    pub cpus: Vec<Wins>,
}

#[derive(Serialize)]
pub struct Wins {
    pub cpu: u8,
    pub wins: u64,
}

impl Outcome {
    pub(super) fn cause(&self) -> Option<Cause> {
        match *self {
            Self::Committed => None,
            Self::Lost(_) => Some(Cause::Contention),
            Self::Aborted(cause, _) => Some(cause),
        }
    }
}

impl Tally {
    pub fn add(&mut self, region: &Region) {
        let instructions = match region.outcome.cause() {
            None => {
                self.commits += 1;
                &mut self.committed_instructions
            }
            Some(cause) => {
                let Aborts { total, contention, abort, far, disallowed, capacity, spurious } =
                    &mut self.aborts;
                *total += 1;
                *[contention, abort, far, disallowed, capacity, spurious][cause_index(cause)] += 1;
                &mut self.wasted_instructions
            }
        };
        *instructions = instructions.saturating_add(region.instructions);
    }

    pub fn regions(&self) -> u64 {
        self.commits + self.aborts.total
    }

    pub fn instructions(&self) -> u64 {
        self.committed_instructions.saturating_add(self.wasted_instructions)
    }

    /// What puts the worst first.
    pub fn badness(&self) -> (u64, u64, u64) {
        (self.wasted_instructions, self.aborts.total, self.commits)
    }
}

impl Aborts {
    pub fn by_cause(&self) -> impl Iterator<Item = (&'static str, u64)> {
        let counts =
            [self.contention, self.abort, self.far, self.disallowed, self.capacity, self.spurious];
        CAUSES.into_iter().zip(counts)
    }
}

impl Site {
    /// That of its committed regions, if it has any.
    pub fn shape(&self) -> &Shape {
        if self.at.tally.commits > 0 { &self.committed } else { &self.aborted }
    }
}
