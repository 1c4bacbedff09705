//! Sums contention up by victim, winning instruction and variable.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::model::{self, Culprit, Tally, Victim, Winner, Wins};
use super::names::{Datum, Names, Object, Place};
use super::rank;
use crate::trace::format::{Conflict, Region};

/// How many addresses of a group are counted at a time.
const CANDIDATES: usize = 16;

/// One abort by contention, by name.
pub struct ContentionAbort {
    pub group: usize,
    /// The victim's byte and the winner's.
    pub data: [Datum; 2],
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Key {
    site: usize,
    objects: [Object; 2],
    /// The user's line and the instruction.
    winner: Option<(Place, Place)>,
    wrote: bool,
    is_true: bool,
}

struct Group {
    key: Key,
    tally: Tally,
    wins: BTreeMap<u8, u64>,
    /// Never empty.
    candidates: Vec<([Datum; 2], u64)>,
}

#[derive(Default)]
pub struct Contention {
    groups: Vec<Group>,
    numbers: FxHashMap<Key, usize>,
}

pub fn sharing(is_true: bool) -> &'static str {
    if is_true { "true" } else { "false" }
}

/// From the worst down.
pub fn culprits(conflicts: &[model::Conflict]) -> Vec<Culprit> {
    let mut sums = BTreeMap::<_, u64>::new();
    for model::Conflict { sharing, aborts, victim, winner, .. } in conflicts {
        let mut both =
            [&victim.variable, &winner.variable].map(|own| (own.name(), &own.module)).to_vec();
        both.sort();
        both.dedup();
        *sums.entry((both, *sharing)).or_default() += aborts;
    }
    let culprit = |((both, sharing), aborts): ((Vec<(&str, _)>, _), _)| Culprit {
        names: both.into_iter().map(|(name, _)| name.into()).collect(),
        sharing,
        aborts,
    };
    rank(sums.into_iter().map(culprit).collect(), |culprit| culprit.aborts).0
}

impl Group {
    /// Finds the commonest addresses in constant memory, by the space-saving algorithm: a newcomer
    /// takes over the rarest candidate and its count.
    fn count(&mut self, data: [Datum; 2]) {
        let offsets = |data: &[Datum; 2]| data.map(|datum| datum.offset);
        let all = &mut self.candidates;
        if let Some((_, count)) = all.iter_mut().find(|(own, _)| offsets(own) == offsets(&data)) {
            *count += 1;
        } else if all.len() < CANDIDATES {
            all.push((data, 1));
        } else if let Some(rarest) = all.iter_mut().min_by_key(|(_, count)| *count) {
            *rarest = (data, rarest.1 + 1);
        }
    }

    fn finish(self, names: &Names, site_ranks: &[usize]) -> model::Conflict {
        let Self { key, tally, wins, candidates } = self;
        let commonest =
            candidates.iter().max_by_key(|(_, count)| count).expect("a group has a member");
        let [victim, winner] = commonest.0.map(|datum| names.variable(datum));
        model::Conflict {
            sharing: sharing(key.is_true),
            aborts: tally.aborts.total,
            wasted_instructions: tally.wasted_instructions,
            scattered: candidates.len() > 1,
            victim: Victim { site: site_ranks[key.site], variable: victim },
            winner: Winner {
                access: if key.wrote { "write" } else { "read" },
                variable: winner,
                location: key.winner.map(|(place, _)| names.location(place).clone()),
                instruction: key.winner.map(|(_, place)| names.location(place).clone()),
                cpus: wins.into_iter().map(|(cpu, wins)| Wins { cpu, wins }).collect(),
            },
        }
    }
}

impl Contention {
    pub fn add(
        &mut self,
        names: &mut Names,
        site: usize,
        region: &Region,
        conflict: &Conflict,
    ) -> ContentionAbort {
        let data = <[u64; 2]>::from(conflict.offsets()).map(|offset| {
            names.datum(region.stack, conflict.area, conflict.line.wrapping_add(offset))
        });
        let winner = conflict.winner.map(|(_, stack)| names.stack(stack));
        let key = Key {
            site,
            objects: data.map(|datum| datum.object),
            winner: winner.map(|stack| (stack.place, stack.instruction)),
            wrote: conflict.winner_wrote,
            is_true: conflict.is_true_sharing(),
        };
        let number = *self.numbers.entry(key).or_insert_with(|| {
            let (tally, wins, candidates) = Default::default();
            self.groups.push(Group { key, tally, wins, candidates });
            self.groups.len() - 1
        });
        let group = &mut self.groups[number];
        group.tally.add(region);
        group.count(data);
        if let Some((cpu, _)) = conflict.winner {
            *group.wins.entry(cpu).or_default() += 1;
        }
        ContentionAbort { group: number, data }
    }

    /// The conflicts from the worst down, and the index there of each group.
    pub fn finish(self, names: &Names, site_ranks: &[usize]) -> (Vec<model::Conflict>, Vec<usize>) {
        let all = self.groups.into_iter().map(|group| group.finish(names, site_ranks));
        rank(all.collect(), |conflict| (conflict.aborts, conflict.wasted_instructions))
    }
}
