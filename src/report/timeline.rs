//! A picture of a whole trace in bounded memory: counts over time, and samples of its regions.

use serde::Serialize;

use crate::observe::cause_index;
use crate::trace::format::{Outcome, Region};

/// Between half this many and this many columns cover the trace.
const COLUMNS: usize = 400;
/// Consecutive regions in a sample.
const SAMPLE: usize = 600;
const MOST_SAMPLES: usize = 8;

/// vCPU, beginning, end, site, outcome, instructions, lines read and written, winning vCPU and
/// conflict. The outcome is 0 for a commit, and otherwise 1 plus the cause's index.
#[derive(Clone, Serialize)]
pub struct Bar(u8, u64, u64, usize, usize, u64, u16, u16, Option<u8>, Option<usize>);

#[derive(Serialize)]
pub struct Chart {
    cpus: usize,
    origin: u64,
    /// Instructions in a column.
    step: u64,
    /// Commits and aborts in each.
    columns: Vec<[u64; 2]>,
    samples: Vec<Vec<Bar>>,
    /// The index of the sample with the most contention.
    busiest: usize,
}

#[derive(Default)]
pub struct Timeline {
    origin: Option<u64>,
    /// log2 of the step.
    scale: u32,
    columns: Vec<[u64; 2]>,
    /// The trace is cut into samples. Kept, with their numbers, are the one with the most
    /// contention and those whose number is a multiple of 2^`thinning`.
    current: Vec<Bar>,
    count: u64,
    kept: Vec<(u64, Vec<Bar>)>,
    thinning: u32,
    busiest: Option<(u64, Vec<Bar>)>,
}

fn contention(sample: &[Bar]) -> usize {
    sample.iter().filter(|bar| bar.9.is_some()).count()
}

impl Timeline {
    pub fn add(&mut self, region: &Region, site: usize, conflict: Option<usize>) {
        let Region { cpu, began, ended, instructions, lines_read, lines_written, .. } = *region;
        let time = ended.saturating_sub(*self.origin.get_or_insert(began));
        while time >> self.scale >= COLUMNS as u64 {
            let merge =
                |pair: &[[u64; 2]]| [0, 1].map(|kind| pair.iter().map(|column| column[kind]).sum());
            self.columns = self.columns.chunks(2).map(merge).collect();
            self.scale += 1;
        }
        let (column, cause) = ((time >> self.scale) as usize, region.outcome.cause());
        self.columns.resize(self.columns.len().max(column + 1), [0; 2]);
        self.columns[column][usize::from(cause.is_some())] += 1;

        let winner = match region.outcome {
            Outcome::Lost(conflict) => conflict.winner.map(|(cpu, _)| cpu),
            _ => None,
        };
        let outcome = cause.map_or(0, |cause| 1 + cause_index(cause));
        self.current.push(Bar(
            cpu,
            began,
            ended,
            site,
            outcome,
            instructions,
            lines_read,
            lines_written,
            winner,
            conflict,
        ));
        if self.current.len() == SAMPLE {
            self.end_sample();
        }
    }

    fn end_sample(&mut self) {
        if self
            .busiest
            .as_ref()
            .is_none_or(|(_, best)| contention(best) < contention(&self.current))
        {
            self.busiest = Some((self.count, self.current.clone()));
        }
        if self.count.trailing_zeros() >= self.thinning {
            self.kept.push((self.count, self.current.clone()));
        }
        if self.kept.len() > MOST_SAMPLES {
            self.thinning += 1;
            self.kept.retain(|(number, _)| number.trailing_zeros() >= self.thinning);
        }
        self.current.clear();
        self.count += 1;
    }

    pub fn finish(mut self, cpus: usize, site_ranks: &[usize], conflict_ranks: &[usize]) -> Chart {
        if !self.current.is_empty() {
            self.end_sample();
        }
        let busiest = self.busiest.as_ref().map_or(0, |(number, _)| *number);
        self.kept.extend(self.busiest);
        self.kept.sort_by_key(|(number, _)| *number);
        self.kept.dedup_by_key(|(number, _)| *number);
        for bar in self.kept.iter_mut().flat_map(|(_, sample)| sample) {
            (bar.3, bar.9) = (site_ranks[bar.3], bar.9.map(|group| conflict_ranks[group]));
        }
        Chart {
            cpus,
            origin: self.origin.unwrap_or(0),
            step: 1 << self.scale,
            columns: self.columns,
            busiest: self.kept.partition_point(|(number, _)| *number < busiest),
            samples: self.kept.into_iter().map(|(_, sample)| sample).collect(),
        }
    }
}
