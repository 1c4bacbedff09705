//! Old, short and damaged traces, and files that cannot be written.

use std::process::Stdio;
use std::thread::sleep;
use std::time::Duration;

use serde_json::json;

use super::fixture::fixture;
use super::support::TIMEOUT_SECONDS;
use super::*;

/// The bytes of the end record.
const END: usize = 9;

fn saved(bytes: &[u8]) -> (TempDir, PathBuf) {
    let folder = scratch();
    let path = folder.path().join("trace");
    fs::write(&path, bytes).unwrap();
    (folder, path)
}

#[test]
fn version_1_still_reads() {
    let report = json(&saved(&fixture()).1, &[]);
    assert_eq!(
        (&report["complete"], &report["cpus"], &report["model"]),
        (&json!(true), &json!(2), &json!("c4"))
    );
    let (totals, causes) =
        (&report["totals"], ["total", "contention", "abort", "far", "disallowed", "capacity"]);
    assert_eq!(causes.map(|cause| totals["aborts"][cause].clone()), [7, 3, 1, 1, 1, 1]);
    let figures = ["commits", "committed_instructions", "wasted_instructions"];
    assert_eq!(figures.map(|figure| totals[figure].clone()), [1, 300, 28]);
    let site = &report["sites"][0];
    assert_eq!((&site["module"], &site["address"]), (&json!("/gone"), &json!("0x1010")));
    assert_eq!(site["callers"][0]["address"], "0x1020");
    assert_eq!(
        (&site["committed"]["lines_read"]["max"], &site["committed"]["lines_written"]["max"]),
        (&json!(2), &json!(1))
    );
    assert_eq!(only(&site["abort_points"], |point| point["cause"] == "abort")["code"], 7);
    let lost = only(&report["conflicts"], |conflict| conflict["sharing"] == "false");
    assert_eq!(lost["winner"]["cpus"], json!([{ "cpu": 1, "wins": 1 }]));
    assert_eq!(lost["winner"]["variable"]["address"], "0x12004");
    let by_device = only(&report["conflicts"], |conflict| conflict["sharing"] == "true");
    assert_eq!(
        (&by_device["winner"]["location"], &by_device["victim"]["variable"]["area"]),
        (&Value::Null, &json!("stack"))
    );
}

#[test]
fn a_trace_reads_wherever_it_is_cut() {
    let (whole, mut counts) = (fixture(), Vec::new());
    for length in 0..whole.len() {
        let report = json(&saved(&whole[..length]).1, &[]);
        assert!(
            report["complete"] == false
                && report["notes"][0].as_str().unwrap().contains("cut short")
        );
        let totals = &report["totals"];
        counts.push(
            totals["commits"].as_u64().unwrap() + totals["aborts"]["total"].as_u64().unwrap(),
        );
    }
    counts.dedup();
    assert_eq!(counts, Vec::from_iter(0..=8));
}

#[test]
fn damage_is_an_error_and_never_a_crash() {
    let whole = fixture();
    let mut flipped = whole.clone();
    flipped[whole.len() - END - 2] ^= 1;
    for damaged in [flipped, [&whole[..], &whole].concat()] {
        report(&saved(&damaged).1, &[]).exits(125).complains("damaged");
    }
    report(&saved(b"ASFTRACE\x09").1, &[]).exits(125).complains("version 9");
    report(&saved(b"{}").1, &[]).exits(125).complains("not a trace");
    report(Path::new("/dev/zero"), &[]).exits(125).complains("not a trace");

    let bare = Bare::build(&[]);
    bare.boot();
    let seeds = std::env::var("ASFVM_FUZZ_SEEDS").map_or(200, |seeds| seeds.parse().unwrap());
    let (originals, mut read) = ([whole, fs::read(&bare.trace).unwrap()], 0);
    for seed in 0..seeds {
        let mut random = fastrand::Rng::with_seed(seed);
        // Without its checksum, much damage goes on into the report.
        let original = &originals[random.usize(..2)];
        let mut bytes = original[..original.len() - END].to_vec();
        for _ in 0..random.u8(1..3) {
            let at = random.usize(9..bytes.len());
            let mut number = vec![random.u8(0xFE..); [0, 0, 0, 2, 7, 9][random.usize(..6)]];
            let bits = random.u8(1..8);
            number.push(random.u8(..1 << bits));
            bytes.splice(at..=at, number);
        }
        let run = report(&saved(&bytes).1, &["--html", "page", "--perfetto", "export"]);
        assert!(matches!(run.status, Some(0 | 125)), "seed {seed}\n{run}");
        read += u64::from(run.status == Some(0));
    }
    assert!(read > seeds / 10 && read < seeds, "{read} of {seeds} were read");
}

fn boot(mut command: Command, bare: &Bare, mode: &str) -> Command {
    command.args([
        "boot",
        "--engine=interp",
        "--cpus=3",
        "--timeout",
        TIMEOUT_SECONDS,
        "--append",
        mode,
    ]);
    command.arg("--kernel").arg(&bare.kernel).arg("--trace").arg(&bare.trace).stdin(Stdio::null());
    command
}

#[test]
fn regions_reach_the_disk_while_the_guest_runs_and_outlive_sigkill() {
    let bare = Bare::build(&[]);
    fs::write(&bare.trace, "").unwrap();
    let mut guest = boot(Command::new(ASFVM), &bare, "hang").spawn().unwrap();
    while json(&bare.trace, &[])["totals"]["aborts"]["disallowed"] != 1 {
        assert_eq!(guest.try_wait().unwrap(), None);
        sleep(Duration::from_millis(50));
    }
    guest.kill().and_then(|()| guest.wait()).unwrap();
    report(&bare.trace, &[])
        .exits(0)
        .prints("106 regions")
        .prints("pairs[2].right")
        .prints("cut short");
}

#[test]
fn files_that_cannot_be_written_are_clear_errors() {
    let mut bare = Bare::build(&[]);
    // A limit on the size of files stands in for a disk that fills up.
    let mut limited = Command::new("sh");
    limited.args(["-c", r#"trap "" XFSZ; ulimit -f 300; exec "$@""#, "sh", ASFVM]);
    let run =
        |command, bare: &Bare| Run::from(boot(command, bare, "busy").output().unwrap()).exits(125);
    run(limited, &bare).complains("cannot write the trace").complains("File too large");
    report(&bare.trace, &[]).exits(0).prints("cut short").prints("main at kernel.c:");

    for option in ["--html", "--perfetto"] {
        report(&bare.trace, &[option, "/dev/full"]).exits(125).complains("No space left");
        report(&bare.trace, &[option, "./trace"]).exits(125).complains("a name of its own");
    }
    report(&bare.trace, &[]).prints("main at kernel.c:");
    for (path, complaint) in
        [("/dev/full".into(), "No space left"), (bare.kernel.clone(), "overwrite")]
    {
        bare.trace = path;
        run(Command::new(ASFVM), &bare).complains(complaint);
    }
}
