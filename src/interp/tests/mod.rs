//! Tests that run instructions on the interpreter.

mod asf_oracle;
mod asf_rulings;
mod differential;
mod fixture;
mod supervision;
mod system;
mod vendor;

pub use super::testbed::harness;
