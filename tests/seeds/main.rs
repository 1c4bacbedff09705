//! `--seed` and `--seeds`, from outside.

#[path = "../support/mod.rs"]
pub mod support;

mod boot;
mod ranges;
mod run;

use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::OnceLock;
use std::thread;
use std::time::Duration;

use support::{ASFVM, CACHE, Linux, ROOT, Run, TIMEOUT_SECONDS, scratch, succeed};
use tempfile::NamedTempFile;

/// A command with a timeout, whose standard input is empty.
fn asfvm(subcommand: &str, kernel: &Path, arguments: &[&str]) -> Command {
    let mut command = Command::new(ASFVM);
    command.args([subcommand, "--kernel"]).arg(kernel);
    if !arguments.contains(&"--timeout") {
        command.args(["--timeout", TIMEOUT_SECONDS]);
    }
    command.args(arguments).env("XDG_CACHE_HOME", CACHE).stdin(Stdio::null());
    command
}

fn on_linux(subcommand: &str, arguments: &[&str]) -> Command {
    asfvm(subcommand, &Linux::get("default").image, arguments)
}

/// Boots `guest.c`, which does the `task`.
fn on_bare_metal(task: &str, arguments: &[&str]) -> Command {
    static IMAGE: OnceLock<PathBuf> = OnceLock::new();
    let image = IMAGE.get_or_init(|| {
        let (out, image) = (scratch(), Path::new(env!("CARGO_TARGET_TMPDIR")).join("seeds.elf"));
        let mut make = Command::new("make");
        make.current_dir(Path::new(ROOT).join("tests/seeds"));
        make.args(["-f", "../../firmware/bare/Makefile", "KERNELS=guest"]);
        succeed(make.arg(format!("OUT={}", out.path().display())));
        fs::copy(out.path().join("guest.elf"), &image).unwrap();
        image
    });
    asfvm("boot", image, &[&["--append", task], arguments].concat())
}

fn output(command: &mut Command) -> Run {
    command.output().unwrap().into()
}

fn spawn(command: &mut Command) -> Child {
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
}

/// Reads on until `text` has appeared.
fn expect(child: &mut Child, text: &str) -> String {
    let (mut seen, mut byte) = (String::new(), [0]);
    while !seen.ends_with(text) {
        let read = child.stdout.as_mut().unwrap().read_exact(&mut byte);
        assert!(read.is_ok(), "no {text:?} in {seen:?}");
        seen.push(byte[0].into());
    }
    seen
}

/// How the host treats a run's streams.
#[derive(Clone, Copy)]
enum Streams<'a> {
    /// Input and output are files.
    Files(&'a [u8]),
    /// Input comes late and in odd chunks, and output is read slowly.
    Pipes(&'a [u8]),
}

/// All that a successful run gives.
#[derive(Debug, PartialEq)]
struct Record {
    output: String,
    stats: String,
}

/// `command` makes the command from the option that it must include.
fn record(streams: Streams, command: impl FnOnce(&str) -> Command) -> Record {
    let [stats, stdin, stdout] = [(); 3].map(|()| NamedTempFile::new().unwrap());
    let mut command = command(&format!("--stats={}", stats.path().display()));
    let pause = || thread::sleep(Duration::from_millis(20));
    let run = match streams {
        Streams::Files(input) => {
            fs::write(&stdin, input).unwrap();
            output(command.stdin(File::open(&stdin).unwrap()).stdout(stdout.reopen().unwrap()))
        }
        Streams::Pipes(input) => thread::scope(|scope| {
            let mut child = spawn(&mut command);
            let (mut pipe, mut reader) =
                (child.stdin.take().unwrap(), child.stdout.take().unwrap());
            scope.spawn(move || {
                for chunk in input.chunks(input.len() / 13 + 1) {
                    pause();
                    _ = pipe.write_all(chunk);
                }
            });
            while std::io::copy(&mut (&mut reader).take(10_000), &mut &stdout).unwrap() > 0 {
                pause();
            }
            child.wait_with_output().unwrap().into()
        }),
    };
    run.exits(0);
    let [output, stats] = [stdout, stats].map(|file| fs::read_to_string(file).unwrap());
    assert!(stats.contains("interpreted_instructions"), "{stats}");
    Record { output: output.replace('\r', ""), stats }
}
