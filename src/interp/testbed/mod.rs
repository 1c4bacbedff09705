//! Small machines for the interpreter's tests and for fuzzing.
#![cfg_attr(fuzzing, expect(dead_code, reason = "the tests use the rest"))]

pub mod fuzz;
pub mod harness;
