//! The causes of aborts by name, as users read and type them.

use crate::asf::Cause;

/// The causes' names, as in the statistics.
pub const CAUSES: [&str; 6] = ["contention", "abort", "far", "disallowed", "capacity", "spurious"];

/// An index into [`CAUSES`].
pub fn cause_index(cause: Cause) -> usize {
    match cause {
        Cause::Contention => 0,
        Cause::Abort(_) => 1,
        Cause::Far => 2,
        Cause::Disallowed => 3,
        Cause::Capacity => 4,
        Cause::Spurious => 5,
    }
}
