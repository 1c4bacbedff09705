//! The memory path: from a segment and an offset to RAM or a device.

mod bus;
mod data;
mod stack;
mod tlb;
mod translate;

pub use bus::{Requester, lines};
pub use tlb::{Layout, Tlb, code_number};
