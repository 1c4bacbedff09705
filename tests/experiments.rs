//! A miniature of `scripts/experiments`.

pub mod support;

use std::fs;
use std::path::Path;
use std::process::Command;

use support::{ASFVM, CACHE, Linux, ROOT, scratch, succeed};

/// The numbers in the line that begins with `start`, after it.
#[track_caller]
fn figures(output: &str, start: &str) -> Vec<f64> {
    let line = output.lines().find_map(|line| line.strip_prefix(start));
    let words = line.unwrap_or_else(|| panic!("no {start:?} in\n{output}")).split([' ', '%']);
    words.filter_map(|word| word.parse().ok()).collect()
}

#[test]
fn the_experiments_measure_and_draw() {
    let plots = scratch();
    let mut script = Command::new(Path::new(ROOT).join("scripts/experiments"));
    script.arg("--miniature").arg(plots.path()).env("ASFVM", ASFVM).env("XDG_CACHE_HOME", CACHE);
    let output = succeed(script.env("KERNEL", Linux::get("default").image));
    let output = String::from_utf8(output).unwrap();

    // A bucket's blocks share a set, so a table overflows before all chains are as long as a set
    // and the queue can hold.
    let [c4, c8, lc, ..] = figures(&output, "| 2048 | modulo |")[..] else { panic!("{output}") };
    assert!(4.0 <= c4 && c4 < c8 && c8 < lc, "{output}");
    assert!(c4 < 2048.0 * 4.0 && c8 < 2048.0 * 8.0 && lc < 2048.0 * 35.0, "{output}");

    // These are counts of instructions in a seeded run, so the host's speed has no part in them.
    let readings = figures(&output, "The metronome read");
    assert!(readings.len() == 2 && readings.iter().all(|r| (r - 100.0).abs() < 10.0), "{output}");
    let [fitting, _, _, one, two] = figures(&output, "| rbtree | `as` |")[..] else {
        panic!("{output}")
    };
    assert!(fitting > 90.0 && one < 1.0 && one < two && two < 2.2 * one, "{output}");

    for (name, label) in [("fill", "the paper"), ("speedup", "rbtree")] {
        let plot = fs::read_to_string(plots.path().join(format!("experiment-{name}.svg"))).unwrap();
        assert!(plot.contains(label) && plot.trim_end().ends_with("</svg>"), "{name}");
    }
}
