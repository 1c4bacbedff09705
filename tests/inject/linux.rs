//! Programs under `run`, wherever Linux loads them.

use std::path::PathBuf;
use std::sync::LazyLock;

use super::support::{Asfvm, Host, Linux, gcc, succeed};
use super::sweeps::failures;
use super::{built, injecting, shows};

fn program(name: &str, options: &[&str]) -> PathBuf {
    succeed(gcc(&built(name)).arg("tests/inject/program.c").args(options));
    built(name)
}

static PIE: LazyLock<PathBuf> = LazyLock::new(|| {
    let library = built("libprobe.so");
    succeed(gcc(&library).args(["-shared", "tests/inject/library.c"]));
    program("pie", &["-fpie", "-pie", library.to_str().unwrap()])
});

/// One seed for all, so that they share a boot.
fn run(specs: &[&str]) -> Asfvm {
    let run = Asfvm::new(Host::Interp, "run", &Linux::get("default").image);
    injecting(run.args(["--seed", "0"]), specs)
}

#[test]
fn symbols_are_found_in_programs_and_libraries() {
    let specs = ["contention,at=in_program_middle,hit=2", "spurious,in=in_library,offset=6"];
    let expected = "library 1: status 1 after 5|program 2: status 10 after 2";
    shows(run(&specs).arg(&*PIE), expected);
    for kind in ["-static", "-static-pie"] {
        let whole = program(&kind[1..], &[kind, "tests/inject/library.c"]);
        shows(run(&specs).arg(whole), expected);
    }
}

#[test]
fn a_named_file_is_followed_into_each_process() {
    let spec = format!("contention,at=in_program_middle,hit=4,file={}", PIE.display());
    let twice = run(&[&spec]).args(["sh", "-c", "$0; echo next; $0"]).arg(&*PIE);
    shows(twice, "next|program 2: status 10 after 2");
}

#[test]
fn linux_takes_the_injected_events() {
    let harmless = ["interrupt,offset=rising,in=in_program", "exception=PF,cr2=rsp,at=main"];
    assert!(shows(run(&harmless).arg(&*PIE), "").stat("injections.total") >= 15.0);
    run(&["exception=PF,at=main"]).arg(&*PIE).run().exits(128 + libc::SIGSEGV);
}

#[test]
fn a_sweep_goes_on_past_the_regions_own_page_fault() {
    let found = run(&["contention,at=touch,offset=sweep"]).arg(&*PIE).run().exits(1);
    // After the load and the store come RET and COMMIT.
    assert_eq!(failures(&found), [2, 3], "{found}");
    found.prints("offset 2, before touch+0x");
}
