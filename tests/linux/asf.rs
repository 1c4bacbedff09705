//! ASF and the CPU's traps, from 64-bit and 32-bit Linux processes. See `tests/guests`.

use std::process::Command;

use crate::interpreted;
use crate::support::{Asfvm, BUSYBOX, FORCE_CHANGES, Host, Linux, Run, gcc, scratch, succeed};

const ASF_CLAIMS: [&str; 8] = [
    "dcas",
    "lifo",
    "fifo",
    "composition",
    "plain_loads_see_only_committed_values",
    "locked_write_aborts_a_region",
    "interrupt_ends_an_endless_region",
    "sigsegv_in_a_region_is_imprecise",
];
const TRAP_CLAIMS: [&str; 3] = [
    "undefined_opcodes_raise_sigill",
    "ptrace_single_steps",
    "watchpoints_fire_in_every_debug_register",
];

fn passes_guest_tests(host: Host, kernel: &str, rounds: u32) -> Run {
    passes_with_changes(host, kernel, rounds, "")
}

/// Runs all four programs in one boot on four vCPUs. They arrive as an archive on standard input.
fn passes_with_changes(host: Host, kernel: &str, rounds: u32, changes: &str) -> Run {
    let folder = scratch();
    // seq computes for long enough to be moved to a software KVM.
    let mut script =
        String::from("set -e; seq 20000 >/dev/null; mkdir /tmp/tests; cd /tmp/tests; tar x");
    for (program, arguments) in [("asf", rounds.to_string()), ("traps", String::new())] {
        for bits in [64, 32] {
            let name = format!("{program}{bits}");
            succeed(
                gcc(&folder.path().join(&name))
                    .args(["-static", "-s", "-fno-pie", "-pthread", "-Ifirmware/linux"])
                    .args([format!("-m{bits}"), format!("tests/guests/{program}.c")]),
            );
            script += &format!("; ./{name} {arguments}");
        }
    }
    let run = Asfvm::new(host, "run", &Linux::get(kernel).image)
        .args(["--cpus", "4", BUSYBOX, "sh", "-c", &script])
        .stdin(succeed(Command::new("tar").args(["-c", "."]).current_dir(&folder)))
        .run_with(|command| _ = command.env(FORCE_CHANGES, changes))
        .exits(0);

    let text = run.text();
    let values = |prefix| text.lines().filter_map(move |line| line.strip_prefix(prefix));
    let passed: Vec<_> = values("PASS ").collect();
    assert_eq!(passed, [ASF_CLAIMS.repeat(2), TRAP_CLAIMS.repeat(2)].concat(), "{run}");

    // Each test goes on until it has met contention, and the monitor must have counted the same.
    let seen: f64 = values("contention ").map(|count| count.parse::<f64>().unwrap()).sum();
    assert!(seen > 0.0, "{run}");
    assert_eq!(run.stat("aborts.contention"), seen, "{run}");
    let ends = ["regions.committed", "aborts.contention", "aborts.abort", "aborts.far"];
    assert!(ends.iter().all(|name| run.stat(name) > 0.0), "{run}");
    assert_eq!(ends.iter().map(|name| run.stat(name)).sum::<f64>(), run.stat("regions.started"));
    run
}

#[test]
fn on_the_interpreter() {
    let run = passes_guest_tests(Host::Interp, "default", 5000);
    assert_eq!(run.stat("engine.native_seconds"), 0.0);
}

#[test]
fn on_the_interpreter_with_linux_6_12() {
    passes_guest_tests(Host::Interp, "6.12", 1000);
}

#[test]
fn on_kvm_in_the_rig() {
    let run = passes_guest_tests(Host::Rig, "default", 100);
    assert!(run.stat("engine.asf_traps") > 0.0, "{run}");
    assert!(run.stat("engine.native_seconds") > 0.0, "{run}");
}

#[test]
#[ignore = "needs /dev/kvm"]
fn on_this_machines_kvm() {
    let run = passes_guest_tests(Host::Kvm, "default", 1000);
    assert!(run.stat("engine.native_seconds") > 0.0, "{run}");
}

fn passes_under_forced_changes(host: Host, rounds: u32, changes: &str) {
    let run = passes_with_changes(host, "default", rounds, changes);
    assert!(run.stat("engine.forced_exits") > 20.0 && run.stat("engine.asf_traps") > 20.0, "{run}");
}

#[test]
fn under_forced_changes_in_the_rig() {
    passes_under_forced_changes(Host::Rig, 100, "10000,20000");
}

#[test]
#[ignore = "needs /dev/kvm"]
fn under_forced_changes_on_this_machines_kvm() {
    passes_under_forced_changes(Host::Kvm, 1000, "2000,200");
}

#[test]
fn ordinary_code_runs_natively_in_the_rig() {
    let interpreted_on = |host| {
        let run = Asfvm::new(host, "run", &Linux::get("default").image)
            .args(["--no-cache", BUSYBOX, "sh", "-c", "seq 100000 | tail -n 1"])
            .run();
        run.exits(0).prints("100000").stat("engine.interpreted_instructions")
    };
    let (on_kvm, in_all) = (interpreted_on(Host::Rig), interpreted_on(Host::Interp));
    assert!(on_kvm < in_all / 100.0, "{on_kvm} of {in_all} instructions were interpreted");
}

#[test]
fn the_demo_checks_its_result_and_counts_aborts() {
    let elsewhere = scratch();
    let run = interpreted("demo").run_with(|command| _ = command.current_dir(&elsewhere)).exits(0);
    let (committed, contention) = (run.stat("regions.committed"), run.stat("aborts.contention"));
    assert!(committed >= 40000.0 && contention > 0.0, "{run}");
    run.prints("each of the 64 nodes is queued once, and they count 40000 moves")
        .prints(&format!(" {committed}  committed"))
        .prints(&format!(" {contention}  aborted by contention"));
}

#[test]
fn the_model_reaches_the_guest() {
    interpreted("demo").args(["--asf-model", "off"]).run().exits(1).complains("has no ASF");
}

#[test]
fn a_program_for_the_other_isa_is_told_the_flag() {
    let folder = scratch();
    let program = folder.path().join("undeclared");
    succeed(gcc(&program).arg("tests/guests/undeclared.c"));
    let run = interpreted("run").arg(&program).run().exits(128 + libc::SIGSEGV);
    run.complains("undeclared line").complains("--asf-isa 2010");
    interpreted("run").args(["--asf-isa", "2010"]).arg(&program).run().exits(42);
}
