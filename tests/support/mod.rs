//! Runs the `asfvm` binary for the tests and benchmarks. Declare it as `pub mod support`.

use std::ffi::{OsStr, OsString};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};
use std::{fmt, fs};

use tempfile::TempDir;

/// The binary under test.
pub const ASFVM: &str = env!("CARGO_BIN_EXE_asfvm");
/// The top of the source tree.
pub const ROOT: &str = env!("CARGO_MANIFEST_DIR");
/// Debian's static build, whose shell runs its own applets.
pub const BUSYBOX: &str = "/bin/busybox";
/// Keeps the tests' snapshots out of the user's cache.
pub const CACHE: &str = concat!(env!("CARGO_TARGET_TMPDIR"), "/cache");
/// The variable that makes vCPUs change engine at random instructions.
pub const FORCE_CHANGES: &str = "ASFVM_FORCE_CHANGES";
/// The variable that has every block compiled at its first entry.
pub const JIT: &str = "ASFVM_JIT";
/// Only ever reached by a guest that hangs.
pub const TIMEOUT_SECONDS: &str = "400";

/// Where and on which engine a guest runs.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Host {
    /// `--engine interp` on this machine.
    Interp,
    /// `--engine kvm` on the kvm-amd of `scripts/kvm-rig`, where everything is slow.
    Rig,
    /// The same on its kvm-intel, which is slower by far. One boot of it costs half a minute.
    IntelRig,
    /// `--engine kvm` on this machine. Mark such a test `#[ignore = "needs /dev/kvm"]`, and
    /// `scripts/test` runs it wherever it can.
    Kvm,
}

impl Host {
    /// The start of a command for this host's rig, if it is one.
    pub fn rig(self) -> Option<Command> {
        let options = match self {
            Self::Interp | Self::Kvm => return None,
            Self::Rig => ["--vendor", "amd", "--timeout", "600"],
            Self::IntelRig => ["--vendor", "intel", "--timeout", "1800"],
        };
        let mut command = Command::new(Path::new(ROOT).join("scripts/kvm-rig"));
        command.args(options);
        Some(command)
    }
}

/// One of Debian's stock cloud kernels.
pub struct Linux {
    /// The bzImage.
    pub image: PathBuf,
    /// What `uname -r` says.
    pub release: String,
}

impl Linux {
    /// `name` is "default" (6.1 on Debian 12) or "6.12". The first use fetches it.
    pub fn get(name: &str) -> Self {
        let output = succeed(Command::new(Path::new(ROOT).join("scripts/test-kernel")).arg(name));
        let home = PathBuf::from(String::from_utf8(output).unwrap().trim_end());
        let release = fs::read_to_string(home.join("release")).unwrap().trim_end().into();
        Self { image: home.join("vmlinuz"), release }
    }
}

