//! One seed under `run` and `demo`.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Command};
use std::time::{Duration, SystemTime};

use rustix::process::{Pid, Signal, kill_process};

use crate::Streams::{Files, Pipes};
use crate::support::{BUSYBOX, JIT, Run, scratch};
use crate::{expect, on_linux, record, spawn};

fn shell(options: &[&str], script: &str) -> Command {
    on_linux("run", &[options, &[BUSYBOX, "sh", "-c", script]].concat())
}

#[test]
fn a_seed_repeats_cold_warm_and_without_the_cache() {
    let script = "od -An -N8 /dev/urandom; grep stack /proc/self/maps; adjtimex | grep tv_usec
                  date -u +%F; cat /proc/interrupts /proc/stat; dmesg";
    let cache = scratch();
    let run = |options: &[&str]| {
        record(Files(b""), |stats| {
            let mut command = shell(&[options, &[stats]].concat(), script);
            command.env("XDG_CACHE_HOME", cache.path());
            command
        })
    };
    let cold = run(&["--seed=7"]);
    assert_eq!(cold.output.lines().nth(3), Some("2035-01-01"));
    assert_eq!(cold, run(&["--seed=7"]));
    assert_eq!(cold, run(&["--seed=7", "--no-cache"]));
    let other = run(&["--seed=8"]);
    for (first, second) in cold.output.lines().zip(other.output.lines()).take(3) {
        assert_ne!(first, second);
    }
    assert_eq!(fs::read_dir(cache.path().join("asfvm/boots")).unwrap().count(), 1);
}

/// The statistics count every instruction, and the clocks and the random numbers follow from that.
#[test]
fn the_compiler_does_not_show() {
    let script = "seq 9000 | sort -r | gzip | md5sum & seq 9000 | awk '{ n += $1 / 7 } END { print n }'
                  wait; od -An -N8 /dev/urandom; cat /proc/interrupts /proc/stat /proc/uptime; dmesg";
    let runs =
        [(&["--no-jit"][..], ""), (&["--no-cache"], ""), (&[], "eager")].map(|(options, jit)| {
            let with_jit = |mut command: Command| {
                command.env(JIT, jit);
                command
            };
            let demo =
                |stats: &str| with_jit(on_linux("demo", &[options, &[stats, "--seed=3"]].concat()));
            let shell =
                |stats: &str| with_jit(shell(&[options, &[stats, "--seed=3"]].concat(), script));
            [record(Files(b""), demo), record(Files(b""), shell)]
        });
    assert_eq!(runs[0], runs[1]);
    assert_eq!(runs[0], runs[2]);
}

#[test]
fn the_demo_repeats() {
    let run = |streams| record(streams, |stats| on_linux("demo", &[stats, "--seed", "1"]));
    assert_eq!(run(Files(b"")), run(Pipes(b"unread")));
}

#[test]
fn the_hosts_pace_with_the_streams_does_not_show() {
    let input: String = (0..1500).map(|line| format!("{line:0200}\n")).collect();
    let script = "cat; cat /proc/uptime /proc/stat";
    let run = |streams| record(streams, |stats| shell(&[stats, "--seed=1"], script));
    let from_file = run(Files(input.as_bytes()));
    assert!(from_file.output.starts_with(&input));
    assert!(from_file == run(Pipes(input.as_bytes())));
}

#[test]
fn variables_of_the_session_are_left_out() {
    let run = |number: &str| {
        record(Files(b""), |stats| {
            let mut command = shell(&[stats, "--seed=1"], "echo $KEPT$SLURM_JOB_ID");
            command.env("KEPT", "yes").env("SLURM_JOB_ID", number).env("PWD", number);
            command
        })
    };
    let first = run("1");
    assert_eq!((&first, first.output.as_str()), (&run("12345678901234567890"), "yes\n"));
}

#[test]
fn what_differs_between_copies_of_a_folder_does_not_show() {
    let script = "mkdir d; echo >d/new; echo more >>b; mv a d; sleep 2; rm c; echo >e
                  find . | xargs stat -c '%n %i %h %s %b %x %y %z'; df -k .; date -u -r b +%Y
                  echo >/dev/shm/t; sleep 0.01; touch e; sleep 0.01; echo >/dev/shm/u
                  stat -c %y /dev/shm/t e /dev/shm/u | sort -c";
    let top = scratch();
    let folder = top.path().join("work");
    let run = |names: [&str; 3]| {
        // The old folder keeps its inodes.
        _ = fs::rename(&folder, top.path().join("old"));
        fs::create_dir(&folder).unwrap();
        for name in names {
            let file = File::create(folder.join(name)).unwrap();
            file.set_modified(SystemTime::UNIX_EPOCH + Duration::from_secs(1 << 30)).unwrap();
        }
        record(Files(b""), |stats| {
            let mut command = shell(&[stats, "--seed=1", "--rw=."], script);
            command.current_dir(&folder);
            command
        })
    };
    let first = run(["a", "b", "c"]);
    assert!(first.output.contains("./d/a") && first.output.ends_with("\n2035\n"), "{first:?}");
    assert_eq!(first, run(["c", "b", "a"]));
    assert_eq!(fs::read(folder.join("b")).unwrap(), b"more\n");
}

/// Waits for the end without closing standard input.
fn finish(mut child: Child) -> std::process::Output {
    let _input = child.stdin.take();
    child.wait_with_output().unwrap()
}

#[test]
fn input_is_awaited_only_when_it_is_read() {
    let script = "sleep 500; cut -d. -f1 /proc/uptime; read a; echo got $a; head -n1; sleep 5";
    let mut child = spawn(&mut shell(&["--seed=1"], script));
    assert!(expect(&mut child, "\n").trim().parse::<u32>().unwrap() >= 500);
    for (line, answer) in [("one\n", "got one\n"), ("two\n", "two\n")] {
        child.stdin.as_mut().unwrap().write_all(line.as_bytes()).unwrap();
        expect(&mut child, answer);
    }
    Run::from(finish(child)).exits(0);
}

#[test]
fn a_program_that_waits_for_input_costs_nothing_and_takes_signals() {
    let mut child = spawn(&mut shell(&["--seed=1"], "echo ready; sleep 1; exec cat"));
    expect(&mut child, "ready\n");
    let processor_time = || {
        let stat = fs::read_to_string(format!("/proc/{}/stat", child.id())).unwrap();
        std::thread::sleep(Duration::from_millis(300));
        stat
    };
    // A machine that spun would end this by its timeout, and fail below.
    while processor_time() != processor_time() {}
    kill_process(Pid::from_child(&child), Signal::TERM).unwrap();
    assert_eq!(finish(child).status.signal(), Some(libc::SIGTERM));

    Run::from(finish(spawn(&mut shell(&["--seed=1", "--timeout", "2"], "cat")))).exits(124);
}
