//! The machine's clock, and the timers and clocks that a guest reads it through. The local APIC's
//! timer is with the APIC.

mod calendar;
pub mod clock;
pub mod kvmclock;
mod pauses;
pub mod pit;
pub mod rtc;
pub mod timing;
