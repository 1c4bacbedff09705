//! Starts asfvm with a port of its own, and gdb against that.

use std::fs;
use std::io::{BufRead, BufReader, Read};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::OnceLock;

use rustix::process::{Pid, Signal, kill_process};
use tempfile::NamedTempFile;

use crate::support::{ASFVM, CACHE, ROOT, Run, TIMEOUT_SECONDS, succeed};

pub const BUILD: &str = concat!(env!("CARGO_TARGET_TMPDIR"), "/gdb");
pub const LOAD_DISASSEMBLER: &str =
    "python exec(gdb.execute('monitor disassembler', to_string=True))";

/// `guests/kernel.c`, for 32 or 64 bits.
pub fn kernel(bits: usize) -> &'static Path {
    static BUILT: [OnceLock<PathBuf>; 2] = [const { OnceLock::new() }; 2];
    BUILT[bits / 64].get_or_init(|| {
        let out = Path::new(BUILD).join(bits.to_string());
        succeed(
            Command::new("make")
                .current_dir(Path::new(ROOT).join("tests/gdb/guests"))
                .args(["-f", "../../../firmware/bare/Makefile", "KERNELS=kernel"])
                .args(["CFLAGS=-O0 -g -Wall -Wextra -Werror", &format!("BITS={bits}")])
                .arg(format!("OUT={}", out.display())),
        );
        out.join("kernel.elf")
    })
}

/// An asfvm that waits for gdb. It is killed if a test fails.
pub struct Server {
    child: Child,
    pub address: String,
    symbols: PathBuf,
}

impl Server {
    /// Boots a scene of `guests/kernel.c`.
    pub fn boot(bits: usize, scene: &str, options: &[&str]) -> Self {
        let arguments = [&["--append", scene], options].concat();
        Self::start("boot", kernel(bits), &arguments, kernel(bits))
    }

    pub fn start(subcommand: &str, kernel: &Path, arguments: &[&str], symbols: &Path) -> Self {
        let mut command = Command::new(ASFVM);
        command.args([subcommand, "--gdb", "0", "--kernel"]).arg(kernel);
        if !arguments.contains(&"--timeout") {
            command.args(["--timeout", TIMEOUT_SECONDS]);
        }
        command.args(arguments).env("XDG_CACHE_HOME", CACHE).stdin(Stdio::null());
        let child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let mut server = Self { child, address: String::new(), symbols: symbols.into() };
        let notice = line_of(server.child.stderr.as_mut().unwrap());
        let address = notice.strip_prefix("asfvm: waiting for gdb: target remote ");
        server.address = address.unwrap_or_else(|| panic!("{notice}")).trim().into();
        server
    }

    pub fn gdb(&mut self, commands: &[&str]) -> Transcript {
        self.gdb_with(commands, |_, _| {})
    }

    /// Presses Ctrl-C in gdb when the guest says that it is looping.
    pub fn interrupted_gdb(&mut self, commands: &[&str]) -> Transcript {
        self.gdb_with(commands, |server, gdb| {
            assert_eq!(line_of(server.stdout.as_mut().unwrap()).trim(), "looping");
            kill_process(Pid::from_child(gdb), Signal::INT).unwrap();
        })
    }

    fn gdb_with(
        &mut self,
        commands: &[&str],
        meanwhile: impl Fn(&mut Child, &Child),
    ) -> Transcript {
        let (log, target) =
            (NamedTempFile::new().unwrap(), format!("target remote {}", self.address));
        let mut gdb = Command::new("gdb");
        gdb.args(["-batch", "-nx"]).arg(&self.symbols).env_remove("DEBUGINFOD_URLS");
        // A busy host can be slower than gdb's two seconds.
        for command in
            ["set remotetimeout 300", "set trace-commands on", &target].iter().chain(commands)
        {
            gdb.args(["-ex", command]);
        }
        let output = || log.as_file().try_clone().unwrap();
        let mut gdb = gdb.stdin(Stdio::null()).stdout(output()).stderr(output()).spawn().unwrap();
        meanwhile(&mut self.child, &gdb);
        gdb.wait().unwrap();
        Transcript(fs::read_to_string(log).unwrap())
    }

    /// Waits for the guest's end.
    pub fn end(mut self) -> Run {
        let (mut stdout, mut stderr) = (Vec::new(), Vec::new());
        self.child.stdout.take().unwrap().read_to_end(&mut stdout).unwrap();
        self.child.stderr.take().unwrap().read_to_end(&mut stderr).unwrap();
        std::process::Output { status: self.child.wait().unwrap(), stdout, stderr }.into()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

/// Reads a line and no more.
fn line_of(pipe: impl Read) -> String {
    let mut line = String::new();
    BufReader::with_capacity(1, pipe).read_line(&mut line).unwrap();
    line
}

/// What gdb printed, with each command before its output.
pub struct Transcript(pub String);

impl Transcript {
    /// Asserts that these appear in this order.
    #[track_caller]
    pub fn shows(self, texts: &[&str]) -> Self {
        texts.iter().fold(self.0.as_str(), |rest, text| match rest.split_once(text) {
            Some((_, rest)) => rest,
            None => panic!("no {text:?} at its place in\n{}", self.0),
        });
        self
    }

    #[track_caller]
    pub fn lacks(self, text: &str) -> Self {
        assert!(!self.0.contains(text), "{text:?} in\n{}", self.0);
        self
    }
}
