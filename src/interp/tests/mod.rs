//! Tests that run instructions on the interpreter.

mod fixture;
mod harness;
