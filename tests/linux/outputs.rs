//! Output options spare programs, inputs, and the outputs of earlier runs that nothing replaces.

use std::fs;
use std::io::Read;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::{Command, Stdio};

use tempfile::TempDir;

use crate::interpreted_process;
use crate::support::{ASFVM, CACHE, Linux, Run, TIMEOUT_SECONDS, scratch, succeed};

/// `guest COMMAND ARGUMENT...` starts a guest, and `run` is short for `guest run`.
const PRELUDE: &str = r#"
    guest() { c=$1; shift; "$ASFVM" $c --engine interp --timeout $LIMIT --kernel "$KERNEL" "$@"; }
    run() { guest run "$@"; }
"#;

/// A user's working directory.
struct Folder(TempDir);

impl Folder {
    fn after(script: &str) -> Self {
        let folder = Self(scratch());
        folder.shell(script).exits(0);
        folder
    }

    fn shell(&self, script: &str) -> Run {
        let mut shell = Command::new("sh");
        shell.args(["-ec", &format!("{PRELUDE}{script}")]).current_dir(&self.0);
        shell.envs([("ASFVM", ASFVM), ("XDG_CACHE_HOME", CACHE), ("LIMIT", TIMEOUT_SECONDS)]);
        shell.env("KERNEL", Linux::get("default").image).stdin(Stdio::null());
        shell.output().unwrap().into()
    }

    fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.0.path().join(name)).unwrap()
    }

    fn listing(&self) -> String {
        let listing = succeed(Command::new("sh").args(["-c", "cksum *"]).current_dir(&self.0));
        String::from_utf8(listing).unwrap()
    }

    /// The script fails so, and no file is changed, added or removed.
    #[track_caller]
    fn survives(&self, script: &str, status: i32, complaint: &str) {
        let before = self.listing();
        self.shell(script).exits(status).complains(complaint);
        assert_eq!(self.listing(), before, "{script}");
    }
}

fn is_statistics(bytes: &[u8]) -> bool {
    serde_json::from_slice::<serde_json::Value>(bytes).is_ok_and(|json| json["version"] == 1)
}

#[test]
fn programs_are_spared() {
    let folder = Folder::after(
        r#"run --trace t true; cp /bin/true program; ln -s program link; cp "$KERNEL" kernel
        cp program object; chmod -x object kernel
        echo '#!/bin/sh' >script; echo true >plain; chmod +x plain"#,
    );
    for name in ["program", "link", "object", "kernel", "script", "plain"] {
        for script in [
            "run --stats FILE true",
            "run --trace FILE true",
            "run --seeds 1..2 --stats FILE true",
            "run --inject spurious,offset=sweep --stats FILE true",
            "guest demo --stats FILE",
            "guest boot --trace FILE",
            "$ASFVM report t --html FILE",
            "$ASFVM report t --html new --perfetto FILE",
        ] {
            let complaint = format!("would overwrite the program {name}");
            folder.survives(&script.replace("FILE", name), 125, &complaint);
        }
    }
    let folder = Folder::after("cp /bin/true LICENSE");
    folder.shell("$ASFVM sdk --force .").exits(125).complains("overwrite the program");
    assert_eq!(folder.read("LICENSE"), fs::read("/bin/true").unwrap());
}

#[test]
fn inputs_and_other_outputs_are_spared_by_any_name() {
    let folder = Folder::after(
        "seq 1000 >data; ln data hard; ln -s data soft; : >empty; chmod +x empty; run --trace t true",
    );
    for (script, complaint) in [
        ("$ASFVM boot --kernel data --stats hard", "this command reads"),
        ("guest boot --initrd soft --trace data", "this command reads"),
        ("guest boot --disk data:ro --stats ./data", "this command reads"),
        ("guest boot --disk hard --trace soft", "this command reads"),
        ("run --stats empty ./empty", "this command reads"),
        ("run --stats data cat <soft", "standard input"),
        ("run --trace data sort -n hard", "an argument of the program"),
        ("run --seeds 1..2 --stats data dd if=data", "an argument of the program"),
        ("run --stats data --trace soft true", "which --stats writes"),
        ("run --stats new --trace ./new true", "which --stats writes"),
        ("$ASFVM report t --html new --perfetto new", "which --html writes"),
        ("$ASFVM report /dev/stdin --html t <t", "a name of its own"),
    ] {
        folder.survives(script, 125, complaint);
    }
}

