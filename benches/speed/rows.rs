//! The targets.

use crate::places::Place::{self, Auto, Host, Interp, Tcg, Traced};
use crate::places::{Sample, median};
use crate::support::Linux;
use crate::workloads::{COMPUTE_BOUND, NATIVE_ONLY, REAL, Workload};
use crate::{Bench, boot, memory};

type Row = (&'static str, &'static str, fn(&mut Bench));

pub const ALL: [Row; 9] = [
    ("native", "auto / host", native),
    ("sparse", "auto / host, with a region each millisecond", sparse),
    ("dense", "a two-line region / the host's LOCK CMPXCHG", dense),
    ("trace", "dense regions with --trace / without", trace),
    ("auto", "auto / interp", auto),
    ("interp", "interp / TCG", interp),
    ("boot", "start-up / TCG's boot", start_up),
    ("scaling", "an interpreted instruction's cost at ten times the size / before", scaling),
    ("memory", "the monitor's own memory", own_memory),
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
    for name in REAL.into_iter().filter(|name| !COMPUTE_BOUND.contains(name)) {
        times(bench, name, [Auto, Host], None);
    }
}

fn sparse(bench: &mut Bench) {
    for name in ["region-1ms-1", "region-1ms-2"] {
        times(bench, name, [Auto, Host], Some(1.3));
    }
}

fn dense(bench: &mut Bench) {
    for (name, most) in [("regions-1", Some(15.0)), ("regions-called", None)] {
        if bench.wants(name) {
            let regions = bench.workload(name).regions as f64;
            let sides = bench.compare([(name, Auto), (name, Host)]);
            bench.judge(name, sides.map(|side| side.seconds * 1e9 / regions), "ns", most);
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
        let lab = &bench.lab;
        let round = |_| ["auto", "interp"].map(|engine| boot::time_to_run(lab, &lab.linux, engine));
        let rounds: Vec<_> = (0..16).map(round).skip(1).collect();
        let seconds = [0, 1].map(|side| median(rounds.iter().map(|round| round[side]).collect()));
        bench.judge("true, with asfvm's start", seconds, "s", Some(1.25));
    }
    let names: Vec<_> = bench.workloads.iter().map(|workload| workload.name).collect();
    for name in names.into_iter().filter(|&name| name != NATIVE_ONLY) {
        times(bench, name, [Auto, Interp], Some(1.25));
    }
}

fn interp(bench: &mut Bench) {
    let one = |name| times(bench, name, [Interp, Tcg], (name == "float").then_some(1.0));
    let ratios: Vec<_> = REAL.into_iter().filter_map(one).collect();
    if ratios.len() == REAL.len() {
        let mean = ratios.iter().product::<f64>().powf(1.0 / ratios.len() as f64);
        bench.judge("geometric mean", [mean, 1.0], "", Some(3.0));
    }
}

fn start_up(bench: &mut Bench) {
    if bench.wants("true") {
        for linux in ["default", "6.12"].map(Linux::get) {
            let [cold, tcg, warm] = boot::measure(&bench.lab, &linux);
            let version = linux.release.split(['-', '+']).next().unwrap_or_default();
            bench.judge(&format!("cold, Linux {version}"), [cold, tcg], "s", Some(3.0));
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

fn own_memory(bench: &mut Bench) {
    const MIX: [&str; 4] = ["cc1", "python", "spawn", "region-1ms-2"];
    if MIX.iter().any(|name| bench.wants(name)) {
        for engine in ["auto", "interp"] {
            let mix = MIX.map(|name| bench.workload(name));
            let [early, late] = memory::peaks(&bench.lab, engine, &mix);
            bench.judge(&format!("{engine}: peak"), [early.max(late), 128.0], "MiB", Some(1.0));
            bench.judge(&format!("{engine}: last third / before"), [late, early], "MiB", Some(1.1));
        }
    }
}
