//! `--seeds`, and the example that it is meant for.

use std::fs;
use std::io::Write;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use crate::Streams::Files;
use crate::support::{BUSYBOX, CACHE, Run, gcc, scratch, succeed};
use crate::{expect, on_bare_metal, on_linux, output, record, spawn};

fn queue(folder: &Path, options: &[&str]) -> String {
    let program = folder.join("queue");
    succeed(gcc(&program).args(["-pthread", "-static", "examples/seeds/queue.c"]).args(options));
    program.to_str().unwrap().into()
}

/// Runs the command in a line about a failed seed.
fn repeat(line: &str) -> Run {
    let command = line.split_once(": ").unwrap().1;
    output(Command::new("sh").args(["-c", command]).env("XDG_CACHE_HOME", CACHE))
}

#[test]
fn a_range_finds_the_missing_declarator_and_its_seed_fails_every_time() {
    let folder = scratch();
    let run = output(&mut on_linux("run", &["--seeds", "1..20", &queue(folder.path(), &[])]));
    let text = run.exits(1).complains("sent 50, received").text();
    assert!((1..20).contains(&text.lines().count()), "{text}");
    let first = text.lines().next().unwrap();
    let outputs: Vec<_> = (0..20).map(|_| repeat(first).exits(1).text()).collect();
    assert!(outputs.iter().all(|output| *output == outputs[0]), "{outputs:?}");
}

#[test]
fn a_trace_does_not_change_the_run() {
    let folder = scratch();
    let program = queue(folder.path(), &["-DFIXED"]);
    let run = |options: &[&str]| {
        record(Files(b""), |stats| on_linux("run", &[options, &[stats, &program]].concat()))
    };
    let trace = format!("--trace={}", folder.path().join("trace").display());
    for seed in ["--seed=1", "--seed=2", "--seed=3"] {
        assert_eq!(run(&[seed]), run(&[seed, &trace]));
    }
}

#[test]
fn the_corrected_queue_passes() {
    let folder = scratch();
    let program = queue(folder.path(), &["-DFIXED"]);
    let run = output(&mut on_linux("run", &["--seeds", "1..20", &program]));
    assert_eq!(run.exits(0).complains("0 of 20 seeds failed").text(), "");
}

#[test]
fn the_command_keeps_its_arguments_and_its_input() {
    let folder = scratch();
    let (input, odd) = (folder.path().join("it's input"), "a 'b' \"$c\" * \\ !;");
    fs::write(&input, "3\n").unwrap();
    let script = r#"read status; printf '[%s]' "$@"; exit $status"#;
    let mut command =
        on_linux("run", &["--seeds=5..6", BUSYBOX, "sh", "-c", script, "sh", odd, ""]);
    let text = output(command.stdin(fs::File::open(input).unwrap())).exits(1).text();
    let [five, six] = text.lines().collect::<Vec<_>>()[..] else { panic!("{text}") };
    assert!(five.starts_with("seed 5 failed with status 3: "), "{text}");
    assert_eq!(repeat(six).exits(3).text(), format!("[{odd}][]"));
}

#[test]
fn every_seed_gets_a_pipes_bytes_and_the_statistics_add_up() {
    let folder = scratch();
    let stats = folder.path().join("stats");
    let instructions = |option| {
        let mut child =
            spawn(&mut on_bare_metal("e", &[option, "--stats", stats.to_str().unwrap()]));
        let mut input = child.stdin.take().unwrap();
        input.write_all(b"line\n.\n").unwrap();
        Run::from(child.wait_with_output().unwrap()).exits(0);
        let stats: serde_json::Value = serde_json::from_slice(&fs::read(&stats).unwrap()).unwrap();
        stats["engine"]["interpreted_instructions"].as_u64().unwrap()
    };
    let each = ["--seed=1", "--seed=2", "--seed=3"].map(instructions);
    assert_eq!(instructions("--seeds=1..3"), each.iter().sum::<u64>());
}

#[test]
fn the_timeout_is_for_each_seed() {
    let run = output(&mut on_bare_metal("e", &["--seeds=1..3", "--timeout", "0.2"]));
    run.exits(1).prints("seed 3 failed with status 124 (timeout): ").complains("3 of 3 seeds");
}

#[test]
fn a_signal_ends_the_range_with_a_summary() {
    let mut child = spawn(&mut on_bare_metal("r", &["--seeds", "0..18446744073709551615"]));
    expect(&mut child, "\n");
    kill_process(Pid::from_child(&child), Signal::TERM).unwrap();
    let output = child.wait_with_output().unwrap();
    assert_eq!(output.status.signal(), Some(libc::SIGTERM));
    Run::from(output).complains("seeds failed");
}

#[test]
fn a_wrong_command_is_no_failing_seed() {
    for (arguments, status, complaint) in [
        (&["--seeds=1..99", "/no/such/program"][..], 127, "/no/such/program"),
        (&["--seeds=1..9", "--rw=.", "true"], 125, "--rw cannot go with --seeds"),
        (&["--seeds=9..1", "true"], 125, "write 1..9"),
        (&["--seed=1..9", "true"], 125, "a range goes with --seeds"),
        (&["--seed=1", "--seeds=1..9", "true"], 125, "cannot be used with"),
    ] {
        let run = output(&mut on_linux("run", arguments)).exits(status).complains(complaint);
        assert_eq!(run.text(), "");
    }
    output(&mut on_bare_metal("r", &["--seeds=1..9", "--disk=image"])).exits(125).complains(":ro");
}

/// Runs `command` once for each of the `values`, which stand for `{}`.
fn under_parallel(command: &Command, values: &[&str]) -> Command {
    let mut parallel = Command::new("parallel");
    parallel.args(["--keep-order", "--quote"]).arg(command.get_program()).args(command.get_args());
    parallel.arg(":::").args(values).stdin(Stdio::null());
    parallel
}

#[test]
fn gnu_parallel_finds_the_same_seeds() {
    let whole = output(&mut on_bare_metal("r", &["--seeds", "0..29"])).exits(1);
    let part = on_bare_metal("r", &["--seeds", "{}0..{}9"]);
    let parts = output(&mut under_parallel(&part, &["0", "1", "2"]));
    assert_eq!(parts.text(), whole.text(), "{parts}");
}

#[test]
fn gnu_parallel_leaves_no_mark_on_the_environment() {
    let command = |seed| on_linux("run", &["--seed", seed, BUSYBOX, "env"]);
    let environment = |mut command: Command| {
        command.env_clear().envs([("PATH", "/usr/bin:/bin"), ("XDG_CACHE_HOME", CACHE)]);
        output(command.env("HOME", CACHE)).exits(0).prints("PATH=").text()
    };
    assert_eq!(environment(command("1")), environment(under_parallel(&command("{}"), &["1"])));
}
