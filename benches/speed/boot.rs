//! Start-up beside QEMU's TCG booting the same kernel: a cold boot to init on the interpreter, with
//! the same initramfs and command line, and a whole warm `asfvm run`.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;

use crate::places::{Lab, MEMORY, median};
use crate::qemu::{self, NO_MITIGATIONS};
use crate::support::{Linux, TIMEOUT_SECONDS, gcc, scratch, succeed};

const ROUNDS: usize = 3;
const WARM_ROUNDS: usize = 25;
/// What `tests/guests/announce.c` prints before the kernel's command line.
const ANNOUNCEMENT: &str = "init is running: ";

/// Seconds from starting the process to init's first line, and the command line that init saw.
fn time_to_init(command: &mut Command) -> (f64, String) {
    let start = Instant::now();
    let mut child = command.stdin(Stdio::null()).stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines().map_while(Result::ok);
    let seen = lines.find_map(|line| Some(line.split_once(ANNOUNCEMENT)?.1.trim().to_owned()));
    let seconds = start.elapsed().as_secs_f64();
    lines.for_each(drop);
    assert!(child.wait().unwrap().success(), "{command:?} failed");
    (seconds, seen.expect("init did not start"))
}

/// Seconds from the start of `asfvm run -- /bin/true` to its end.
fn time_to_run(lab: &Lab, linux: &Linux, engine: &str) -> f64 {
    let start = Instant::now();
    succeed(lab.asfvm_run(linux, engine, 2).args(["--", "/bin/true"]));
    start.elapsed().as_secs_f64()
}

/// The medians of warm runs by two binaries or on two engines, in turn.
pub fn compare_warm(sides: [(&Lab, &str); 2]) -> [f64; 2] {
    let round = |_| sides.map(|(lab, engine)| time_to_run(lab, &lab.linux, engine));
    // The first round fills the boot cache.
    let rounds: Vec<_> = (0..=WARM_ROUNDS).map(round).collect();
    [0, 1].map(|side| median(rounds[1..].iter().map(|round| round[side]).collect()))
}

/// The seconds that a cold start, TCG and a warm start take.
pub fn measure(lab: &Lab, linux: &Linux) -> [f64; 3] {
    let (root, folder) = (scratch(), scratch());
    succeed(gcc(&root.path().join("init")).args(["-static", "-s", "tests/guests/announce.c"]));
    let initrd = folder.path().join("initrd");
    fs::write(&initrd, qemu::pack(root.path())).unwrap();

    let (mut ours, mut theirs, mut warm) = (Vec::new(), Vec::new(), Vec::new());
    time_to_run(lab, linux, "auto");
    for _ in 0..ROUNDS {
        let (seconds, command_line) = time_to_init(
            Command::new(&lab.asfvm)
                .args(["boot", "--engine", "interp", "--cpus", "2", "--memory", MEMORY])
                .args([
                    "--timeout",
                    TIMEOUT_SECONDS,
                    "--append",
                    &format!("quiet {NO_MITIGATIONS}"),
                ])
                .args([Path::new("--kernel"), &linux.image, Path::new("--initrd"), &initrd]),
        );
        ours.push(seconds);
        let (seconds, same_line) = time_to_init(&mut qemu::command(linux, &initrd, &command_line));
        theirs.push(seconds);
        assert_eq!(command_line, same_line);
        warm.push(time_to_run(lab, linux, "auto"));
    }
    [ours, theirs, warm].map(median)
}
