//! `--trace` and `asfvm report`, from outside.

#[path = "../support/mod.rs"]
pub mod support;

mod bare;
mod damage;
mod fixture;
mod kernel;
mod linux;
mod outputs;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;
use support::{ASFVM, Asfvm, Host, ROOT, Run, scratch, succeed};
use tempfile::TempDir;

const GUESTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/trace/guests");

/// Runs a command in `folder`. Its words may begin paths with `ROOT` or `GUESTS`.
fn tool(folder: &Path, line: &str) {
    let mut words = line.split(' ').map(|word| {
        word.replace("ROOT/", &format!("{ROOT}/")).replace("GUESTS/", &format!("{GUESTS}/"))
    });
    succeed(Command::new(words.next().unwrap()).args(words).current_dir(folder));
}

fn report(trace: &Path, options: &[&str]) -> Run {
    let mut command = Command::new(ASFVM);
    command.arg("report").arg(trace).args(options).current_dir(trace.parent().unwrap());
    command.output().unwrap().into()
}

fn json(trace: &Path, options: &[&str]) -> Value {
    serde_json::from_slice(&report(trace, &[&["--json"], options].concat()).exits(0).stdout)
        .unwrap()
}

/// Whether `location` is the line of a guest's source that has `@mark` in a comment.
fn is_at(location: &Value, file: &str, mark: &str) -> bool {
    let source = fs::read_to_string(Path::new(GUESTS).join(file)).unwrap();
    let index = source.lines().position(|line| line.contains(&format!("@{mark}"))).unwrap();
    location["line"] == index + 1
        && location["file"].as_str().is_some_and(|path| path.ends_with(file))
}

/// The only item of a JSON array that `test` picks.
#[track_caller]
fn only(list: &Value, test: impl Fn(&Value) -> bool) -> &Value {
    match list.as_array().unwrap().iter().filter(|item| test(item)).collect::<Vec<_>>()[..] {
        [item] => item,
        _ => panic!("not exactly one such item in {list:#}"),
    }
}

#[track_caller]
fn assert_agrees_with_statistics(report: &Value, run: &Run) {
    assert_eq!(report["totals"]["commits"], run.stat("regions.committed") as u64);
    for cause in ["contention", "abort", "far", "disallowed", "capacity"] {
        let expected = run.stat(&format!("aborts.{cause}")) as u64;
        assert_eq!(report["totals"]["aborts"][cause], expected, "{cause}");
    }
}

/// `guests/kernel.c`, built in a folder of its own.
struct Bare {
    folder: TempDir,
    kernel: PathBuf,
    trace: PathBuf,
}

impl Bare {
    fn build(options: &[&str]) -> Self {
        let folder = scratch();
        let mut make = Command::new("make");
        make.current_dir(GUESTS).args([
            "-f",
            &format!("{ROOT}/firmware/bare/Makefile"),
            "KERNELS=kernel",
        ]);
        succeed(make.arg(format!("OUT={}", folder.path().display())).args(options));
        Self {
            kernel: folder.path().join("kernel.elf"),
            trace: folder.path().join("trace"),
            folder,
        }
    }

    fn boot(&self) -> Run {
        let boot = Asfvm::new(Host::Interp, "boot", &self.kernel);
        boot.args(["--cpus", "3", "--asf-model", "llb-32", "--trace"])
            .arg(&self.trace)
            .run()
            .exits(0)
    }
}
