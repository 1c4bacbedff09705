//! Programs that are built for the host's CPU.

use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use crate::interpreted;
use crate::support::{Asfvm, BUSYBOX, Host, Linux, Run, gcc, scratch, succeed};

const KILLED: i32 = 128 + libc::SIGILL;
const AVX_512: &str = "died of SIGILL: `vpaddd zmm0, zmm1, zmm2` at 0x";

fn build(name: &str, options: &[&str]) -> (TempDir, PathBuf) {
    let folder = scratch();
    let program = folder.path().join(name);
    succeed(gcc(&program).args(options).arg(format!("tests/guests/{name}.c")));
    (folder, program)
}

fn run_on(host: Host) -> Asfvm {
    Asfvm::new(host, "run", &Linux::get("default").image)
}

fn extensions_give_the_hosts_results(host: Host) {
    for bits in ["-m64", "-m32"] {
        let (_folder, program) =
            build("extensions", &[bits, "-O3", "-march=native", "-mno-avx512f"]);
        let expected = String::from_utf8(succeed(&mut Command::new(&program))).unwrap();
        assert_eq!(run_on(host).arg(&program).run().exits(0).text(), expected);
    }
}

#[test]
fn extensions_give_the_hosts_results_on_the_interpreter() {
    extensions_give_the_hosts_results(Host::Interp);
}

#[test]
#[ignore = "needs /dev/kvm"]
fn extensions_give_the_hosts_results_on_kvm() {
    extensions_give_the_hosts_results(Host::Kvm);
}

#[test]
fn a_death_by_a_missing_instruction_is_explained() {
    let (_folder, program) = build("illegal", &[]);
    for (mode, who) in [("die", "illegal"), ("region", "illegal"), ("reraise", "the program")] {
        let run = interpreted("run").arg(&program).arg(mode).run().exits(KILLED);
        run.complains(&format!("asfvm: {who} {AVX_512}")).complains("-mno-avx512f");
    }
    let child = interpreted("run").args([BUSYBOX, "sh", "-c", r#""$0" die; exit 3"#]).arg(&program);
    child.run().exits(3).complains(&format!("asfvm: illegal {AVX_512}"));
}

#[test]
fn a_handled_instruction_and_a_deliberate_trap_get_no_message() {
    let (_folder, program) = build("illegal", &[]);
    for (mode, status) in [("handle", 7), ("trap", KILLED)] {
        let run = interpreted("run").arg(&program).arg(mode).run().exits(status);
        assert!(run.stderr.is_empty(), "{run}");
    }
}

fn die_on(host: Host) -> Run {
    let (_folder, program) = build("illegal", &["-static"]);
    run_on(host).arg(&program).arg("die").run().exits(KILLED)
}

#[test]
fn a_death_is_explained_in_the_rig() {
    die_on(Host::Rig).complains(&format!("asfvm: illegal {AVX_512}"));
}

#[test]
#[ignore = "needs /dev/kvm"]
fn a_death_is_explained_on_kvm() {
    die_on(Host::Kvm).complains("asfvm: illegal died of SIGILL: `vp").complains("-mno-");
}

/// PVM lets the first instruction through on a host that has it.
#[test]
#[ignore = "needs /dev/kvm"]
fn a_register_that_the_cpu_lacks_is_never_read_back_wrong() {
    let (_folder, program) = build("illegal", &[]);
    let run = run_on(Host::Kvm).arg(&program).arg("keep").run().exits(KILLED);
    run.complains("asfvm: illegal died of SIGILL: `vmovq ").complains("-mno-avx512f");
}
