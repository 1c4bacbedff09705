//! A run loses and mixes up none of the user's data, whatever the host does meanwhile.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::files::{on_host, read};
use crate::support::{BUSYBOX, Run, TIMEOUT_SECONDS, gcc, scratch, succeed};
use crate::{interpreted_process, process_on};

/// Outlasts the second for which the guest trusts what it knows of a file.
const CATCH_UP: &str = "sleep 1.1";

/// A guest's shell that takes turns with the test.
struct Shell {
    asfvm: Child,
    output: BufReader<ChildStdout>,
}

impl Shell {
    fn new(kernel: &str, folder: &Path, options: &[&str]) -> Self {
        let mut command = process_on(kernel, "run");
        command
            .args(["--timeout", TIMEOUT_SECONDS])
            .args(options)
            .args([BUSYBOX, "sh"])
            .current_dir(folder);
        let mut asfvm = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        Self { output: BufReader::new(asfvm.stdout.take().unwrap()), asfvm }
    }

    fn start(&mut self, script: &str) {
        writeln!(self.asfvm.stdin.as_ref().unwrap(), "{{ {script}\n}} 2>&1; printf '\\0'").unwrap();
    }

    /// Waits for the script that was started, and returns its output and its errors.
    fn finish(&mut self) -> String {
        let mut output = Vec::new();
        self.output.read_until(0, &mut output).unwrap();
        assert_eq!(output.pop(), Some(0), "the guest has ended");
        String::from_utf8(output).unwrap()
    }

    fn run(&mut self, script: &str) -> String {
        self.start(script);
        self.finish()
    }
}

impl Drop for Shell {
    fn drop(&mut self) {
        _ = self.asfvm.kill();
        _ = self.asfvm.wait();
    }
}

#[test]
fn two_runs_and_the_host_append_to_one_file() {
    let folder = scratch();
    let log = folder.path().join("log");
    let mut guests =
        ["default", "6.12"].map(|kernel| Shell::new(kernel, folder.path(), &["--rw", "."]));
    // Each guest still believes that there is no such file, or knows an earlier size.
    for guest in &mut guests {
        assert_eq!(guest.run("test -e log"), "");
    }
    for script in ["echo 1 >>log", "exec 3>>log", "echo 2 >&3", "exec 4<log; echo 3 >>log"] {
        for guest in &mut guests {
            assert_eq!(guest.run(script), "");
        }
        on_host(folder.path(), "echo host >>log");
    }
    let expected = "1\n1\nhost\nhost\n2\n2\nhost\n3\n3\nhost\n";
    assert_eq!(read(&log), expected);
    for guest in &mut guests {
        assert_eq!(guest.run(&format!("{CATCH_UP}; dd status=none <&4; exec 4<&-")), expected);
    }

    // All at once, with lines of which many straddle a page.
    let mut host = File::options().append(true).open(&log).unwrap();
    host.set_len(0).unwrap();
    let padding = "x".repeat(900);
    for (number, guest) in guests.iter_mut().enumerate() {
        guest.start(&format!("for i in $(seq 300); do echo {number} $i {padding} >>log; done"));
    }
    for line in 1..=300 {
        host.write_all(format!("2 {line} {padding}\n").as_bytes()).unwrap();
        thread::sleep(Duration::from_millis(2));
    }
    assert_eq!(guests.each_mut().map(Shell::finish), ["", ""]);
    let text = read(&log);
    for writer in ["0", "1", "2"] {
        let lines = text.lines().filter(|line| line.starts_with(writer));
        assert!(lines.eq((1..=300).map(|line| format!("{writer} {line} {padding}"))), "{writer}");
    }
}

fn the_host_replaces_files(kernel: &str) {
    let folder = scratch();
    for place in ["overlay", "rw"] {
        fs::create_dir(folder.path().join(place)).unwrap();
    }
    let mut guest = Shell::new(kernel, folder.path(), &["--rw", "rw"]);
    for place in ["overlay", "rw"] {
        let host = |script: &str| on_host(&folder.path().join(place), script);
        host(
            "head -c 1000000 /dev/zero | tr '\\0' o | tee replaced >removed
             echo old >closed; echo old >rewritten; echo one >one; echo two >two; ln -s one link
             mkdir folder; echo old >folder/file; cp /bin/dash program",
        );
        let before = format!(
            "cd {}/{place}; exec 3<replaced 4<removed; dd bs=9 count=1 status=none <&3
             cat closed rewritten link folder/file; mkfifo /dev/{place}
             ./program -c 'read go; printf \"%.1f\\n\" $((6 * 7))' </dev/{place} &
             exec 5>/dev/{place}; until test $(readlink /proc/$!/exe) = $PWD/program; do :; done",
            folder.path().canonicalize().unwrap().display()
        );
        assert_eq!(guest.run(&before), "oooooooooold\nold\none\nold\n", "{place}");

        host(
            "echo new >next; mv next replaced; rm removed; echo longer >next; mv next closed
             echo new >rewritten; ln -sf two link; rm -r folder; mkdir folder; echo new >folder/file
             cp /bin/echo next; mv next program",
        );
        // Whatever the guest has cached of the old files must come from the host again.
        let held = format!(
            "{CATCH_UP}; stat replaced program >/dev/null; echo 1 >/proc/sys/vm/drop_caches
             tr -cd o <&3 | wc -c; tr -cd o <&4 | wc -c; echo >&5; wait; exec 3<&- 4<&- 5>&-"
        );
        assert_eq!(guest.run(&held), "999991\n1000000\n42.0\n", "{place}");
        let after =
            format!("{CATCH_UP}; cat replaced closed rewritten link folder/file; ./program echo");
        assert_eq!(guest.run(&after), "new\nlonger\nnew\ntwo\nnew\necho\n", "{place}");

        // A file that is opened anew is whole at once.
        host("echo longer still >next; mv next closed");
        assert_eq!(guest.run("cat closed"), "longer still\n", "{place}");
    }

    // A writer stays with its file, and a working directory with its folder.
    let host = |script: &str| on_host(&folder.path().join("rw"), script);
    assert_eq!(guest.run("exec 3>>one; cd folder"), "");
    host("mv one rotated; echo fresh >one; mv folder moved; mkdir folder");
    let script = format!("echo more >&3; echo here >made; {CATCH_UP}; echo there >../folder/made");
    assert_eq!(guest.run(&script), "");
    assert_eq!(host("cat rotated one moved/made folder/made"), "one\nmore\nfresh\nhere\nthere\n");
}

