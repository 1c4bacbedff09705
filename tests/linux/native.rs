//! Ordinary programs on this machine's KVM.

use std::process::Command;
use std::time::Instant;

use crate::support::{
    ASFVM, Asfvm, BUSYBOX, FORCE_CHANGES, Host, Linux, Run, gcc, scratch, succeed,
};

#[test]
#[ignore = "needs /dev/kvm"]
fn user_code_keeps_its_pages_and_registers_under_forced_changes() {
    let folder = scratch();
    let program = folder.path().join("mappings");
    succeed(gcc(&program).args(["-pthread", "tests/guests/mappings.c"]));
    let command = Asfvm::new(Host::Kvm, "run", &Linux::get("default").image);
    let command = command.args(["--cpus", "3"]).arg(&program);
    let run = command.run_with(|command| _ = command.env(FORCE_CHANGES, "4000,500")).exits(0);
    assert_eq!(run.text().matches("PASS ").count(), 6, "{run}");
    assert!(run.stat("engine.native_entries") > 1000.0, "{run}");
}

#[test]
#[ignore = "needs /dev/kvm"]
fn a_wrong_setting_for_forced_changes_is_refused() {
    let command = Asfvm::new(Host::Kvm, "run", &Linux::get("default").image).arg("/bin/true");
    let run = command.run_with(|command| _ = command.env(FORCE_CHANGES, "often"));
    run.exits(125).complains("ASFVM_FORCE_CHANGES must be two positive numbers");
}

/// On PVM, `auto` has the host's TSC and `interp` one that starts at zero. So the TSC jumps back,
/// as it does after a reboot of the host, and forward.
#[test]
#[ignore = "needs /dev/kvm"]
fn auto_computes_natively_and_shares_warm_starts_with_the_interpreter() {
    let script = "i=0; while [ $i -lt 3000 ]; do i=$((i + 1)); done; \
                  for cpu in 0 1; do taskset -c $cpu sleep 0.2; done; cat /proc/uptime; \
                  dmesg | grep 'as init process'; ! dmesg | grep -iE 'unstable|skew|stall|call trace'";
    let cache = scratch();
    let start = |engine| {
        let mut command = Command::new(ASFVM);
        command.args(["run", "--engine", engine, "--timeout", crate::support::TIMEOUT_SECONDS]);
        command.arg("--kernel").arg(Linux::get("default").image);
        let stats = cache.path().join("stats");
        command.arg("--stats").arg(&stats).args([BUSYBOX, "sh", "-ec", script]);
        let began = Instant::now();
        let run = Run::from(command.env("XDG_CACHE_HOME", cache.path()).output().unwrap()).exits(0);
        let seconds = began.elapsed().as_secs_f64();
        let stats: serde_json::Value =
            serde_json::from_slice(&std::fs::read(stats).unwrap()).unwrap();
        assert_eq!(stats["engine"]["native_entries"] != 0, engine == "auto", "{stats}");

        let text = run.text();
        let [uptime, boot] = text.lines().collect::<Vec<_>>()[..] else { panic!("{run}") };
        let uptime: f64 = uptime.split(' ').next().unwrap().parse().unwrap();
        (boot.to_owned(), uptime, seconds)
    };
    let (boot, _, cold_seconds) = start("auto");
    let init_started: f64 = boot[1..].split(']').next().unwrap().trim().parse().unwrap();
    for engine in ["interp", "auto"] {
        let (same_boot, uptime, seconds) = start(engine);
        assert_eq!(same_boot, boot);
        assert!((init_started + 0.3..cold_seconds + seconds).contains(&uptime), "{uptime} {boot}");
    }
}
