//! What a run tells its user about itself.

mod record;
mod stats;

pub use record::{Abort, Conflict, RegionEnd, Site, Winner};
pub use stats::{EngineStats, Stats};
