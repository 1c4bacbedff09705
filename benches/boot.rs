//! Start-up beside QEMU's TCG booting the same kernel: a cold boot to init on the interpreter, with
//! the same initramfs and command line, and a whole warm `asfvm run`. Run it with
//! `cargo bench --bench boot`, after `scripts/install-tools`.

#[path = "../tests/support/mod.rs"]
pub mod support;

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, ExitCode, Stdio};
use std::time::Instant;

use support::{ASFVM, BUSYBOX, Linux, TIMEOUT_SECONDS, gcc, scratch, succeed};

const ROUNDS: usize = 5;
const MAX_COLD_RATIO: f64 = 5.0;
const MAX_WARM_RATIO: f64 = 0.15;
const CPUS: &str = "2";
const MEMORY: &str = "512M";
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

fn median(mut times: Vec<f64>) -> f64 {
    times.sort_by(f64::total_cmp);
    times[times.len() / 2]
}

/// Seconds from the start of `asfvm run -- /bin/true` to its end.
fn time_to_run(linux: &Linux, cache: &Path) -> f64 {
    let mut command = Command::new(ASFVM);
    command.args(["run", "--cpus", CPUS, "--memory", MEMORY, "--timeout", TIMEOUT_SECONDS]);
    command
        .arg("--kernel")
        .arg(&linux.image)
        .args(["--", "/bin/true"])
        .env("XDG_CACHE_HOME", cache);
    let start = Instant::now();
    succeed(&mut command);
    start.elapsed().as_secs_f64()
}

/// Prints a row of the table, and returns whether it meets the targets.
fn compare(linux: &Linux, initrd: &Path, cache: &Path) -> bool {
    let (mut ours, mut theirs, mut warm) = (Vec::new(), Vec::new(), Vec::new());
    time_to_run(linux, cache);
    for _ in 0..ROUNDS {
        let (seconds, command_line) = time_to_init(
            Command::new(ASFVM)
                .args(["boot", "--engine", "interp", "--cpus", CPUS, "--memory", MEMORY])
                .args(["--timeout", TIMEOUT_SECONDS, "--append", "quiet"])
                .args([Path::new("--kernel"), &linux.image, Path::new("--initrd"), initrd]),
        );
        ours.push(seconds);
        let (seconds, same_line) = time_to_init(
            Command::new("timeout")
                .args([TIMEOUT_SECONDS, "qemu-system-x86_64", "-accel", "tcg", "-cpu", "max"])
                .args(["-smp", CPUS, "-m", MEMORY, "-nodefaults", "-display", "none"])
                .args(["-no-reboot", "-serial", "stdio", "-append", &command_line])
                .args([Path::new("-kernel"), &linux.image, Path::new("-initrd"), initrd]),
        );
        theirs.push(seconds);
        assert_eq!(command_line, same_line);
        warm.push(time_to_run(linux, cache));
    }
    let [cold, tcg, warm] = [ours, theirs, warm].map(median);
    let (cold_ratio, warm_ratio) = (cold / tcg, warm / tcg);
    println!(
        "{:<30}{tcg:>7.2} s{cold:>7.2} s{cold_ratio:>7.2}{warm:>8.3} s{warm_ratio:>7.3}",
        linux.release
    );
    cold_ratio <= MAX_COLD_RATIO && warm_ratio <= MAX_WARM_RATIO
}

fn main() -> ExitCode {
    let folder = scratch();
    succeed(gcc(&folder.path().join("init")).args(["-static", "-s", "tests/guests/announce.c"]));
    let pack = ["sh", "-c", "echo init | cpio -o -H newc"];
    let initrd = folder.path().join("initrd");
    fs::write(&initrd, succeed(Command::new(BUSYBOX).args(pack).current_dir(&folder))).unwrap();

    let version = succeed(Command::new("qemu-system-x86_64").arg("--version"));
    println!("{}", String::from_utf8_lossy(&version).lines().next().unwrap_or_default());
    println!("{CPUS} vCPUs, {MEMORY}, median of {ROUNDS} interleaved runs");
    println!("{:<30}{:>9}{:>9}{:>7}{:>10}{:>7}", "kernel", "TCG", "cold", "ratio", "warm", "ratio");
    let met = ["default", "6.12"].map(|name| compare(&Linux::get(name), &initrd, folder.path()));
    if met.contains(&false) {
        eprintln!("the ratios must be at most {MAX_COLD_RATIO} and {MAX_WARM_RATIO}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}
