//! The rows that compare asfvm with an older one.

use std::process::Command;
use std::time::Instant;
use std::{env, fs};

use crate::places::{Lab, Place, median};
use crate::support::{ROOT, scratch, succeed};
use crate::{Bench, boot};

/// The examples, each with its usual size and enough operations to leave start-up behind.
const EXAMPLES: [(&str, &str, &str); 9] = [
    ("dcas", "4", "1000000"),
    ("elision", "512", "1000000"),
    ("fifo", "16", "500000"),
    ("hash_table", "4096", "500000"),
    ("lifo", "8", "1000000"),
    ("list_walk", "256", "100000"),
    ("llsc", "2", "1000000"),
    ("tm_bank", "64", "500000"),
    ("tm_rbtree", "1024", "300000"),
];
const SEEDS: &str = "--seeds=1..6";

fn baseline() -> Option<Lab> {
    let binary = env::var_os("ASFVM_BENCH_BASELINE");
    if binary.is_none() {
        println!("  NOT MEASURED: set that variable to the last release's binary");
    }
    binary.map(|binary| Lab::with(binary.into()))
}

pub fn start(bench: &mut Bench) {
    let Some(baseline) = bench.wants("true").then(baseline).flatten() else { return };
    let seconds = boot::compare_warm([(&bench.lab, "auto"), (&baseline, "auto")]);
    bench.judge("true, with asfvm's start", seconds, "s", Some(1.0));
}

pub fn regions(bench: &mut Bench) {
    let names = Vec::from_iter(
        ["regions-1", "regions-called"].into_iter().filter(|name| bench.wants(name)),
    );
    let Some(baseline) = (!names.is_empty()).then(baseline).flatten() else { return };
    for name in names {
        let (workload, labs) = (bench.workload(name), [&bench.lab, &baseline]);
        let rounds = [(); 3].map(|()| labs.map(|lab| lab.run(workload, Place::Auto).seconds));
        let each = |side: usize| {
            median(rounds.map(|round| round[side]).into()) * 1e9 / workload.regions as f64
        };
        bench.judge(name, [0, 1].map(each), "ns", Some(0.2));
    }
    if bench.chosen.is_empty() {
        examples(bench, &baseline);
    }
}

/// The time of a whole command on four vCPUs, with the boot in the cache.
fn seconds(lab: &Lab, option: &str, warm_up: &str, command: &[&str]) -> f64 {
    let run = || lab.asfvm_run(&lab.linux, "auto", 4);
    succeed(run().args([warm_up, "/bin/true"]));
    let start = Instant::now();
    succeed(run().arg(option).args(command));
    start.elapsed().as_secs_f64()
}

fn examples(bench: &mut Bench, baseline: &Lab) {
    let (built, folder) = (bench.lab.built.join("examples"), scratch());
    let out = format!("OUT={}", built.display());
    succeed(Command::new("make").args(["-C", &format!("{ROOT}/examples"), &out]));
    let stats = folder.path().join("stats");
    let (option, mut logarithms) = (format!("--stats={}", stats.display()), [0.0; 2]);
    for (name, size, operations) in EXAMPLES {
        let program = built.join(name).display().to_string();
        let labs = [&bench.lab, baseline];
        let for_a_commit = labs.map(|lab| {
            let seconds = seconds(lab, &option, &option, &[&program, "4", size, operations]);
            let stats: serde_json::Value =
                serde_json::from_slice(&fs::read(&stats).unwrap()).unwrap();
            seconds * 1e9 / stats["regions"]["committed"].as_f64().unwrap()
        });
        let for_seeds = labs.map(|lab| seconds(lab, SEEDS, "--seed=1", &[&program]));
        logarithms[0] += bench.judge(&format!("{name}: a commit"), for_a_commit, "ns", None).ln();
        logarithms[1] += bench.judge(&format!("{name}: seeds"), for_seeds, "s", None).ln();
    }
    let [commits, seeds] = logarithms.map(|sum| (sum / EXAMPLES.len() as f64).exp());
    bench.judge("a commit: geometric mean", [commits, 1.0], "", Some(0.25));
    bench.judge("seeds: geometric mean", [seeds, 1.0], "", Some(0.333));
}
