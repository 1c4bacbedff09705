//! A run for each boundary.

use std::process::{Command, Stdio};

use super::support::{Asfvm, Host, Run};
use super::{injecting, kernel, make};

/// The offsets that a sweep names as failing.
pub fn failures(run: &Run) -> Vec<u64> {
    let offset = |line: &str| line.strip_prefix("offset ")?.split([' ', ',']).next()?.parse().ok();
    run.text().lines().filter_map(offset).collect()
}

#[test]
fn a_sweep_finds_the_handler_that_trusts_the_frame() {
    let [trusting, corrected] = make(&["-Cexamples/inject"], ["trusting.elf", "corrected.elf"]);
    // The commands that a sweep prints name its input, which must outlast the run.
    let boot = |kernel, specs| {
        let asfvm = injecting(Asfvm::new(Host::Interp, "boot", kernel), specs);
        asfvm.run_with(|command| _ = command.stdin(Stdio::null()))
    };
    boot(&trusting, &[]).exits(0).prints("total 42, pins 0");

    let found = boot(&trusting, &["exception=PF,offset=sweep"]).exits(1);
    // Three instructions run with the pin held.
    let [first, _, last] = failures(&found)[..] else { panic!("{found}") };
    assert_eq!(last, first + 2);
    let found = found.prints(&format!("offset {first}, before sum_pinned+0x7, failed"));
    let found =
        found.prints("failed with status 3\n  | panic: the buffer stays pinned").prints("3 failed");
    let text = found.text();
    let repeat = text.lines().find(|line| line.contains(&format!("PF,offset={last}"))).unwrap();
    let repeated = Run::from(Command::new("sh").args(["-c", repeat]).output().unwrap());
    repeated.exits(3).prints("total 42, pins 1");

    let passed = boot(&corrected, &["exception=PF,offset=sweep"]).exits(0);
    let count = found.stat("injections.total");
    passed.prints(&format!("boundaries: {count} passed, 0 failed"));
}

#[test]
fn a_sweep_visits_each_boundary_once() {
    for (spec, count) in [("nmi,region=2,offset=sweep", 7), ("nmi,at=first_middle,offset=sweep", 4)]
    {
        let run = kernel("", &[spec]).run().exits(0).prints(&format!("{count} passed"));
        assert_eq!([run.stat("aborts.far"), run.stat("injections.total")], [f64::from(count); 2]);
    }
}

#[test]
fn a_run_that_hangs_fails() {
    let sweep = kernel("hang", &["nmi,at=first+19,offset=sweep"]).args(["--timeout", "3"]);
    sweep
        .run()
        .exits(1)
        .prints("failed with status 124 (timeout)")
        .prints("boundaries: 0 passed, 1 failed");
}

#[test]
fn a_sweep_that_would_prove_nothing_is_an_error() {
    let sweep = "nmi,offset=sweep";
    for (told, specs, complaint) in [
        ("broken", &[sweep][..], "fails with status 3 without the injection too"),
        ("", &["nmi,region=9,offset=sweep"], "nothing to sweep: the last region was number 4"),
        ("masked", &["interrupt,offset=sweep"], "the sweep tested nothing"),
        ("", &["nmi,at=nowhere,offset=sweep"], "there is no code at nowhere"),
        ("", &[sweep, sweep], "only one --inject can have offset=sweep"),
    ] {
        kernel(told, specs).run().exits(125).complains(complaint);
    }
    let traced = kernel("", &[sweep]).args(["--trace", "/dev/null"]);
    traced.run().exits(125).complains("--trace cannot go with a sweep");
}
