//! Protection and events: segments, gates, debug traps, and the CPU's side of ASF.

mod debug;
mod event;
mod far;
mod forced;
mod gate;
mod handover;
mod missing;
mod monitor;
mod record;
mod region;
mod segments;
mod stacks;
mod startup;

pub use debug::DebugTraps;
pub use event::Fatal;
pub use monitor::{Tripwires, Watch};
pub use record::{Actor, Recorder};
pub use stacks::{StackNumbers, Standing};
