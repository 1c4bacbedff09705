//! One seed under `boot`.

use std::io::Write;

use crate::Streams::{Files, Pipes};
use crate::support::Run;
use crate::{expect, on_bare_metal, on_linux, output, record, spawn};

#[test]
fn time_and_rdrand_follow_from_the_seed_and_idle_time_is_skipped() {
    let run = |seed| record(Files(b""), |stats| on_bare_metal("s", &[stats, "--seed", seed]));
    let (first, other) = (run("1"), run("2"));
    assert_eq!(first, run("1"));
    let [lines, others] = [&first, &other].map(|run| run.output.lines().collect::<Vec<_>>());
    assert_eq!(lines[0], "2035-1-2");
    // A hundred instructions, and a few that keep the first reading.
    assert!((400..440).contains(&lines[1].parse().unwrap()), "{first:?}");
    assert!(lines[2] != others[2] && lines[3] != others[3], "{first:?} {other:?}");
}

#[test]
fn seeds_find_a_race_outside_regions() {
    let run = output(&mut on_bare_metal("r", &["--seeds", "1..30"])).exits(1);
    assert!((1..30).contains(&run.text().lines().count()), "{run}");
    output(&mut on_bare_metal("r", &["--seeds", "1..5", "--cpus", "1"])).exits(0);
}

#[test]
fn a_polling_guest_gets_its_input_at_the_same_moments() {
    let input = b"one\ntwo\nthree.";
    let run = |streams| record(streams, |stats| on_bare_metal("e", &[stats, "--seed", "1"]));
    let from_file = run(Files(input));
    assert!(from_file.output.starts_with("one\ntwo\nthree.2035"), "{from_file:?}");
    assert_eq!(from_file, run(Pipes(input)));
}

#[test]
fn input_that_never_ends_holds_up_only_a_guest_that_waits_for_it() {
    let mut child = spawn(&mut on_bare_metal("e", &["--seed", "1"]));
    let mut input = child.stdin.take().unwrap();
    input.write_all(b"hello\n").unwrap();
    expect(&mut child, "hello");
    input.write_all(b".\n").unwrap();
    Run::from(child.wait_with_output().unwrap()).exits(0);

    let mut child = spawn(&mut on_bare_metal("e", &["--seed", "1", "--timeout", "0.5"]));
    let _input = child.stdin.take();
    Run::from(child.wait_with_output().unwrap()).exits(124);
}

#[test]
fn linux_boots_to_the_same_log_and_takes_commands() {
    let input = b"sleep 100; echo slept $((6 * 7))\nod -N8 /dev/urandom; exit\n";
    let run = |streams| record(streams, |stats| on_linux("boot", &[stats, "--seed", "3"]));
    let from_file = run(Files(input));
    assert!(from_file.output.contains("slept 42"), "{}", from_file.output);
    assert_eq!(from_file, run(Pipes(input)));
}

#[test]
fn kvm_takes_no_seed() {
    for option in ["--seed=1", "--seeds=1..9"] {
        let run = output(&mut on_bare_metal("r", &[option, "--engine", "kvm"]));
        assert_eq!(run.exits(125).complains("drop --engine kvm").text(), "");
    }
}
