//! An independent model of ASF, and the tests that hold this module to it. The interpreter's tests
//! use the same model and scripts.

pub mod compare;
mod coverage;
mod direct;
mod limits;
pub mod oracle;
pub mod script;
mod serial;
