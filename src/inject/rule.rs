//! When one spec fires. It is told of regions and arrivals, and knows nothing of the machine.

use rustc_hash::FxHashMap;

use super::spec::{ALL, Offset, Spec};

/// Regions that are never retried would be remembered for ever.
const MOST_RETRIES: usize = 1 << 16;

/// An instruction in one thread's call. A retry comes back to the same position.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Position {
    pub rip: u64,
    pub rsp: u64,
    pub cr3: u64,
}

/// An injection that is due `offset` instructions after a vCPU had retired `from`.
#[derive(Clone, Copy)]
struct Countdown {
    from: u64,
    offset: u64,
}

/// An open region that the spec has chosen.
struct Chosen {
    position: Position,
    /// The offset that an earlier attempt has left to it.
    inherited: Option<u64>,
    countdown: Option<Countdown>,
}

/// How a region ended.
#[derive(Clone, Copy, PartialEq)]
pub enum Outcome {
    Committed,
    /// By its own doing: another attempt would get no further.
    GaveUp,
    Disturbed,
}

pub struct Rule {
    pub spec: Spec,
    random: fastrand::Rng,
    /// Whether `after` has yet to be reached.
    pub waiting: bool,
    /// For each vCPU.
    open: Vec<Option<Chosen>>,
    /// Chosen regions whose retry takes their place, with its offset if that is settled.
    retries: FxHashMap<Position, Option<u64>>,
    regions: u64,
    hits: u64,
    /// The most boundaries that a region has been seen to have, from where the offset counts.
    pub boundaries: u64,
    pub fired: u64,
    masked: u64,
}

impl Rule {
    pub fn new(spec: Spec, cpus: usize, random: fastrand::Rng) -> Self {
        Self {
            waiting: spec.after.is_some(),
            spec,
            random,
            open: (0..cpus).map(|_| None).collect(),
            retries: FxHashMap::default(),
            regions: 0,
            hits: 0,
            boundaries: 0,
            fired: 0,
            masked: 0,
        }
    }

    /// A new machine has none of the last one's regions. The counts go on.
    pub fn forget_regions(&mut self) {
        self.open.fill_with(|| None);
        self.retries.clear();
    }

    pub fn is_finished(&self) -> bool {
        let Spec { regions, hits, times, .. } = &self.spec;
        let passed = self.hits >= *hits.end()
            || regions.as_ref().is_some_and(|regions| self.regions >= *regions.end());
        self.fired >= *times
            || passed && self.retries.is_empty() && self.open.iter().all(Option::is_none)
    }

    /// Whether what happens on this vCPU, in this ring, counts.
    pub fn applies_to(&self, cpu: usize, ring: u8) -> bool {
        !self.waiting
            && self.spec.cpu.is_none_or(|wanted| wanted == cpu)
            && self.spec.ring.is_none_or(|wanted| wanted == ring)
    }

    /// Draws the offset for a region or an arrival that has been picked, unless chance spares it.
    fn draw(&mut self) -> Option<u64> {
        let (chance, draw) = (self.spec.chance, self.random.f64());
        match self.spec.offset {
            // The number of failures before the first success.
            Offset::Any => Some(((-draw).ln_1p() / (-chance).ln_1p()) as u64),
            Offset::Fixed(offset) => (draw < chance).then_some(offset),
            Offset::Rising | Offset::Sweep => Some(0),
        }
    }

    /// A region that counts has begun. `now` is the vCPU's count of instructions.
    pub fn open(&mut self, cpu: usize, position: Position, now: u64) {
        let Some(regions) = &self.spec.regions else { return };
        self.regions += 1;
        let retry = self.retries.remove(&position);
        if retry.is_some() || regions.contains(&self.regions) {
            let inherited = retry.flatten();
            let offset =
                if self.spec.at.is_some() { None } else { inherited.or_else(|| self.draw()) };
            let countdown = offset.map(|offset| Countdown { from: now, offset });
            self.open[cpu] = Some(Chosen { position, inherited, countdown });
        }
    }

