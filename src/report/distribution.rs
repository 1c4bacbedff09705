//! The spread of a count over many regions.

use std::ops::RangeInclusive;

use serde::{Serialize, Serializer};
use serde_json::json;

/// Values below this have a bucket each. Above it, each doubling has two.
const EXACT: u64 = 16;

#[derive(Default)]
pub struct Distribution {
    pub buckets: Vec<u64>,
    pub max: u64,
    sum: u128,
}

/// The values that a bucket counts.
pub fn range(bucket: usize) -> RangeInclusive<u64> {
    let Some(above) = (bucket as u64).checked_sub(EXACT) else {
        return bucket as u64..=bucket as u64;
    };
    let width = (EXACT / 2) << (above / 2);
    let start = width * (2 + above % 2);
    start..=start + (width - 1)
}

impl Distribution {
    pub fn add(&mut self, value: u64) {
        let bucket = match value.checked_ilog2().filter(|_| value >= EXACT) {
            Some(log) => EXACT + 2 * u64::from(log - EXACT.ilog2()) + (value >> (log - 1) & 1),
            None => value,
        } as usize;
        if self.buckets.len() <= bucket {
            self.buckets.resize(bucket + 1, 0);
        }
        self.buckets[bucket] += 1;
        (self.max, self.sum) = (self.max.max(value), self.sum + u128::from(value));
    }

    pub fn mean(&self) -> f64 {
        self.sum as f64 / self.buckets.iter().sum::<u64>().max(1) as f64
    }
}

impl Serialize for Distribution {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let used = self.buckets.iter().enumerate().filter(|(_, count)| **count > 0);
        let bar = |(bucket, count)| json!({ "from": range(bucket).start(), "to": range(bucket).end(), "regions": count });
        let histogram: Vec<_> = used.map(bar).collect();
        json!({ "mean": self.mean(), "max": self.max, "histogram": histogram })
            .serialize(serializer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_value_falls_in_the_bucket_that_claims_it() {
        for value in (0..300).chain([1 << 40, u64::MAX]) {
            let mut distribution = Distribution::default();
            distribution.add(value);
            assert!(range(distribution.buckets.len() - 1).contains(&value), "{value}");
        }
        assert_eq!([15, 16, 17, 18].map(range), [15..=15, 16..=23, 24..=31, 32..=47]);
    }
}