#[test]
fn the_host_replaces_files_under_the_default_kernel() {
    the_host_replaces_files("default");
}

#[test]
fn the_host_replaces_files_under_linux_6_12() {
    the_host_replaces_files("6.12");
}

/// A folder with `tests/guests/store.c` and the file that it maps.
struct Mapping(TempDir);

impl Mapping {
    fn new() -> Self {
        let folder = scratch();
        succeed(gcc(&folder.path().join("store")).arg("tests/guests/store.c"));
        Self(folder)
    }

    /// Runs `script` in a guest that does not write its pages back every so often.
    fn command(&self, mut asfvm: Command, script: &str) -> Command {
        fs::write(self.0.path().join("state"), "todo").unwrap();
        let script = format!("echo 99999 >/proc/sys/vm/dirty_writeback_centisecs; {script}");
        asfvm.args(["--rw", ".", BUSYBOX, "sh", "-c", &script]).current_dir(&self.0);
        asfvm.stdin(Stdio::null()).stdout(Stdio::piped());
        asfvm
    }

    fn state(&self) -> String {
        read(self.0.path().join("state"))
    }
}

fn spawn_until_stored(command: &mut Command) -> Child {
    let mut asfvm = command.spawn().unwrap();
    let mut lines = BufReader::new(asfvm.stdout.as_mut().unwrap()).lines();
    assert_eq!(lines.next().unwrap().unwrap(), "stored");
    asfvm
}

#[test]
fn stores_to_a_mapping_survive_a_timeout() {
    let mapping = Mapping::new();
    for options in [&[][..], &["--seed", "1"]] {
        // This boots the guest for the runs that follow.
        succeed(interpreted_process("run").args(options).arg("true").stdin(Stdio::null()));
        // How long the program takes to get as far as its store depends on the host.
        let run = (0..9).find_map(|doublings| {
            let mut asfvm = process_on("default", "run");
            asfvm.args(options).args(["--timeout", &(2 << doublings).to_string()]);
            let run = Run::from(mapping.command(asfvm, "./store").output().unwrap()).exits(124);
            (run.text() == "stored\n").then_some(run)
        });
        assert_eq!(mapping.state(), "done", "{}", run.unwrap());
    }
}

#[test]
fn stores_to_a_mapping_survive_signals_and_a_closed_pipe() {
    let mapping = Mapping::new();
    // The signal never reaches the process that has the mapping.
    let script = "setsid ./store & wait";
    for signal in [Signal::TERM, Signal::HUP, Signal::VTALARM] {
        let mut asfvm =
            spawn_until_stored(&mut mapping.command(interpreted_process("run"), script));
        kill_process(Pid::from_child(&asfvm), signal).unwrap();
        assert_eq!(asfvm.wait().unwrap().signal(), Some(signal.as_raw()));
        assert_eq!(mapping.state(), "done", "{signal:?}");
    }
    let script = "mkfifo /dev/p; ./store >/dev/p & head -n 1 /dev/p; exec yes";
    let mut asfvm = spawn_until_stored(&mut mapping.command(interpreted_process("run"), script));
    drop(asfvm.stdout.take());
    assert_eq!(asfvm.wait().unwrap().code(), Some(128 + libc::SIGPIPE));
    assert_eq!(mapping.state(), "done");
}

#[test]
fn stores_to_a_mapping_reach_the_host_while_the_program_runs() {
    let mapping = Mapping::new();
    fs::write(mapping.0.path().join("state"), "todo").unwrap();
    let mut command = interpreted_process("run");
    command.args(["--rw", ".", "./store"]).current_dir(&mapping.0).stdout(Stdio::piped());
    let mut asfvm = spawn_until_stored(command.stdin(Stdio::null()));
    let hung = Instant::now() + Duration::from_secs(TIMEOUT_SECONDS.parse::<u64>().unwrap() / 2);
    while mapping.state() != "done" && Instant::now() < hung {
        thread::sleep(Duration::from_millis(50));
    }
    asfvm.kill().unwrap();
    asfvm.wait().unwrap();
    assert_eq!(mapping.state(), "done");
}
