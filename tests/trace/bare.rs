//! A kernel whose every region is known.

use std::fs;

use serde_json::{Value, json};

use super::*;

fn check(options: &[&str]) {
    let bare = Bare::build(options);
    let run = bare.boot();
    let report = json(&bare.trace, &[]);
    assert_agrees_with_statistics(&report, &run);
    assert_eq!((&report["complete"], &report["notes"]), (&json!(true), &json!([])));
    let at = |location: &Value, mark| is_at(location, "kernel.c", mark);

    let site = only(&report["sites"], |site| at(site, "commit"));
    assert_eq!((&site["function"], &site["commits"]), (&json!("main"), &json!(100)));
    let committed = &site["committed"];
    assert_eq!(
        committed["lines_read"]["histogram"],
        json!([{ "from": 2, "to": 2, "regions": 100 }])
    );
    assert_eq!(committed["lines_written"]["mean"], 1.0);
    assert_eq!(
        site["committed_instructions"],
        100 * committed["instructions"]["max"].as_u64().unwrap()
    );
    assert_eq!(site["wasted_instructions"], 0);

    for (sharing, victim, cpu, access, member, offset) in [
        ("false", "first", 1, "write", "[2].right", 132),
        ("true", "second", 2, "read", "[2].left", 128),
    ] {
        let conflict = only(&report["conflicts"], |conflict| conflict["sharing"] == sharing);
        let site = &report["sites"][conflict["victim"]["site"].as_u64().unwrap() as usize];
        assert!(at(site, victim) && site["wasted_instructions"].as_u64() > Some(3), "{site:#}");
        assert_eq!(conflict["victim"]["variable"]["member"], "[2].left");
        let winner = &conflict["winner"];
        assert!(at(&winner["location"], sharing), "{winner:#}");
        assert_eq!(winner["cpus"], json!([{ "cpu": cpu, "wins": 1 }]));
        assert_eq!(winner["access"], access);
        let variable =
            ["symbol", "member", "offset"].map(|field| winner["variable"][field].clone());
        assert_eq!(variable, [json!("pairs"), json!(member), json!(offset)]);
    }

    let site = only(&report["sites"], |site| at(site, "attempt"));
    for cause in ["capacity", "abort", "far", "disallowed"] {
        let point = only(&site["abort_points"], |point| point["cause"] == cause);
        assert!(at(point, cause), "{point:#}");
        assert_eq!(point["code"], json!((cause == "abort").then_some(7)));
    }
    assert_eq!(only(&site["callers"], |caller| at(caller, "caller"))["aborts"]["capacity"], 1);
    assert_eq!(site["aborted"]["lines_read"]["max"], 32);
}

#[test]
fn every_region_is_told_with_its_lines() {
    check(&[]);
}

#[test]
fn so_it_is_in_32_bit_code_that_is_not_optimised_and_has_compressed_dwarf() {
    check(&["BITS=32", "CC=gcc -gz", "CFLAGS=-O0 -g"]);
}

#[test]
fn names_come_only_from_the_file_that_ran() {
    let bare = Bare::build(&[]);
    bare.boot();
    let original = bare.folder.path().join("original");
    fs::copy(&bare.kernel, &original).unwrap();
    succeed(Command::new("objcopy").arg("--redefine-sym=pairs=other").arg(&bare.kernel));
    for _ in ["changed", "gone"] {
        let text =
            report(&bare.trace, &[]).exits(0).prints("100 commits").prints("has changed").text();
        assert!(!["pairs", "other", "kernel.c"].iter().any(|name| text.contains(name)), "{text}");
        _ = fs::remove_file(&bare.kernel);
    }
    report(&bare.trace, &["--symbols", "original"]).prints("pairs[2].right").prints("kernel.c:");
    let text = report(&bare.trace, &["--symbols", "/bin/sh"]).prints("has none of the code").text();
    assert!(!text.contains("sh+0x"), "{text}");
    report(&bare.trace, &["--symbols", "trace"]).exits(125).complains("not an ELF file");
}

#[test]
fn a_stripped_file_leads_to_its_debugging_information() {
    let bare = Bare::build(&[]);
    let objcopy =
        |options: &[&str]| succeed(Command::new("objcopy").args(options).current_dir(&bare.folder));
    objcopy(&["--only-keep-debug", "kernel.elf", "kernel.debug"]);
    objcopy(&["--strip-all", "--add-gnu-debuglink=kernel.debug", "kernel.elf"]);
    bare.boot();
    report(&bare.trace, &[]).prints("pairs[2].right").prints("main at kernel.c:");
    objcopy(&["--redefine-sym=pairs=other", "kernel.debug"]);
    let text = report(&bare.trace, &[]).prints("kernel.elf+0x").prints("Build it with -g").text();
    assert!(!text.contains("other"), "{text}");
}
