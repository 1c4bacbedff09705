//! How long each interpreted vCPU runs before the next.
//!
//! Turns are long while nobody uses ASF. Around regions they are a few instructions, so that
//! regions overlap as they would on real cores. Their lengths are random: in lockstep, two regions
//! could abort each other for ever.
//!
//! Short turns are slow, so they stretch for as long as no region loses to contention. A region is
//! as likely to be open at the end of a longer turn, so the first conflict still shows.
//!
//! Where regions go on and on, turns stretch a little even under contention. A program then has had
//! thousands of close overlaps, and goes on to have one for every few regions.
//!
//! A seed keeps them short. It also varies the turns outside regions, in phases that are each fine or coarse.

/// Instructions in a long turn.
pub const LONG_TURN: u64 = 20_000;
/// Rounds of short turns after the last region, so that the next one finds the others under way.
const AFTERMATH: u32 = 128;
/// Rounds without contention after which short turns double, and how often they can.
const CALM: u32 = 1024;
const MOST_DOUBLINGS: u32 = 6;
/// Short rounds after which they double whatever happens, and how often they can.
const AGE: u32 = 4096;
const MOST_DOUBLINGS_BY_AGE: u32 = 5;
const OLDEST: u32 = AGE * (MOST_DOUBLINGS_BY_AGE + 1);
/// The short rounds that a long one makes up for.
const WEAR: u32 = 16;
/// For each kind of phase, its longest turn and its instructions. Short turns are slow to run, so
/// their phases are shorter.
const PHASES: [(u64, u64); 4] =
    [(32, 50_000), (256, 100_000), (2048, 100_000), (2 * LONG_TURN, 200_000)];
/// A vCPU that is alone needs no shorter turns than this. It may wake another at any time.
const LONE_TURN: u64 = 2048;
/// Longer than an operating system's tick.
const MOST_START_DELAY: u64 = 10_000_000;

pub struct Turns {
    random: fastrand::Rng,
    short_rounds: u32,
    /// Short rounds since contention was last seen, and the count of its aborts then.
    calm_rounds: u32,
    defeats: u64,
    /// Short rounds, less what others have worn off.
    age: u32,
    /// With a seed, the longest turn of this phase, and the instructions that remain.
    phase: Option<(u64, u64)>,
}

impl Turns {
    pub fn new(seed: Option<u64>) -> Self {
        let random = fastrand::Rng::with_seed(seed.unwrap_or(0));
        Self {
            random,
            short_rounds: 0,
            calm_rounds: 0,
            defeats: 0,
            age: 0,
            phase: seed.map(|_| (0, 0)),
        }
    }

    /// Whether turns must be counted exactly, so that they do not depend on what has been decoded.
    pub fn are_seeded(&self) -> bool {
        self.phase.is_some()
    }

    /// Nanoseconds to let pass before the first turn, so that timers strike at other places.
    pub fn start_delay(&mut self) -> u64 {
        if self.are_seeded() { self.random.u64(..MOST_START_DELAY) } else { 0 }
    }

    pub fn note_region(&mut self) {
        self.short_rounds = AFTERMATH;
    }

    /// `defeats` counts the machine's aborts by contention.
    pub fn end_round(&mut self, defeats: u64) {
        self.short_rounds = self.short_rounds.saturating_sub(1);
        let is_calm = std::mem::replace(&mut self.defeats, defeats) == defeats;
        let goes_on = self.short_rounds != 0 && !self.are_seeded();
        self.age = if goes_on { OLDEST.min(self.age + 1) } else { self.age.saturating_sub(WEAR) };
        self.calm_rounds = if goes_on && is_calm { self.calm_rounds.saturating_add(1) } else { 0 };
    }

    /// Whether a turn ends as the machine's only region opens, so that the others meet that region.
    pub fn end_at_regions(&self) -> bool {
        self.age < AGE
    }

    /// The length of the next turn, given whether other vCPUs are waiting for theirs.
    pub fn next(&mut self, others: bool) -> u64 {
        match &mut self.phase {
            // Without missed turns, the vCPUs would always follow each other in one order.
            Some(_) if others && self.random.u8(..16) == 0 => 0,
            _ if others && self.short_rounds != 0 => self.short(),
            None => LONG_TURN,
            Some((longest, left)) => {
                if *left == 0 {
                    (*longest, *left) = PHASES[self.random.usize(..PHASES.len())];
                }
                let most = if others { *longest } else { LONE_TURN.max(*longest) };
                let length = self.random.u64(1..=most);
                *left = left.saturating_sub(length);
                length
            }
        }
    }

    /// Now and then it is long enough for a whole region, however many vCPUs contend.
    fn short(&mut self) -> u64 {
        let draw = self.random.u64(..);
        let most = match draw >> 56 {
            0 => 1024,
            1..16 => 64,
            _ => 16,
        };
        let by_age = MOST_DOUBLINGS_BY_AGE.min(self.age / AGE);
        1 + draw % LONG_TURN.min(most << (self.calm_rounds / CALM).clamp(by_age, MOST_DOUBLINGS))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn turns_are_short_only_around_regions_and_in_company() {
        let mut turns = Turns::new(None);
        assert_eq!(turns.next(true), LONG_TURN);
        turns.note_region();
        assert_eq!(turns.next(false), LONG_TURN);
        let lengths: Vec<u64> = (0..10_000).map(|_| turns.next(true)).collect();
        assert_eq!(lengths.iter().min(), Some(&1));
        assert!(
            lengths.iter().any(|&length| length > 512) && lengths.iter().sum::<u64>() < 160_000
        );
        (0..AFTERMATH).for_each(|_| turns.end_round(0));
        assert_eq!(turns.next(true), LONG_TURN);
    }

    #[test]
    fn short_turns_stretch_until_there_is_contention() {
        let mean_after = |turns: &mut Turns, rounds, defeats| {
            for _ in 0..rounds {
                turns.note_region();
                turns.end_round(defeats);
            }
            (0..100_000).map(|_| turns.next(true)).sum::<u64>() / 100_000
        };
        let (mut free, mut seeded) = (Turns::new(None), Turns::new(Some(0)));
        assert!(mean_after(&mut free, CALM - 1, 0) < 16);
        assert!((16..32).contains(&mean_after(&mut free, 1, 0)));
        assert!(mean_after(&mut free, 1, 1) < 16 && free.end_at_regions());
        assert!((512..1024).contains(&mean_after(&mut free, 5 * AGE, 1)));
        assert!((256..512).contains(&mean_after(&mut free, 1, 2)) && !free.end_at_regions());
        (0..AFTERMATH + OLDEST / WEAR).for_each(|_| free.end_round(2));
        assert!(mean_after(&mut free, 1, 2) < 16);
        assert!(mean_after(&mut seeded, 10 * CALM, 0) < 16);
    }

    #[test]
    fn a_seed_varies_turns_outside_regions() {
        let lengths = |seed, others| {
            let mut turns = Turns::new(Some(seed));
            (0..50_000).map(|_| turns.next(others)).collect::<Vec<_>>()
        };
        let shared = lengths(1, true);
        assert!(shared == lengths(1, true) && shared != lengths(2, true));
        assert!(shared.contains(&0) && shared.contains(&1));
        assert!(shared.iter().any(|&length| length > LONG_TURN));
        assert!(!lengths(1, false).contains(&0));
    }
}
