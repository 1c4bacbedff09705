//! Tests that run instructions on the interpreter.

mod fixture;
pub mod harness;
mod system;
