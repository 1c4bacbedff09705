//! The targets.

use std::thread;

use crate::places::Place::{self, Auto, Host, Interp, Traced};
use crate::places::Sample;
use crate::programs::{FLOATING_POINT, PARALLEL, REAL};
use crate::support::Linux;
use crate::workloads::{COMPUTE_BOUND, NATIVE_ONLY, Workload};
use crate::{Bench, baseline, boot, memory, qemu};

type Row = (&'static str, &'static str, fn(&mut Bench));

/// A name for the rows about code without regions, and those rows.
pub const ORDINARY: (&str, [&str; 5]) =
    ("ordinary", ["programs", "interp", "boot", "start", "new-code"]);

pub const ALL: [Row; 13] = [
    ("programs", "auto / host", programs),
    ("interp", "interp / TCG", interp),
    ("boot", "start-up / TCG's boot", start_up),
    ("start", "a warm `asfvm run true` / the same with ASFVM_BENCH_BASELINE", baseline::start),
    ("new-code", "the monitor's own memory, under a guest that makes new code for ever", new_code),
    ("native", "auto / host, for code that only computes", native),
    ("sparse", "auto / host, with a region each millisecond", sparse),
    ("dense", "a two-line region / the host's LOCK CMPXCHG", dense),
    ("regions", "regions / the same with ASFVM_BENCH_BASELINE", baseline::regions),
    ("trace", "dense regions with --trace / without", trace),
    ("auto", "auto / interp", auto),
    ("scaling", "an interpreted instruction's cost at ten times the size / before", scaling),
    ("memory", "the monitor's own memory, under mixed work", own_memory),
];

/// Judges a workload's time in one place by that in another, if it was asked for.
fn times(bench: &mut Bench, name: &'static str, at: [Place; 2], most: Option<f64>) -> Option<f64> {
    bench.wants(name).then(|| {
        let seconds = bench.compare(at.map(|place| (name, place))).map(|side| side.seconds);
        bench.judge(name, seconds, "s", most)
    })
}

fn native(bench: &mut Bench) {
    for name in COMPUTE_BOUND {
        times(bench, name, [Auto, Host], Some(1.1));
    }
}

/// Judges the geometric mean, if every program has run.
fn mean(bench: &mut Bench, ratios: &[(&str, f64)], most: f64) {
    let real = ratios.iter().filter(|(name, _)| REAL.contains(name));
    let logarithms: Vec<_> = real.map(|(_, ratio)| ratio.ln()).collect();
    if logarithms.len() == REAL.len() {
        let mean = (logarithms.iter().sum::<f64>() / REAL.len() as f64).exp();
        bench.judge("geometric mean", [mean, 1.0], "", Some(most));
    }
}

fn programs(bench: &mut Bench) {
    let one = |name| {
        let most = match name {
            "shell" | "spawn" => Some(8.0),
            "pipe" => Some(10.0),
            "clock" => Some(3.0),
            "files" => Some(5.0),
            _ => None,
        };
        Some((name, times(bench, name, [Auto, Host], most)?))
    };
    let names = REAL.into_iter().chain(["float", "spawn", "clock", "files"]);
    let ratios: Vec<_> = names.filter_map(one).collect();
    mean(bench, &ratios, 2.5);
}

fn sparse(bench: &mut Bench) {
    for name in ["region-1ms-1", "region-1ms-2"] {
        times(bench, name, [Auto, Host], Some(1.3));
    }
}

fn dense(bench: &mut Bench) {
    for (name, most) in [("regions-1", 5.0), ("regions-called", 12.0)] {
        if bench.wants(name) {
            let regions = bench.workload(name).regions as f64;
            let sides = bench.compare([(name, Auto), (name, Host)]);
            bench.judge(name, sides.map(|side| side.seconds * 1e9 / regions), "ns", Some(most));
        }
    }
}

fn trace(bench: &mut Bench) {
    for name in ["regions-1", "regions-called", "regions-shared", "lines-20"] {
        times(bench, name, [Traced, Auto], Some(2.0));
    }
}

fn auto(bench: &mut Bench) {
    if bench.wants("true") {
        let seconds = boot::compare_warm([(&bench.lab, "auto"), (&bench.lab, "interp")]);
        bench.judge("true, with asfvm's start", seconds, "s", Some(1.25));
    }
    let names: Vec<_> = bench.workloads.iter().map(|workload| workload.name).collect();
    for name in names.into_iter().filter(|&name| name != NATIVE_ONLY) {
        times(bench, name, [Auto, Interp], Some(1.25));
    }
}

