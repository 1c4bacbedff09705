//! Which boundaries a spec picks.

use std::process::Command;

use super::support::succeed;
use super::{KERNEL, kernel, shows};

#[test]
fn regions_are_counted_from_one_with_their_retries() {
    for (spec, expected) in [
        ("contention", "1: status 10 after 0|interlude"),
        ("contention,region=3,offset=6", "interlude|3: status 10 after 5"),
        ("contention,region=2..3,offset=2", "2: status 10 after 1|2: status 10 after 1|interlude"),
        ("capacity,region=3..", "interlude|3: status ff after 0|4: status ff after 0"),
        ("capacity,region=all,times=2", "1: status ff after 0|2: status ff after 0|interlude"),
        ("contention,in=second", "interlude|4: status 10 after 0"),
        ("contention,in=first,region=3", "interlude|3: status 10 after 0"),
        ("contention,after=interlude,region=2", "interlude|4: status 10 after 0"),
    ] {
        shows(kernel("", &[spec]), expected);
    }
}

#[test]
fn places_are_symbols_or_addresses() {
    let symbols = String::from_utf8(succeed(Command::new("nm").arg(&*KERNEL))).unwrap();
    let line = symbols.lines().find(|line| line.ends_with(" second_middle")).unwrap();
    let by_address = format!("contention,at=0x{}", line.split(' ').next().unwrap());
    for (spec, expected) in [
        ("contention,at=first_middle", "1: status 10 after 2|interlude"),
        ("contention,at=first+15,hit=3", "interlude|3: status 10 after 3"),
        ("contention,at=first_middle,offset=2", "1: status 10 after 4|interlude"),
        ("contention,at=first_middle,region=2", "2: status 10 after 2|interlude"),
        (&by_address, "interlude|4: status 10 after 2"),
    ] {
        shows(kernel("", &[spec]), expected);
    }
}

#[test]
fn outside_a_region_each_spec_fires_once_for_an_arrival() {
    let specs = ["exception=UD,at=interlude,hit=all", "nmi,at=interlude,hit=all"];
    shows(kernel("", &specs), "vector 6 code 0|vector 2 code 0|interlude");
}

#[test]
fn a_retry_inherits_what_its_region_did_not_reach() {
    let expected = "1: status 1 after 1|1: status 10 after 4|interlude";
    for late in ["contention,offset=5", "contention,region=1,at=first_middle,offset=2"] {
        shows(kernel("", &[late, "spurious,offset=2"]), expected);
    }
}

#[test]
fn a_rising_offset_visits_every_boundary_of_every_operation() {
    let ladder =
        |name| [0, 0, 1, 2, 3, 4, 5].map(|steps| format!("{name}: status 1 after {steps}"));
    let [one, two, three, four] = [1, 2, 3, 4].map(|name| ladder(name).join("|"));
    let all = format!("{one}|{two}|interlude|{three}|{four}");
    assert_eq!(shows(kernel("", &["spurious,offset=rising"]), &all).stat("injections.total"), 28.0);
    shows(kernel("", &["spurious,offset=rising,region=2"]), &format!("{two}|interlude"));
}

/// For each of three vCPUs, its aborts after each number of steps, in 2000 operations.
fn tallies(spec: &str, seed: &str) -> Vec<Vec<u32>> {
    let run = kernel("many", &[spec]).args(["--cpus", "3", "--seed", seed]).run().exits(0);
    let counts = |line: &str| line.split(' ').skip(2).map(|n| n.parse().unwrap()).collect();
    run.text().lines().map(counts).collect()
}

#[test]
fn each_vcpu_rises_by_itself_and_can_be_chosen() {
    let (all, none): (&[u32], &[u32]) = (&[4000, 2000, 2000, 2000, 2000, 2000], &[0; 6]);
    assert_eq!(tallies("contention,offset=rising", "1"), [all, all, all]);
    assert_eq!(tallies("contention,offset=rising,cpu=1", "1"), [none, all, none]);
    assert_eq!(tallies("contention,offset=rising,ring=3", "1"), [none, none, all]);
}

#[test]
fn chance_has_its_rate_and_follows_the_seed() {
    let total = |tallies: &[Vec<u32>], steps: usize| tallies.iter().map(|t| t[steps]).sum::<u32>();
    // Before its commit, an operation fails 1/0.9 - 1 times at the last boundary, and 1/0.9 times
    // as often at each one before. The margins are five standard deviations.
    let anywhere = tallies("spurious,p=10%", "1");
    for (steps, expected) in [(5, 667), (3, 823), (1, 1016)] {
        assert!(total(&anywhere, steps).abs_diff(expected) < 175, "{anywhere:?}");
    }
    assert_eq!(anywhere, tallies("spurious,p=10%", "1"));
    assert_ne!(anywhere, tallies("spurious,p=10%", "2"));

    for spec in ["spurious,p=0.5,offset=3", "spurious,p=0.5,at=first_middle"] {
        let there = tallies(spec, "1");
        assert!(total(&there, 2).abs_diff(6000) < 550, "{there:?}");
        assert_eq!([0, 1, 3, 4, 5].map(|steps| total(&there, steps)), [0; 5]);
    }
}

#[test]
fn a_spec_that_never_fires_says_why() {
    let cases = [
        ("nmi,region=5", "the last region was number 4"),
        ("nmi,ring=3", "no such region began"),
        ("nmi,offset=7", "the region's last boundary is at offset 6"),
        ("nmi,at=hang", "no vCPU reached hang"),
        ("nmi,after=hang", "no vCPU reached hang"),
        ("nmi,at=first,hit=4", "the last arrival at first was number 3"),
        ("contention,at=interlude", "no vCPU reached interlude in a chosen region"),
        ("nmi,p=1e-12", "chance spared every place"),
    ];
    let mut run = kernel("", &cases.map(|(spec, _)| spec)).run().exits(0);
    for (spec, reason) in cases {
        run = run.complains(&format!("asfvm: --inject {spec} never fired: {reason}"));
    }
}

#[test]
fn a_wrong_spec_is_refused_before_the_boot() {
    for (spec, complaint) in [
        ("nmi,regoin=1", "A spec is WHAT[,KEY=VALUE]..."),
        ("nmi,at=nowhere", "there is no code at nowhere in /"),
        ("nmi,at=cpu_count", "there is no code at cpu_count"),
        ("nmi,at=main,file=/dev/null", "/dev/null is not an ELF file"),
        ("nmi,cpu=2", "there is no vCPU 2"),
    ] {
        assert_eq!(kernel("", &[spec]).run().exits(125).complains(complaint).text(), "");
    }
}

#[test]
fn a_range_of_seeds_adds_its_injections_up() {
    let run = kernel("", &["nmi", "nmi,region=9"]).args(["--seeds", "1..3"]).run().exits(0);
    assert_eq!(run.complains("nmi,region=9 never fired").stat("injections.total"), 3.0);
}
