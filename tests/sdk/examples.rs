//! The examples, built by their Makefile.

use std::path::Path;
use std::process::Command;

use crate::support::{ROOT, Run, scratch, succeed};
use crate::{SMALL, WARNINGS, run_in};

/// Threads, size and operations.
const EXAMPLES: [(&str, &str); 10] = [
    ("dcas", "4 2 400"),
    ("llsc", "4 2 400"),
    ("lifo", "4 3 400"),
    ("fifo", "4 3 400"),
    ("elision", "4 8 2000"),
    ("hash_table", "4 256 400"),
    ("list_walk", "4 100 400"),
    ("tm_bank", "4 32 1000"),
    ("tm_maze", "4 12 16"),
    ("tm_rbtree", "4 64 1000"),
];

#[test]
fn the_examples_check_out_under_contention() {
    let folder = scratch();
    let folder = folder.path();
    succeed(
        Command::new("make").arg("-C").arg(Path::new(ROOT).join("examples")).args([
            format!("OUT={}", folder.display()),
            format!("CFLAGS=-O2 {}", WARNINGS.join(" ")),
        ]),
    );
    let commands = EXAMPLES.map(|(name, arguments)| format!("./{name} {arguments}"));
    for model in [SMALL, "as"] {
        let mut run = run_in(folder, model, &[], &commands);
        assert!(run.stat("aborts.contention") > 0.0, "{run}");
        assert!(!run.text().contains("transactions: 0 in hardware"), "{run}");
        for (name, _) in EXAMPLES {
            run = run.prints(&format!("\n{name}: ok"));
        }
    }

    let on_the_host = |name, arguments: &[&str]| -> Run {
        Command::new(folder.join(name)).args(arguments).output().unwrap().into()
    };
    on_the_host("tm_rbtree", &["2", "5000", "200000"])
        .exits(0)
        .prints("0 in hardware, 200000 serial");
    on_the_host("elision", &[]).exits(0).prints("ok, 0 of 8000");
    on_the_host("dcas", &[]).exits(1).complains("this CPU has no ASF");
    on_the_host("dcas", &["65"]).exits(2).complains("THREADS must be from 1 to 64");
}