/// Runs a tool that must succeed, and returns its standard output.
pub fn succeed(command: &mut Command) -> Vec<u8> {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

/// gcc in the source tree, with the project's warnings and headers, writing to `output`.
pub fn gcc(output: &Path) -> Command {
    let mut command = Command::new("gcc");
    command.current_dir(ROOT).args(["-O2", "-Wall", "-Wextra", "-Werror", "-Ifirmware/include"]);
    command.arg("-o").arg(output);
    command
}

/// Makes a run, and makes it once more if it ended in a triple fault in the rig.
///
/// That is the symptom of the fault in QEMU that `scripts/kvm-rig` describes. The rig avoids the
/// setting in which it is seen, but its cause is not known. Nothing else is retried.
pub fn despite_qemu<T>(host: Host, mut run: impl FnMut() -> T, said: impl Fn(&T) -> String) -> T {
    let first = run();
    if host != Host::Rig || !said(&first).contains("asfvm: triple fault") {
        return first;
    }
    // Unlike `eprintln!`, this shows even if the test goes on to pass.
    _ = writeln!(io::stderr(), "note: repeating a run that ended in a triple fault in the rig");
    run()
}

/// A directory that is deleted when dropped.
pub fn scratch() -> TempDir {
    tempfile::tempdir().unwrap()
}

/// An `asfvm` command that starts a guest, with a timeout and `--stats`.
pub struct Asfvm {
    host: Host,
    subcommand: &'static str,
    arguments: Vec<OsString>,
    stdin: Vec<u8>,
    /// The shell script that runs the command in the rig.
    wrapper: &'static str,
}

impl Asfvm {
    /// `subcommand` is "run", "boot" or "demo".
    pub fn new(host: Host, subcommand: &'static str, kernel: &Path) -> Self {
        Self { host, subcommand, arguments: Vec::new(), stdin: Vec::new(), wrapper: r#"exec "$@""# }
            .arg("--kernel")
            .arg(kernel)
    }

    /// Adds an argument. A file's absolute path brings that file into the rig.
    pub fn arg(mut self, argument: impl AsRef<OsStr>) -> Self {
        self.arguments.push(argument.as_ref().into());
        self
    }

    /// Adds arguments.
    pub fn args(self, arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        arguments.into_iter().fold(self, Self::arg)
    }

    /// Sets standard input, which is otherwise empty.
    pub fn stdin(mut self, bytes: impl Into<Vec<u8>>) -> Self {
        self.stdin = bytes.into();
        self
    }

    /// In the rig, whose boot cache lasts no longer than it does, runs the command twice.
    pub fn twice_in_the_rig(self) -> Self {
        Self { wrapper: r#""$@" && exec "$@""#, ..self }
    }

    /// The same, but with no forced changes the first time.
    pub fn calmly_first_in_the_rig(self) -> Self {
        Self { wrapper: r#"ASFVM_FORCE_CHANGES= "$@" && exec "$@""#, ..self }
    }

    /// Runs the command to its end.
    pub fn run(self) -> Run {
        self.run_with(|_| {})
    }

    /// Like `run`, but lets `adjust` set the environment or the directory first.
    pub fn run_with(self, adjust: impl FnOnce(&mut Command)) -> Run {
        let folder = scratch();
        let [stdin, stats] = ["stdin", "stats.json"].map(|name| folder.path().join(name));
        fs::write(&stdin, &self.stdin).unwrap();

        let mut command;
        if let Some(rig) = self.host.rig() {
            command = rig;
            let paths = self.arguments.iter().map(Path::new);
            for file in paths.filter(|path| path.is_absolute() && path.is_file()) {
                command.arg("--in").arg(file);
            }
            // Where asfvm looks for the modules of the kernel, which is the second argument.
            let modules = Path::new(&self.arguments[1]).with_file_name("lib");
            if modules.is_dir() {
                let files = succeed(Command::new("find").arg(modules).args(["-type", "f"]));
                for file in String::from_utf8(files).unwrap().lines() {
                    command.args(["--in", file]);
                }
            }
            // The shell of `boot` needs a busybox too.
            command.args(["--in", BUSYBOX, "--stdin"]).arg(&stdin).arg("--out").arg(&stats).args([
                "--in",
                ASFVM,
                BUSYBOX,
                "sh",
                "-c",
                self.wrapper,
                "sh",
                ASFVM,
            ]);
            command.stdin(Stdio::null());
        } else {
            command = Command::new(ASFVM);
            command.stdin(fs::File::open(&stdin).unwrap());
        }
        command.env("XDG_CACHE_HOME", CACHE);
        let engine = if self.host == Host::Interp { "interp" } else { "kvm" };
        command.args([self.subcommand, "--engine", engine, "--stats"]).arg(&stats);
        if !self.arguments.iter().any(|argument| argument == "--timeout") {
            command.args(["--timeout", TIMEOUT_SECONDS]);
        }
        adjust(command.args(&self.arguments));

        let mut run =
            despite_qemu(self.host, || Run::from(command.output().unwrap()), Run::to_string);
        run.stats =
            serde_json::from_slice(&fs::read(stats).unwrap_or_default()).unwrap_or_default();
        run
    }
}

/// What a command did. It displays as everything that a failed assertion should show.
pub struct Run {
    /// The exit status, or `None` if a signal ended the process.
    pub status: Option<i32>,
    /// Standard output.
    pub stdout: Vec<u8>,
    /// Standard error.
    pub stderr: Vec<u8>,
    stats: serde_json::Value,
}

impl From<Output> for Run {
    fn from(Output { status, stdout, stderr }: Output) -> Self {
        Self { status: status.code(), stdout, stderr, stats: serde_json::Value::Null }
    }
}

impl Run {
    /// Standard output as text, without a serial line's carriage returns.
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.stdout).replace('\r', "")
    }

    /// A figure of `--stats`, such as "aborts.contention".
    #[track_caller]
    pub fn stat(&self, name: &str) -> f64 {
        let figure = name.split('.').fold(&self.stats, |value, key| &value[key]).as_f64();
        figure.unwrap_or_else(|| panic!("no {name} in the statistics\n{self}"))
    }

    /// Asserts the exit status.
    #[track_caller]
    pub fn exits(self, status: i32) -> Self {
        assert_eq!(self.status, Some(status), "{self}");
        self
    }

    /// Asserts that standard output contains `text`.
    #[track_caller]
    pub fn prints(self, text: &str) -> Self {
        assert!(self.text().contains(text), "no {text:?} on standard output\n{self}");
        self
    }

    /// Asserts that standard error contains `text`.
    #[track_caller]
    pub fn complains(self, text: &str) -> Self {
        let found = String::from_utf8_lossy(&self.stderr).contains(text);
        assert!(found, "no {text:?} on standard error\n{self}");
        self
    }
}

impl fmt::Display for Run {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        writeln!(f, "status: {:?}\nstatistics: {}", self.status, self.stats)?;
        for (name, bytes) in [("stdout", &self.stdout), ("stderr", &self.stderr)] {
            let end = &bytes[bytes.len().saturating_sub(50_000)..];
            writeln!(f, "--- {name}\n{}", String::from_utf8_lossy(end))?;
        }
        Ok(())
    }
}
