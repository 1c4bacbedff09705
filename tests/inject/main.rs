//! `--inject` from outside.

#[path = "../support/mod.rs"]
pub mod support;

mod actions;
mod choice;
mod linux;
mod sweeps;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use support::{Asfvm, Host, ROOT, Run, scratch, succeed};

/// Where the guests are kept.
fn built(name: &str) -> PathBuf {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("inject");
    fs::create_dir_all(&folder).unwrap();
    folder.join(name)
}

/// Builds bare-metal kernels with the Makefile that `arguments` lead to.
fn make<const N: usize>(arguments: &[&str], names: [&str; N]) -> [PathBuf; N] {
    // make cannot cope with a space in a path, which the target directory's may have.
    let out = scratch();
    let place = format!("OUT={}", out.path().display());
    succeed(Command::new("make").current_dir(ROOT).args(arguments).args(["-j2", &place]));
    names.map(|name| {
        fs::copy(out.path().join(name), built(name)).unwrap();
        built(name)
    })
}

static KERNEL: LazyLock<PathBuf> = LazyLock::new(|| {
    let arguments = ["-Ctests/inject", "-f../../firmware/bare/Makefile", "KERNELS=kernel"];
    make(&arguments, ["kernel.elf"])[0].clone()
});

fn injecting(command: Asfvm, specs: &[&str]) -> Asfvm {
    command.args(specs.iter().flat_map(|spec| ["--inject", spec]))
}

/// kernel.c, in the variation that it is `told`.
fn kernel(told: &str, specs: &[&str]) -> Asfvm {
    injecting(Asfvm::new(Host::Interp, "boot", &KERNEL).args(["--append", told]), specs)
}

/// Asserts all that a run printed, with `|` for the ends of lines, and that no spec went unused.
#[track_caller]
fn shows(command: Asfvm, expected: &str) -> Run {
    let run = command.run().exits(0);
    assert_eq!(run.text().trim_end().replace('\n', "|"), expected, "{run}");
    assert!(run.stderr.is_empty(), "{run}");
    run
}
