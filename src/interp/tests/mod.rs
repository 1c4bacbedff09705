//! Tests that run instructions on the interpreter.

mod asf_oracle;
mod asf_rulings;
mod differential;
mod fixture;
pub mod harness;
mod supervision;
mod system;
mod vendor;