/// QEMU runs each program once, since it would start a second run with the first one's translations.
fn interp(bench: &mut Bench) {
    let names: Vec<_> =
        REAL.into_iter().chain(["float", "spawn"]).filter(|name| bench.wants(name)).collect();
    if names.is_empty() {
        return;
    }
    let workloads: Vec<_> = names.iter().map(|name| bench.workload(name)).collect();
    let (mut guest, mut ratios) = (qemu::Guest::boot(&bench.lab, &workloads), Vec::new());
    for name in names {
        let theirs = guest.run(name);
        bench.check(name, "QEMU", &theirs);
        let [ours] = bench.compare([(name, Interp)]);
        let most = if FLOATING_POINT.contains(&name) { 0.25 } else { 0.9 };
        let most = (!PARALLEL.contains(&name)).then_some(most);
        ratios.push((name, bench.judge(name, [ours.seconds, theirs.seconds], "s", most)));
    }
    mean(bench, &ratios, 0.5);
    let single = ratios.iter().filter(|(name, _)| !PARALLEL.contains(name));
    if let Some((name, ratio)) = single.max_by(|a, b| a.1.total_cmp(&b.1)) {
        bench.judge(&format!("worst on one thread: {name}"), [*ratio, 1.0], "", None);
    }
}

fn start_up(bench: &mut Bench) {
    if bench.wants("true") {
        for linux in ["default", "6.12"].map(Linux::get) {
            let [cold, tcg, warm] = boot::measure(&bench.lab, &linux);
            let version = linux.release.split(['-', '+']).next().unwrap_or_default();
            bench.judge(&format!("cold, Linux {version}"), [cold, tcg], "s", Some(0.6));
            bench.judge(&format!("warm, Linux {version}"), [warm, tcg], "s", Some(0.15));
        }
    }
}

/// What a run with no regions takes.
fn overhead(bench: &Bench, name: &str) -> Sample {
    let mut idle = Workload { regions: 0, ..bench.workload(name).clone() };
    idle.command[2] = "0".into();
    bench.lab.run(&idle, Interp)
}

fn scaling(bench: &mut Bench) {
    for (what, names) in [
        ("regions", ["regions-1", "regions-few"]),
        ("protected lines", ["lines-200", "lines-20"]),
        ("vCPUs", ["regions-20", "regions-2"]),
    ] {
        if names.iter().any(|name| bench.wants(name)) {
            let overheads = names.map(|name| overhead(bench, name));
            let sides = bench.compare(names.map(|name| (name, Interp)));
            let cost = |side: usize| {
                let (whole, idle) = (sides[side], &overheads[side]);
                (whole.seconds - idle.seconds) * 1e9 / (whole.instructions - idle.instructions)
            };
            bench.judge(what, [0, 1].map(cost), "ns", Some(1.5));
        }
    }
}

/// Memory must stay under `most` MiB, and must have stopped growing. Nothing is timed, so both engines
/// run at once.
fn judge_memory(bench: &mut Bench, most: f64, peaks: impl Fn(&Bench, &str) -> [f64; 2] + Sync) {
    let results = thread::scope(|scope| {
        let (bench, peaks) = (&*bench, &peaks);
        let start = |engine| scope.spawn(move || (engine, peaks(bench, engine)));
        ["auto", "interp"].map(start).map(|run| run.join().unwrap())
    });
    for (engine, [early, late]) in results {
        bench.judge(&format!("{engine}: peak"), [early.max(late), most], "MiB", Some(1.0));
        bench.judge(&format!("{engine}: last third / before"), [late, early], "MiB", Some(1.1));
    }
}

fn new_code(bench: &mut Bench) {
    if bench.chosen.is_empty() {
        judge_memory(bench, 160.0, |bench, engine| memory::under_new_code(&bench.lab, engine));
    }
}

fn own_memory(bench: &mut Bench) {
    const MIX: [&str; 4] = ["cc1", "python", "spawn", "region-1ms-2"];
    if MIX.iter().any(|name| bench.wants(name)) {
        judge_memory(bench, 128.0, |bench, engine| {
            memory::under_mixed_work(&bench.lab, engine, &MIX.map(|name| bench.workload(name)))
        });
    }
}
