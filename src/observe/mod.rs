//! What a run tells its user about itself.

mod stats;

pub use stats::{EngineStats, Stats};