    /// The vCPU stands at `at`. Returns whether the spec, which needs no region, fires now.
    pub fn arrive(&mut self, cpu: usize, now: u64) -> bool {
        if self.spec.regions.is_some() && self.open[cpu].is_none() {
            return false;
        }
        self.hits += 1;
        let drawn = self.spec.hits.contains(&self.hits).then(|| self.draw()).flatten();
        let Some(chosen) = &mut self.open[cpu] else {
            return drawn.is_some() && self.fired < self.spec.times;
        };
        let countdown = chosen.inherited.or(drawn).map(|offset| Countdown { from: now, offset });
        chosen.countdown = chosen.countdown.or(countdown);
        false
    }

    /// The instructions that the vCPU may still run before the injection.
    pub fn countdown(&self, cpu: usize, now: u64) -> Option<u64> {
        let countdown =
            self.open[cpu].as_ref()?.countdown.filter(|_| self.fired < self.spec.times)?;
        Some(countdown.offset.saturating_sub(now - countdown.from))
    }

    /// The injection was due, and was made unless it was masked.
    pub fn record_attempt(&mut self, cpu: usize, made: bool) {
        *if made { &mut self.fired } else { &mut self.masked } += 1;
        if let Some(Chosen { position, countdown: Some(countdown), .. }) = self.open[cpu].take() {
            self.boundaries = self.boundaries.max(countdown.offset + 1);
            if made && self.spec.offset == Offset::Rising {
                self.pass_to_retry(position, Some(countdown.offset + 1));
            }
        }
    }

    pub fn close(&mut self, cpu: usize, outcome: Outcome, now: u64) {
        let Some(Chosen { position, inherited, countdown }) = self.open[cpu].take() else { return };
        if let Some(countdown) = countdown {
            // The boundary after COMMIT is outside.
            let boundaries = now - countdown.from + u64::from(outcome != Outcome::Committed);
            self.boundaries = self.boundaries.max(boundaries);
        }
        let offset = countdown.map(|countdown| countdown.offset).or(inherited);
        let is_special = offset.is_some() || self.spec.regions != Some(ALL);
        if outcome == Outcome::Disturbed && self.spec.chance == 1.0 && is_special {
            self.pass_to_retry(position, offset);
        }
    }

    fn pass_to_retry(&mut self, position: Position, offset: Option<u64>) {
        if self.retries.len() == MOST_RETRIES {
            self.retries.clear();
        }
        self.retries.insert(position, offset);
    }

    /// Why it has not fired, if it has not.
    pub fn why_unfired(&self) -> Option<String> {
        let Spec { after, at, regions, hits, cpu, ring, within, chance, .. } = &self.spec;
        let narrowed = after.is_some() || cpu.is_some() || ring.is_some() || within.is_some();
        let such = if narrowed { "such " } else { "" };
        let first_region = regions.as_ref().map_or(0, |regions| *regions.start());
        let inside = if regions.is_some() { " in a chosen region" } else { "" };
        Some(match (after, at) {
            _ if self.fired > 0 => return None,
            (Some(after), _) if self.waiting => format!("no vCPU reached {after}"),
            _ if self.regions < first_region => match self.regions {
                0 => format!("no {such}region began"),
                last => format!("the last {such}region was number {last}"),
            },
            (_, Some(at)) if self.hits < *hits.start() => match self.hits {
                0 => format!("no {such}vCPU reached {at}{inside}"),
                last => format!("the last arrival at {at}{inside} was number {last}"),
            },
            _ if self.masked > 0 => "the vCPU had it masked".into(),
            _ if *chance < 1.0 => "chance spared every place; raise p= or change --seed".into(),
            _ if self.boundaries == 0 => "the guest ended first".into(),
            _ => format!("the region's last boundary is at offset {}", self.boundaries - 1),
        })
    }
}