#[test]
fn a_command_that_never_starts_changes_nothing() {
    let folder = Folder::after(
        "run --trace t --stats s true; $ASFVM report t --html h --perfetto p
        { head -c -8 t; printf checksum; } >damaged",
    );
    for outputs in ["--trace t --stats s", "--trace new --stats newer"] {
        for (script, status, complaint) in [
            ("run OUT ./typo", 127, "No such file"),
            ("run OUT --rw typo true", 125, "typo"),
            ("run OUT --memory 1M true", 125, "--memory"),
            ("run OUT --memory 32M true", 125, "--memory"),
            ("run OUT --inject nmi,at=typo true", 125, "typo"),
            ("run OUT --seeds 1..2 true", 125, "--trace cannot go"),
            ("guest boot OUT --disk typo", 125, "typo"),
            ("$ASFVM demo OUT --kernel typo", 125, "typo"),
        ] {
            folder.survives(&script.replace("OUT", outputs), status, complaint);
        }
    }
    folder.survives("run --stats s --trace typo/t true", 125, "cannot write the trace");
    folder.survives("run --stats s --seeds 1..2 ./typo", 127, "No such file");
    folder.survives("run --stats s --inject nmi,offset=sweep ./typo", 127, "No such file");
    folder.survives("$ASFVM report t --html h --perfetto typo/p", 125, "cannot write the export");
    folder.survives("$ASFVM report damaged --html h --perfetto p", 125, "is damaged");
}

#[test]
fn an_earlier_output_is_replaced_in_place() {
    let folder = Folder::after(
        "for name in s t h p; do seq 100000 >$name; done; ln s hard; ln -s t soft; chmod 600 s
        run --stats s --trace soft true; $ASFVM report t --html h --perfetto p
        ln -s made dangling; run --stats dangling true",
    );
    assert!(is_statistics(&folder.read("hard")) && is_statistics(&folder.read("made")));
    folder.shell("stat -c %a s; readlink soft").exits(0).prints("600\nt\n");
    assert!(["t", "h", "p"].iter().all(|name| !folder.read(name).ends_with(b"100000\n")));

    // As on a file system where all is executable, and with words that name the files by chance.
    let script = "chmod +x s t h p; run --stats s --trace t true s t
        $ASFVM report t --html h --perfetto p";
    folder.shell(script).exits(0);
}

#[test]
fn a_run_that_is_killed_leaves_no_old_figures() {
    let folder = scratch();
    let stats = folder.path().join("stats");
    fs::write(&stats, "old").unwrap();
    let mut command = interpreted_process("run");
    command.arg("--stats").arg(&stats).args(["sh", "-c", "echo; exec sleep 1000"]);
    let mut guest = command.stdin(Stdio::null()).stdout(Stdio::piped()).spawn().unwrap();
    guest.stdout.take().unwrap().read_exact(&mut [0]).unwrap();
    guest.kill().and_then(|()| guest.wait()).unwrap();
    assert_eq!(fs::read(stats).unwrap(), b"");
}

#[test]
fn pipes_devices_and_standard_streams_are_outputs() {
    let folder = Folder::after(
        "run --stats /dev/null --trace /dev/null true
        run --stats /dev/stdout true | cat >piped
        mkfifo fifo; timeout $LIMIT cat fifo >t & run --trace fifo true; wait
        cat t | $ASFVM report /dev/stdin --json --perfetto piped.json >report
        echo earlier >log; run --stats /dev/stdout echo guest >>log
        run --stats /dev/stderr sh -c 'echo guest >&2' 2>errors",
    );
    assert!(is_statistics(&folder.read("piped")));
    folder.shell("cat report").prints(r#""complete": true"#);
    assert!(is_statistics(folder.read("log").strip_prefix(b"earlier\nguest\n").unwrap()));
    assert!(is_statistics(folder.read("errors").strip_prefix(b"guest\n").unwrap()));

    // A service's standard output is a socket.
    let ((mut ours, theirs), mut received) = (UnixStream::pair().unwrap(), Vec::new());
    let mut command = interpreted_process("run");
    command.args(["--stats", "/dev/stdout", "true"]).stdin(Stdio::null());
    assert!(command.stdout(OwnedFd::from(theirs)).status().unwrap().success());
    drop(command);
    ours.read_to_end(&mut received).unwrap();
    assert!(is_statistics(&received));
}
