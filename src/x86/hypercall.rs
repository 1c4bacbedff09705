//! The numbers of KVM's hypercalls (`Documentation/virt/kvm/x86/hypercalls.rst`).
//!
//! The other calls belong to features that CPUID does not offer.

/// Has the host look for pending interrupts.
pub const POLL_INTERRUPTS: u64 = 1;
/// Stores the host's time of day and the TSC that goes with it.
pub const CLOCK_PAIRING: u64 = 9;
/// The only clock that can be paired.
pub const WALL_CLOCK: u64 = 0;

pub const NOT_PERMITTED: i64 = -1;
pub const BAD_ADDRESS: i64 = -14;
pub const NOT_SUPPORTED: i64 = -95;
pub const NO_SUCH_CALL: i64 = -1000;
