//! Tests that run instructions on the interpreter.

mod differential;
mod fixture;
pub mod harness;
mod system;
