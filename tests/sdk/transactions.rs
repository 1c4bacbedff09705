//! libasf-tm under `gcc -fgnu-tm`.

use std::collections::BTreeSet;
use std::path::Path;
use std::process::Command;

use crate::support::{Run, scratch, succeed};
use crate::{EVERY_BOUNDARY, SMALL, WARNINGS, compiler, guest_source, hand_out, passes, run_in};

const LIBRARY: &str = "sdk/tm/libasf-tm.a";
/// Each program's compiler, source, further option and number of claims.
const PROGRAMS: [(&str, &str, &str, usize); 4] = [
    ("gcc", "barriers.c", "-mavx", 7),
    (
        "gcc",
        "transactions.c",
        "-Wl,--wrap=malloc,--wrap=calloc,--wrap=aligned_alloc,--wrap=free",
        19,
    ),
    ("gcc", "threads.c", "-static", 4),
    ("g++", "objects.cc", "-std=c++17", 3),
];

/// Builds each program at each level, and returns their paths and their claims in all.
fn build(folder: &Path, levels: &[&str]) -> (Vec<String>, usize) {
    let (mut paths, mut claims) = (Vec::new(), 0);
    for (name, source, option, count) in PROGRAMS {
        for level in levels {
            paths.push(format!("./{source}{level}"));
            claims += count;
            succeed(
                compiler(name, folder)
                    .args(["-fgnu-tm", "-pthread", "-Wno-clobbered", level, option, "-o"])
                    .args([
                        paths.last().unwrap().as_ref(),
                        &*guest_source(source),
                        LIBRARY.as_ref(),
                    ]),
            );
        }
    }
    (paths, claims)
}

/// The names of the ABI that a library defines.
fn entry_points(nm: &mut Command) -> BTreeSet<String> {
    let listing = String::from_utf8(succeed(nm.args(["--defined-only", "-g", "-j"]))).unwrap();
    let names =
        listing.lines().filter(|name| name.starts_with("_ITM_") || name.starts_with("_ZGTt"));
    names.map(|name| name.split('@').next().unwrap().into()).collect()
}

/// One test, because building takes longer than any of its runs.
#[test]
fn transactions_are_atomic_however_they_run() {
    let folder = scratch();
    let folder = folder.path();
    let flags = format!("CFLAGS=-O2 {}", WARNINGS.join(" "));
    succeed(Command::new("make").arg("-C").arg(hand_out(folder).join("tm")).arg(flags));

    // The linker would take anything that is missing from GCC's own runtime.
    let libitm = succeed(Command::new("gcc").arg("-print-file-name=libitm.so"));
    let theirs =
        entry_points(Command::new("nm").args(["-D", str::from_utf8(&libitm).unwrap().trim()]));
    let ours = entry_points(Command::new("nm").arg(folder.join(LIBRARY)));
    assert!(theirs.len() > 150);
    assert_eq!(theirs.difference(&ours).collect::<Vec<_>>(), [""; 0]);

    let (usual, claims) = build(folder, &["-O0", "-O2"]);
    let (others, _) = build(folder, &["-O1", "-O3"]);
    let each = |programs: &[String], pattern: &str| -> Vec<String> {
        programs.iter().map(|program| pattern.replace('%', program)).collect()
    };

    // Each takes the way that it should, also with an abort at every boundary.
    let run = run_in(folder, SMALL, &[], &each(&[&*usual, &*others].concat(), "% exact"));
    assert_eq!(passes(&run), 2 * claims, "{run}");
    for cause in ["contention", "abort", "far", "disallowed", "capacity"] {
        assert!(run.stat(&format!("aborts.{cause}")) > 0.0, "{run}");
    }
    let run = run_in(folder, SMALL, &EVERY_BOUNDARY, &each(&usual, "% exact"));
    assert_eq!(passes(&run), claims, "{run}");
    assert!(run.stat("injections.total") > 10_000.0, "{run}");

    // A library that was linked with libitm uses the program's runtime, and registers its clones.
    let source = guest_source("library.c");
    let gcc = |options: &[&str]| {
        succeed(compiler("gcc", folder).args(["-O2", "-fgnu-tm"]).arg(&source).args(options));
    };
    gcc(&["-DLIBRARY", "-shared", "-fPIC", "-o", "library.so"]);
    gcc(&["-Wl,-u,_ITM_beginTransaction", "-rdynamic", LIBRARY]);
    assert_eq!(passes(&run_in(folder, SMALL, &[], &["./a.out exact".into()])), 1);

    // An abort undoes the runtime's own stores too.
    let run =
        run_in(folder, "as", &[], &[each(&usual, "%"), each(&usual, "ASF_TM=barriers %")].concat());
    assert_eq!(passes(&run), 2 * claims, "{run}");
    assert!(run.stat("regions.committed") > 100.0, "{run}");

    // The host has no ASF.
    let on_the_host = |program: &String, setting| -> Run {
        Command::new(folder.join(program)).env("ASF_TM", setting).output().unwrap().into()
    };
    assert_eq!(
        usual.iter().map(|path| passes(&on_the_host(path, "").exits(0))).sum::<usize>(),
        claims
    );
    on_the_host(&usual[0], "fast").complains("ASF_TM must be serial, barriers or empty");
    let run = run_in(folder, SMALL, &[], &each(&usual[..1], "ASF_TM=serial %"));
    assert_eq!(run.stat("regions.started"), 0.0, "{run}");
}
