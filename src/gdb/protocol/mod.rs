//! gdb's remote protocol: the socket, the thread that serves it, and the guest as gdbstub sees it.

mod arch;
pub mod link;
pub mod server;
mod target;
