//! Runs the conformance guests on each engine, and holds them to `docs/internals/conformance.md`.

mod guests;
mod page;
mod runner;
#[path = "../support/mod.rs"]
pub mod support;

use std::collections::BTreeSet;
use std::fs;

use guests::{Guest, guests};
use runner::{Native, Outcome};
use support::{Asfvm, Host};

/// The harness ends by writing 42 to the debug-exit port, which QEMU's convention makes this.
const FINISHED: i32 = 2 * 42 + 1;
/// What `engines` traps at least in each mode: 23 forms of LOCK MOVx and four new instructions.
const TRAPS_PER_MODE: u64 = 27;
/// The forms with REX.W.
const WIDE_FORMS: u64 = 7;
/// The statistics that show that changes of engine were forced.
const CHANGE_FIGURES: [&str; 3] = ["native_entries", "forced_exits", "asf_traps"];

/// What is wrong with a guest's run, if anything.
fn fault(guest: &Guest, outcome: &Outcome) -> Option<String> {
    if outcome.status != FINISHED {
        return Some(format!("exit status {}", outcome.status));
    }
    let passed: BTreeSet<&str> =
        outcome.output.lines().filter_map(|line| line.strip_prefix("PASS ")).collect();
    let claims = page::claims(guest.topic);
    if !passed.iter().eq(&claims) || outcome.output.lines().count() != claims.len() {
        let missing: Vec<_> = claims.iter().filter(|name| !passed.contains(&name[..])).collect();
        let unknown: Vec<_> = passed.iter().filter(|&&name| !claims.contains(name)).collect();
        return Some(format!("not passed: {missing:?}; not in the page: {unknown:?}"));
    }
    None
}

/// What is wrong with how the engines shared a run, when the policy moved its vCPUs.
fn fault_of_policy(guest: &Guest, native: Native, outcome: &Outcome) -> Option<String> {
    // How many modes of each width ran on KVM.
    let (wide, narrow) = match (native, guest.bits) {
        (Native::Everything, 64) => (2, 2),
        (Native::Everything, _) => (0, 2),
        (Native::User64, 64) => (1, 0),
        _ => (0, 0),
    };
    let least_traps = match guest.topic {
        "engines" => (wide + narrow) * TRAPS_PER_MODE + wide * WIDE_FORMS,
        // A CPU without ASF has nothing to trap.
        "absent" => 0,
        _ => u64::from(native == Native::Everything),
    };
    let engine = &outcome.stats["engine"];
    let ran_natively = engine["native_seconds"].as_f64().unwrap() > 0.0;
    if ran_natively != (wide + narrow > 0) || engine["asf_traps"].as_u64().unwrap() < least_traps {
        return Some(format!("expected {least_traps} traps with {native:?} native, not {engine}"));
    }
    None
}

fn conforms(host: Host, native: Native, changes: &str) -> Vec<Outcome> {
    all_conform(host, native, &Vec::from_iter(guests().iter().map(|guest| (guest, changes))))
}

fn all_conform(host: Host, native: Native, guests: &[(&Guest, &str)]) -> Vec<Outcome> {
    let said = |outcomes: &Vec<Outcome>| outcomes.iter().map(|each| &each.output[..]).collect();
    let outcomes = support::despite_qemu(host, || runner::run(host, native, guests), said);
    assert_eq!(outcomes.len(), guests.len());
    let mut report = String::new();
    for ((guest, changes), outcome) in guests.iter().zip(&outcomes) {
        let of_policy = || changes.is_empty().then(|| fault_of_policy(guest, native, outcome))?;
        if let Some(fault) = fault(guest, outcome).or_else(of_policy) {
            report += &format!("\n{}\n{fault}\n", outcome.command);
            let details = outcome.output.lines().filter(|line| !line.starts_with("PASS "));
            report.extend(details.flat_map(|line| [line, "\n"]));
        }
    }
    assert!(report.is_empty(), "{report}");
    outcomes
}

