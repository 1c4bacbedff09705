//! Names for generated code, in the file where `perf` looks for them.

use std::fs::{File, OpenOptions};
use std::io::{BufWriter, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::sync::OnceLock;
use std::{env, fs, process};

const VARIABLE: &str = "ASFVM_PERF_MAP";

pub struct PerfMap(BufWriter<&'static File>);

impl PerfMap {
    /// All machines of a process write to one file.
    pub fn from_environment() -> Option<Self> {
        static FILE: OnceLock<Option<File>> = OnceLock::new();
        let create = || {
            env::var_os(VARIABLE).filter(|value| !value.is_empty() && value != "0")?;
            let path = format!("/tmp/perf-{}.map", process::id());
            // Anyone can make a link of that name, so an existing file is never opened.
            _ = fs::remove_file(&path);
            let file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&path);
            file.inspect_err(|error| eprintln!("asfvm: cannot write {path}: {error}")).ok()
        };
        FILE.get_or_init(create).as_ref().map(|file| Self(BufWriter::new(file)))
    }

    /// `rip` is where the guest had the block when it was compiled.
    pub fn add(&mut self, address: usize, len: usize, rip: u64) {
        // A profile with a few names missing is no reason to stop the guest.
        _ = writeln!(self.0, "{address:x} {len:x} guest_{rip:x}");
    }
}
