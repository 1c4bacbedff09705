//! The SDK and the examples, built as a user would build them and run in Linux guests.

#[path = "../support/mod.rs"]
pub mod support;

mod assembler;
mod command;
mod examples;
mod header;
mod rust;
mod transactions;

use std::path::{Path, PathBuf};
use std::process::Command;

use support::{ASFVM, Asfvm, BUSYBOX, Host, Linux, ROOT, Run, succeed};

/// Aborts each region at its first boundary, its retry at the second, and so on.
const EVERY_BOUNDARY: [&str; 2] = ["--inject", "contention,offset=rising"];
/// Small enough that the guests' tests overflow it quickly.
const SMALL: &str = "llb-16";
const WARNINGS: [&str; 3] = ["-Wall", "-Wextra", "-Werror"];

/// Writes the SDK to `sdk` in `folder`.
fn hand_out(folder: &Path) -> PathBuf {
    let sdk = folder.join("sdk");
    succeed(Command::new(ASFVM).arg("sdk").arg(&sdk));
    sdk
}

fn guest_source(name: &str) -> PathBuf {
    Path::new(ROOT).join("tests/sdk/guests").join(name)
}

/// A compiler that works in `folder`, where `hand_out` has been.
fn compiler(name: &str, folder: &Path) -> Command {
    let mut command = Command::new(name);
    command.current_dir(folder).args(WARNINGS).args(["-Isdk/include", "-D_GNU_SOURCE"]);
    command
}

/// Runs shell commands in `folder` on four vCPUs. All must succeed.
fn run_in(folder: &Path, model: &str, options: &[&str], commands: &[String]) -> Run {
    let script: String = commands.iter().map(|line| format!("echo '$ {line}'; {line}\n")).collect();
    Asfvm::new(Host::Interp, "run", &Linux::get("default").image)
        .args(["--cpus", "4", "--asf-model", model])
        .args(options)
        .args([BUSYBOX, "sh", "-ec", &script])
        .run_with(|command| _ = command.current_dir(folder))
        .exits(0)
}

fn passes(run: &Run) -> usize {
    run.text().lines().filter(|line| line.starts_with("PASS ")).count()
}
