//! The guest programs that `build.rs` compiles from `firmware/linux`, and their paths in a guest.

use std::path::Path;

pub const INIT: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/init"));
pub const DEMO: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/demo"));
pub const INIT_PATH: &str = "/.asfvm/init";
pub const DEMO_PATH: &str = "/.asfvm/demo";

/// The program of asfvm's own that the guest has at `path`.
pub fn program(path: &Path) -> Option<&'static [u8]> {
    (path == Path::new(DEMO_PATH)).then_some(DEMO)
}
