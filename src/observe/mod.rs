//! What a run tells its user about itself.

mod causes;
mod injections;
mod record;
mod stats;

pub use causes::{CAUSES, cause_index};
pub use injections::{Injected, Injection, InjectionStats};
pub use record::{Abort, Conflict, RegionEnd, Site, Winner};
pub use stats::{EngineStats, Stats};
