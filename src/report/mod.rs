//! `asfvm report`: what a trace says, in the names of the guest's source code.

mod contention;
mod distribution;
mod formats;
mod model;
mod names;
mod sites;
mod timeline;
mod words;

use std::io::{self, Read, Write};

use self::contention::Contention;
pub use self::formats::html::html;
use self::formats::perfetto::Perfetto;
pub use self::formats::text::text;
pub use self::model::Report;
use self::names::Names;
use self::names::binaries::Binaries;
use self::sites::Sites;
use self::timeline::Timeline;
use crate::symbols::Binary;
use crate::trace::format::{Definition, Outcome};
use crate::trace::{ReadError, Reader, Record};

pub enum Error {
    Trace(ReadError),
    Export(io::Error),
}

/// Reads a trace once, in memory that grows with the guest's code and not with its regions.
/// `offered` are files that the guest may have run, beside those that the trace names.
pub fn read(
    mut trace: Reader<impl Read>,
    offered: Vec<Binary>,
    perfetto: Option<&mut dyn Write>,
) -> Result<Report, Error> {
    let mut names = Names::new(Binaries::new(offered));
    let (mut sites, mut contention) = (Sites::default(), Contention::default());
    let (mut timeline, mut cpus, mut model) = (Timeline::default(), 0, String::new());
    let mut perfetto = perfetto.map(Perfetto::new).transpose().map_err(Error::Export)?;

    while let Some(record) = trace.record().map_err(Error::Trace)? {
        match record {
            Record::Definition(definition) => {
                if let Definition::Boot { cpus: count, model: name } = &definition {
                    (cpus, model) = (cpus.max(*count), words::printable(name));
                }
                names.define(definition);
            }
            Record::Region(region) => {
                let site = sites.add(&mut names, &region);
                let abort = match &region.outcome {
                    Outcome::Lost(conflict) => {
                        Some(contention.add(&mut names, site, &region, conflict))
                    }
                    _ => None,
                };
                timeline.add(&region, site, abort.as_ref().map(|abort| abort.group));
                if let Some(perfetto) = &mut perfetto {
                    perfetto.add(&mut names, &region, abort.as_ref()).map_err(Error::Export)?;
                }
            }
        }
    }
    perfetto.map(|perfetto| perfetto.finish(cpus)).transpose().map_err(Error::Export)?;

    let (totals, sites, site_ranks) = sites.finish(&names);
    let (conflicts, conflict_ranks) = contention.finish(&names, &site_ranks);
    let culprits = contention::culprits(&conflicts);
    let complete = trace.is_complete();
    let cut_short = "The trace was cut short, so its last regions are missing.";
    let notes = (!complete).then(|| cut_short.into()).into_iter().chain(names.notes()).collect();
    let timeline = timeline.finish(cpus, &site_ranks, &conflict_ranks);
    let version = model::VERSION;
    Ok(Report {
        version,
        complete,
        notes,
        cpus,
        model,
        totals,
        sites,
        culprits,
        conflicts,
        timeline,
    })
}

/// Sorts `items` by falling `key`, and returns the new index of each.
fn rank<T, K: Ord>(items: Vec<T>, key: impl Fn(&T) -> K) -> (Vec<T>, Vec<usize>) {
    let mut items: Vec<_> = items.into_iter().enumerate().collect();
    items.sort_by_key(|(_, item)| std::cmp::Reverse(key(item)));
    let mut ranks = vec![0; items.len()];
    items.iter().enumerate().for_each(|(rank, (index, _))| ranks[*index] = rank);
    (items.into_iter().map(|(_, item)| item).collect(), ranks)
}
