//! Programs under Linux, whose files the trace must find for itself.

use serde_json::json;

use super::support::{Linux, gcc};
use super::*;

fn asfvm(subcommand: &'static str, trace: &Path) -> Asfvm {
    Asfvm::new(Host::Interp, subcommand, &Linux::get("default").image).arg("--trace").arg(trace)
}

/// Runs a shell script in `folder`, and returns the path of its trace.
fn run(folder: &Path, script: &str) -> PathBuf {
    let trace = folder.join("trace");
    let run = asfvm("run", &trace)
        .args(["sh", "-ec", script])
        .run_with(|command| _ = command.current_dir(folder));
    assert_agrees_with_statistics(&json(&trace, &[]), &run.exits(0));
    trace
}

fn list<'a>(report: &'a Value, name: &str) -> impl Iterator<Item = &'a Value> {
    report[name].as_array().unwrap().iter()
}

#[test]
fn the_report_names_the_culprit_in_the_example() {
    let folder = scratch();
    for (name, option) in [("planted", "-UPADDED"), ("padded", "-DPADDED")] {
        succeed(gcc(&folder.path().join(name)).args([
            "-g",
            "-pthread",
            "examples/profile/cache.c",
            option,
        ]));
    }
    let trace = run(folder.path(), "./planted");
    let worst = &json(&trace, &[])["conflicts"][0];
    assert_eq!(
        (&worst["sharing"], &worst["winner"]["variable"]["symbol"]),
        (&json!("false"), &json!("counts"))
    );
    report(&trace, &[])
        .prints("false sharing of counts")
        .prints("hit at cache.c:")
        .prints("].hits");

    let cured = json(&run(folder.path(), "./padded"), &[]);
    assert_eq!(cured["totals"]["commits"], 20_000);
    for conflict in list(&cured, "conflicts") {
        assert_eq!(
            (&conflict["sharing"], &conflict["victim"]["variable"]["symbol"]),
            (&json!("true"), &json!("evictions"))
        );
    }
}

#[test]
fn each_process_gets_the_names_of_its_own_files() {
    let folder = scratch();
    let path = |name: &str| folder.path().join(name);
    let [library, program] = ["library.c", "program.c"].map(|name| format!("{GUESTS}/{name}"));
    succeed(gcc(&path("libduel.so")).args(["-g", "-shared", "-fPIC", &library]));
    // The last two have the same code at the same addresses.
    let programs = [("in_pie", "-pie"), ("fixed_1", "-no-pie"), ("fixed_2", "-no-pie")];
    for (name, kind) in programs {
        let options = ["-g", "-pthread", kind, &format!("-DNAME={name}"), &program];
        succeed(gcc(&path(name)).args(options).arg(path("libduel.so")));
    }
    let trace = run(folder.path(), "./in_pie; ./fixed_1; ./fixed_2");
    let whole = json(&trace, &[]);
    assert_eq!(whole["notes"], json!([]));
    for (name, _) in programs {
        let module = json!(path(name));
        for (area, symbol, file) in [
            ("static", Some(name), "library"),
            ("static", Some("in_library"), "program"),
            ("stack", None, "program"),
            ("heap", None, "program"),
            ("static", Some("in_child"), "program"),
        ] {
            let conflict = only(&whole["conflicts"], |conflict| {
                let variable = &conflict["victim"]["variable"];
                conflict["winner"]["location"]["module"] == module
                    && (&variable["area"], &variable["symbol"]) == (&json!(area), &json!(symbol))
            });
            let site = &whole["sites"][conflict["victim"]["site"].as_u64().unwrap() as usize];
            assert!(is_at(site, &format!("{file}.c"), file), "{site:#}");
            assert!(is_at(&conflict["winner"]["location"], "duel.h", "attack"), "{conflict:#}");
            assert_eq!(conflict["winner"]["variable"]["offset"], json!(symbol.map(|_| 16)));
        }
    }

    // Neither the new file nor its twin may lend its names.
    fs::copy(path("fixed_1"), path("fixed_2")).unwrap();
    report(&trace, &[]).prints("fixed_2 has changed or gone").prints("fixed_2+0x");
    let changed = json(&trace, &[]);
    let wins = |name| {
        list(&changed, "conflicts")
            .filter(|conflict| conflict["winner"]["location"]["module"] == json!(path(name)))
            .collect::<Vec<_>>()
    };
    assert_eq!(wins("fixed_1").len(), 5);
    assert!(
        wins("fixed_2").iter().all(|conflict| conflict["winner"]["location"]["function"].is_null())
    );
}

/// Each of `expected` is a function, the mark of its line in `file`, and its commits.
fn check_sites(report: &Value, program: &Path, file: &str, expected: [(&str, &str, u64); 2]) {
    for (function, mark, commits) in expected {
        let site = only(&report["sites"], |site| {
            site["function"] == function && site["module"] == json!(program)
        });
        assert!(is_at(site, file, mark) && site["commits"] == commits, "{site:#}");
    }
}

#[test]
fn transactions_that_share_a_speculate_are_told_apart() {
    let folder = scratch();
    tool(folder.path(), "make -f ROOT/sdk/tm/Makefile");
    tool(
        folder.path(),
        "g++ -O2 -g -fgnu-tm -pthread GUESTS/transactions.cc libasf-tm.a -o program",
    );
    let report = json(&run(folder.path(), "./program"), &[]);
    let expected =
        [("bank::Account<int>::deposit", "deposit", 300), ("bank::withdraw", "withdraw", 100)];
    check_sites(&report, &folder.path().join("program"), "transactions.cc", expected);
}

#[test]
fn rust_has_the_sites_of_its_callers_however_it_is_optimised() {
    let folder = scratch();
    let rustc = |words: &str| tool(folder.path(), &format!("rustc --edition=2024 -g {words}"));
    rustc("--crate-type=lib --crate-name=asf ROOT/sdk/rust/src/lib.rs");
    for level in ["0", "3"] {
        rustc(&format!(
            "-Copt-level={level} --extern=asf=libasf.rlib GUESTS/transfer.rs -o level{level}"
        ));
    }
    let report = json(&run(folder.path(), "./level0; ./level3"), &[]);
    for program in ["level0", "level3"] {
        let expected =
            [("transfer::bank::deposit", "closure", 30), ("transfer::main", "update", 20)];
        check_sites(&report, &folder.path().join(program), "transfer.rs", expected);
    }
}

#[test]
fn the_demo_has_names_too() {
    let folder = scratch();
    let trace = folder.path().join("trace");
    let run = asfvm("demo", &trace).run().exits(0);
    assert_agrees_with_statistics(&json(&trace, &[]), &run);
    report(&trace, &[]).prints("fifo.h:").prints("queues[");
}
