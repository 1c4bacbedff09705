//! How long each interpreted vCPU runs before the next.
//!
//! Turns are long while nobody uses ASF. Around regions they are a few instructions, so that
//! regions overlap as they would on real cores. Their lengths are random: in lockstep, two regions
//! could abort each other for ever.

/// Instructions in a long turn.
pub const LONG_TURN: u64 = 20_000;
/// Rounds of short turns after the last region, so that the next one finds the others under way.
const AFTERMATH: u32 = 128;

pub struct Turns {
    random: fastrand::Rng,
    short_rounds: u32,
}

impl Turns {
    pub fn new() -> Self {
        Self { random: fastrand::Rng::with_seed(0), short_rounds: 0 }
    }

    pub fn note_region(&mut self) {
        self.short_rounds = AFTERMATH;
    }

    pub fn end_round(&mut self) {
        self.short_rounds = self.short_rounds.saturating_sub(1);
    }

    /// The length of the next turn, given whether other vCPUs are waiting for theirs.
    pub fn next(&mut self, others: bool) -> u64 {
        if self.short_rounds == 0 || !others {
            return LONG_TURN;
        }
        // Now and then a turn is long enough for a whole region, however many vCPUs contend.
        let draw = self.random.u64(..);
        let most = match draw >> 56 {
            0 => 1024,
            1..16 => 64,
            _ => 16,
        };
        1 + draw % most
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn turns_are_short_only_around_regions_and_in_company() {
        let mut turns = Turns::new();
        assert_eq!(turns.next(true), LONG_TURN);
        turns.note_region();
        assert_eq!(turns.next(false), LONG_TURN);
        let lengths: Vec<u64> = (0..10_000).map(|_| turns.next(true)).collect();
        assert_eq!(lengths.iter().min(), Some(&1));
        assert!(
            lengths.iter().any(|&length| length > 512) && lengths.iter().sum::<u64>() < 160_000
        );
        (0..AFTERMATH).for_each(|_| turns.end_round());
        assert_eq!(turns.next(true), LONG_TURN);
    }
}
