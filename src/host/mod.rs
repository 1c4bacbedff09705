//! asfvm as a process of the host: its standard streams, terminal, signals and system calls, and
//! the files that it writes.

pub mod cache;
pub mod output;
pub mod progress;
pub mod seccomp;
pub mod signals;
pub mod stdio;
pub mod terminal;
