//! `asfvm run` behaves like `env`.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};

use crate::files::without_modules;
use crate::support::{Asfvm, BUSYBOX, Host, Linux, Run, gcc, scratch, succeed};
use crate::{interpreted, interpreted_process};

pub fn write_executable(path: &Path, contents: impl AsRef<[u8]>) {
    fs::write(path, contents).unwrap();
    fs::set_permissions(path, fs::Permissions::from_mode(0o755)).unwrap();
}

fn streams_are_exact(host: Host) {
    // Every byte value, in a pattern that repeats at no power of two.
    let length = if host == Host::Rig { 200_003 } else { 100_000_003u64 };
    let input: &[u8] = &Vec::from_iter((0..length).map(|n| ((n * n) % 65521) as u8));
    let run = Asfvm::new(host, "run", &Linux::get("default").image)
        .args([BUSYBOX, "sh", "-c", r"printf 'a\r\n\0' >&2; cat; printf b >/dev/stderr; exit 3"])
        .stdin(input)
        .run()
        .exits(3);
    assert!(run.stdout == input, "{} bytes of {} came back", run.stdout.len(), input.len());
    assert_eq!(run.stderr, b"a\r\n\0b");
}

#[test]
fn streams_are_exact_on_the_interpreter() {
    streams_are_exact(Host::Interp);
}

#[test]
fn streams_are_exact_in_the_rig() {
    streams_are_exact(Host::Rig);
}

#[test]
fn a_script_in_path_gets_arguments_environment_and_directory() {
    let folder = scratch();
    let directory = folder.path().canonicalize().unwrap().join(OsStr::from_bytes(b"a b\xff"));
    fs::create_dir(&directory).unwrap();
    let script = r#"#!/usr/bin/env bash
        printf '[%s]' "$0" "$@" "$PWD" "$ODD" "${#LONG}" "${HOME-no home}"
        [[ -d /proc/1 && -d /sys/kernel && -c /dev/null ]] && echo >/tmp/file && echo mounted
        while :; do :; done &
        kill -USR1 $$"#;
    write_executable(&directory.join("show"), script);

    let run = interpreted("run")
        .args(["show", "", "two words", "--cpus"])
        .run_with(|command| {
            command.current_dir(&directory).env_clear().env("PATH", ".:/usr/bin:/bin");
            command.env("ODD", "a=\n\"b").env("LONG", "x".repeat(100_000));
        })
        .exits(128 + libc::SIGUSR1);
    let directory = directory.to_string_lossy();
    let expected = format!("[./show][][two words][--cpus][{directory}][a=\n\"b][100000][no home]");
    assert_eq!(run.text(), expected + "mounted\n");
    assert_eq!(run.stderr.iter().filter(|&&byte| byte == b'\n').count(), 1, "{run}");
    run.complains("asfvm: --cpus went to the program");
}

/// The program finds one library by RUNPATH, and that one finds another by LD_LIBRARY_PATH.
fn libraries_come_along(bits: &str) {
    let folder = scratch();
    let at = |name: &str| folder.path().join(name);
    let build = |output: &str, source: &str, options: &[&str]| {
        fs::create_dir_all(at(output).parent().unwrap()).unwrap();
        fs::write(at("source.c"), source).unwrap();
        succeed(gcc(&at(output)).current_dir(&folder).args([bits, "source.c"]).args(options));
    };
    build("far/libfar.so", "int far(void) { return 40; }", &["-shared", "-fPIC"]);
    let source = "int far(void); int near(void) { return far() + 2; }";
    build("lib/libnear.so", source, &["-shared", "-fPIC", "-Lfar", "-lfar"]);
    let source = "#include <pthread.h>\n#include <stdio.h>\nint near(void);\n\
                  int main(void) { printf(\"%d\\n\", near()); pthread_exit(0); }";
    build("bin/main", source, &["-Llib", "-lnear", "-Wl,-rpath=$ORIGIN/../lib,-rpath-link=far"]);
    std::os::unix::fs::symlink("bin/main", at("link")).unwrap();

    let run = || interpreted("run").arg(at("link"));
    run().run().exits(127).complains("libnear.so needs \"libfar.so\"");
    run().run_with(|command| _ = command.env("LD_LIBRARY_PATH", at("far"))).exits(0).prints("42\n");
    let copied = without_modules(&["./link"], |command| {
        command.current_dir(&folder).env("LD_LIBRARY_PATH", at("far"));
    });
    copied.exits(0).prints("42\n");
}

#[test]
fn libraries_come_along_for_64_bit_programs() {
    libraries_come_along("-m64");
}

#[test]
fn libraries_come_along_for_32_bit_programs() {
    libraries_come_along("-m32");
}

#[test]
fn a_dialogue_keeps_its_order_and_a_closed_pipe_ends_it() {
    let (output, both_outputs) = io::pipe().unwrap();
    let script = "for i in 1 2 3; do echo out; echo err >&2; done; read word; exec yes $word";
    let mut child = interpreted_process("run")
        .args([BUSYBOX, "sh", "-c", script])
        .stdin(Stdio::piped())
        .stdout(both_outputs.try_clone().unwrap())
        .stderr(both_outputs)
        .spawn()
        .unwrap();
    // Input stays open: the end of the program alone must end asfvm.
    let mut input = child.stdin.take().unwrap();
    let mut lines = BufReader::new(output).lines().map(Result::unwrap);
    assert_eq!(lines.by_ref().take(6).collect::<Vec<_>>(), ["out", "err"].repeat(3));
    input.write_all(b"again\n").unwrap();
    assert_eq!(lines.next().unwrap(), "again");
    drop(lines);
    assert_eq!(child.wait().unwrap().code(), Some(128 + libc::SIGPIPE));
}

#[test]
fn output_that_cannot_be_written_is_an_error() {
    let mut command = interpreted_process("run");
    command.args(["echo", "lost"]).stdout(File::options().write(true).open("/dev/full").unwrap());
    Run::from(command.output().unwrap()).exits(125).complains("No space left");
}

#[test]
fn signals_reach_the_program_and_one_that_kills_it_ends_asfvm_too() {
    let folder = scratch();
    let stats = folder.path().join("stats");
    let script = "trap 'echo user' USR1; trap 'trap - TERM; echo term' TERM; echo ready
                  while :; do sleep 0.1; done";
    let mut command = interpreted_process("run");
    command.arg("--stats").arg(&stats).args([BUSYBOX, "sh", "-c", script]);
    let mut child = command.stdin(Stdio::null()).stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    for (line, signal) in [("ready", Signal::USR1), ("user", Signal::TERM), ("term", Signal::TERM)]
    {
        assert_eq!(lines.next().unwrap().unwrap(), line);
        kill_process(Pid::from_child(&child), signal).unwrap();
    }
    assert_eq!(child.wait().unwrap().signal(), Some(libc::SIGTERM));
    assert!(fs::read_to_string(stats).unwrap().contains("interpreted_instructions"));
}
