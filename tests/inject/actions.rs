//! What each kind of injection does to a guest.

use super::support::{Asfvm, Host};
use super::{KERNEL, injecting, kernel, shows};

/// `what` at offset 3 of the first region, which is 13 bytes into its function.
#[track_caller]
fn midway(told: &str, what: &str, trap: &str, status: &str) -> super::Run {
    let trap = if trap.is_empty() { String::new() } else { format!("vector {trap}|") };
    let spec = format!("{what},offset=3");
    shows(kernel(told, &[&spec]), &format!("{trap}1: status {status} after 2|interlude"))
}

#[test]
fn aborts_have_their_status_and_are_counted() {
    for (what, status) in [("contention", "10"), ("capacity", "ff"), ("spurious", "1")] {
        let run = midway("", what, "", status);
        let counts = [&format!("aborts.{what}"), "injections.total", "aborts.far"];
        assert_eq!(counts.map(|name| run.stat(name)), [1.0, 1.0, 0.0], "{run}");
    }
}

#[test]
fn capacity_faults_under_asffault() {
    midway("asffault", "capacity", "13 code 0 checkpoint site first+13", "13");
}

#[test]
fn exceptions_in_a_region_are_imprecise() {
    for (what, trap) in [
        ("exception=PF,code=6,cr2=0xdead000", "14 code 6 cr2 dead000"),
        ("exception=14,cr2=rsp", "14 code 0 cr2 rsp"),
        ("exception=GP,code=0x28", "13 code 28"),
        ("exception=ud", "6 code 0"),
        ("exception=BP", "3 code 0"),
    ] {
        midway("", what, &format!("{trap} checkpoint site first+13"), "13");
    }
}

#[test]
fn a_debug_trap_waits_for_the_commit_without_debugabort() {
    midway("debugabort", "exception=DB", "1 code 0 checkpoint site first+13", "13");
    shows(kernel("", &["exception=DB,offset=3"]), "vector 1 code 0|interlude");
}

#[test]
fn interrupts_and_nmis_abort_but_are_not_imprecise() {
    midway("", "interrupt=0x40", "64 code 0 checkpoint", "13");
    midway("masked", "nmi", "2 code 0 checkpoint", "13");
}

#[test]
fn the_default_interrupt_is_the_timers_or_else_spurious() {
    midway("timer", "interrupt", "80 code 0 checkpoint", "13");
    // The runtime ignores it, without an EOI that would show.
    midway("", "interrupt", "", "13");
}

#[test]
fn a_masked_interrupt_is_not_forced() {
    for told in ["masked", "priority"] {
        let run = kernel(told, &["interrupt=0x40"]).run().exits(0);
        assert_eq!((run.text().as_str(), run.stat("injections.total")), ("interlude\n", 0.0));
        run.complains("--inject interrupt=0x40 never fired: the vCPU had it masked");
    }
}

#[test]
#[ignore = "needs /dev/kvm"]
fn injection_works_beside_kvm() {
    let specs = ["contention,region=2,offset=4", "exception=UD,at=interlude"];
    shows(
        injecting(Asfvm::new(Host::Kvm, "boot", &KERNEL), &specs),
        "2: status 10 after 3|vector 6 code 0|interlude",
    );
}
