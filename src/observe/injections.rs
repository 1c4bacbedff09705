//! What `--inject` did, as part of the statistics.

use std::ops::AddAssign;

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct InjectionStats {
    pub total: u64,
    /// In the order of the command line.
    pub specs: Vec<Injection>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Injection {
    pub spec: String,
    pub fired: u64,
    pub first: Option<Injected>,
    /// The most that a chosen region was seen to have, from where the offset counts.
    pub boundaries: u64,
    /// Why it never fired.
    pub excuse: Option<String>,
}

/// The instruction that an injection came before.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Injected {
    pub cpu: usize,
    /// In hexadecimal, as many readers of JSON would round a kernel's address.
    pub rip: String,
    /// Such as `push+0x1a`.
    pub symbol: Option<String>,
}

impl AddAssign for InjectionStats {
    fn add_assign(&mut self, other: Self) {
        self.total += other.total;
        for more in other.specs {
            let Some(known) = self.specs.iter_mut().find(|known| known.spec == more.spec) else {
                self.specs.push(more);
                continue;
            };
            known.fired += more.fired;
            known.first = known.first.take().or(more.first);
            known.boundaries = known.boundaries.max(more.boundaries);
            known.excuse = known.excuse.take().and(more.excuse);
        }
    }
}