/// How long a stay must be for a recall to find the vCPU under way depends on the host and its
/// load. So the suite runs with each of `settings` in turn, until enough has happened.
fn conforms_under_forced_changes(host: Host, native: Native, settings: &[&str]) {
    let mut totals = CHANGE_FIGURES.map(|figure| (figure, 0));
    let enough = settings.iter().cycle().take(40).any(|changes| {
        for outcome in conforms(host, native, changes) {
            for (figure, total) in &mut totals {
                *total += outcome.stats["engine"][*figure].as_u64().unwrap();
            }
        }
        println!("{changes}: {totals:?}");
        totals.iter().all(|&(_, total)| total > 100)
    });
    assert!(enough, "only {totals:?}");
}

fn native_here() -> Native {
    let cpuinfo = fs::read_to_string("/proc/cpuinfo").unwrap();
    let hardware = cpuinfo.split_whitespace().any(|flag| flag == "vmx" || flag == "svm");
    if hardware { Native::Everything } else { Native::User64 }
}

#[test]
fn interpreter_conforms() {
    conforms(Host::Interp, Native::Nothing, "");
}

#[test]
fn compiled_code_conforms() {
    conforms(Host::Interp, Native::Compiled, "");
}

#[test]
fn kvm_amd_conforms() {
    conforms(Host::Rig, Native::Everything, "");
}

#[test]
fn kvm_amd_conforms_under_forced_changes() {
    conforms_under_forced_changes(Host::Rig, Native::Everything, &["3000,5000"]);
}

/// The policy interprets millions of instructions after a region, which takes seconds in Bochs.
/// So it moves the vCPUs only in the topic that is about KVM's own ways.
#[test]
fn kvm_intel_conforms() {
    let forced = guests().iter().map(|guest| (guest, "3000,3000"));
    let calm = guests().iter().filter(|guest| guest.topic == "exits").map(|guest| (guest, ""));
    let runs = Vec::from_iter(forced.chain(calm));
    let outcomes = all_conform(Host::IntelRig, Native::Everything, &runs);
    for figure in CHANGE_FIGURES {
        let count = |outcome: &Outcome| outcome.stats["engine"][figure].as_u64().unwrap();
        let total: u64 = outcomes.iter().map(count).sum();
        assert!(total > 100, "only {total} {figure}");
    }
}

#[test]
#[ignore = "needs /dev/kvm"]
fn this_machines_kvm_conforms() {
    conforms(Host::Kvm, native_here(), "");
}

#[test]
#[ignore = "needs /dev/kvm"]
fn this_machines_kvm_conforms_under_forced_changes() {
    conforms_under_forced_changes(Host::Kvm, native_here(), &["300,200", "300,600", "300,2000"]);
}

/// The runs compare the claims of each topic. This compares the topics.
#[test]
fn page_sources_and_runs_have_the_same_topics() {
    let sources = fs::read_dir(guests::suite().join("topics")).unwrap();
    let sources: BTreeSet<String> = sources
        .map(|entry| entry.unwrap().path().file_stem().unwrap().to_str().unwrap().into())
        .collect();
    assert_eq!(page::topics(), sources);
    assert_eq!(guests().iter().map(|guest| guest.topic.into()).collect::<BTreeSet<_>>(), sources);
}

#[test]
fn runtimes_example_runs() {
    for (bits, boot) in [(64, "multiboot"), (32, "pvh")] {
        let out = support::scratch();
        guests::make(
            &guests::suite().join("../../firmware/bare"),
            bits,
            boot,
            &["example"],
            out.path(),
        );
        Asfvm::new(Host::Interp, "boot", &out.path().join("example.elf"))
            .args(["--cpus", "4"])
            .run()
            .exits(0)
            .prints("page fault on 40000000 at ")
            .prints("status 13\n4 CPUs moved 4000 and left 996000\n");
    }
}
