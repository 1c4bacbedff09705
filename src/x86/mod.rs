//! The x86-64 architecture as both engines see it.

pub mod bits;
pub mod segment;
pub mod state;
