//! Sums regions up by the line of the user's code that began them.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::model::{AbortPoint, Shape, Site, Tallied, Tally};
use super::names::{Names, Place};
use super::rank;
use crate::asf::Cause;
use crate::observe::{CAUSES, cause_index};
use crate::trace::format::{Outcome, Region};

#[derive(Default)]
struct Sums {
    place: Place,
    tally: Tally,
    committed: Shape,
    aborted: Shape,
    callers: BTreeMap<Place, Tally>,
    /// By cause, software code and place.
    abort_points: BTreeMap<(usize, Option<u16>, Place), u64>,
}

#[derive(Default)]
pub struct Sites {
    totals: Tally,
    all: Vec<Sums>,
    by_place: rustc_hash::FxHashMap<Place, usize>,
}

impl Sites {
    /// Returns the number of the region's site.
    pub fn add(&mut self, names: &mut Names, region: &Region) -> usize {
        let stack = names.stack(region.stack);
        let number = *self.by_place.entry(stack.place).or_insert_with(|| {
            self.all.push(Sums { place: stack.place, ..Sums::default() });
            self.all.len() - 1
        });
        let site = &mut self.all[number];
        self.totals.add(region);
        site.tally.add(region);
        if let Some(caller) = stack.caller {
            site.callers.entry(caller).or_default().add(region);
        }
        let shape = if region.outcome == Outcome::Committed {
            &mut site.committed
        } else {
            &mut site.aborted
        };
        shape.instructions.add(region.instructions);
        shape.lines_read.add(region.lines_read.into());
        shape.lines_written.add(region.lines_written.into());
        if let Outcome::Aborted(cause, at) = region.outcome {
            let code = if let Cause::Abort(code) = cause { Some(code) } else { None };
            *site
                .abort_points
                .entry((cause_index(cause), code, names.stack(at).place))
                .or_default() += 1;
        }
        number
    }

    /// The totals, the sites from the worst down, and the index there of each number.
    pub fn finish(self, names: &Names) -> (Tally, Vec<Site>, Vec<usize>) {
        let location = |place| names.location(place).clone();
        let tallied = |(place, tally)| Tallied { location: location(place), tally };
        let site = |Sums { place, tally, committed, aborted, callers, abort_points }| {
            let mut callers: Vec<_> = callers.into_iter().map(tallied).collect();
            callers.sort_by_key(|caller| Reverse(caller.tally.badness()));
            let point = |((cause, code, place), aborts): ((usize, _, _), _)| AbortPoint {
                cause: CAUSES[cause],
                code,
                aborts,
                location: location(place),
            };
            let mut abort_points: Vec<_> = abort_points.into_iter().map(point).collect();
            abort_points.sort_by_key(|point| Reverse(point.aborts));
            Site { at: tallied((place, tally)), committed, aborted, callers, abort_points }
        };
        let (sites, ranks) =
            rank(self.all.into_iter().map(site).collect(), |site| site.at.tally.badness());
        (self.totals, sites, ranks)
    }
}
