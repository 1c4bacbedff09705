//! What must work alike on every kind of host: timers, hypercalls, and events that meet a change
//! of engine.

use std::path::PathBuf;
use std::time::SystemTime;

use tempfile::TempDir;

use crate::support::{Asfvm, BUSYBOX, FORCE_CHANGES, Host, Linux, Run, gcc, succeed};

/// Raises the rounds of `events.c`, for a long run.
const ROUNDS: &str = "ASFVM_EVENT_ROUNDS";
/// How many kinds of event `events.c` has.
const KINDS: usize = 24;

/// `$1` is the module, and `$2` the program that reads its clock.
const KEEP_TIME: &str = r#"for cpu in $(seq $(nproc)); do taskset -c $((cpu - 1)) sleep 0.1; done
    insmod "$1"; "$2""#;

/// Static programs from `tests/guests`, in a folder that a guest can see.
struct Programs(TempDir);

impl Programs {
    fn new() -> Self {
        Self(tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap())
    }

    fn build(&self, name: &str, bits: u32) -> PathBuf {
        let program = self.0.path().join(format!("{name}{bits}"));
        succeed(
            gcc(&program)
                .args(["-static", "-s", "-fno-pie", "-pthread", "-msse2", "-mno-red-zone"])
                .args([
                    "-Ifirmware/linux",
                    &format!("-m{bits}"),
                    &format!("tests/guests/{name}.c"),
                ]),
        );
        program
    }
}

/// The rigs' clocks have only the day in common with this machine's.
fn has_kept_time(run: &Run) {
    let text = run.text();
    let seconds = text.lines().find_map(|line| line.strip_prefix("ptp ")?.parse::<u64>().ok());
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
    assert!(seconds.is_some_and(|seconds| seconds.abs_diff(now) < 24 * 3600), "{run}");
}

/// How a host is tested.
struct Plan {
    host: Host,
    changes: &'static str,
    /// Of each kind of event, in 32-bit and in 64-bit code.
    rounds: [u32; 2],
    /// The kinds that this host's CPU cannot raise.
    left_out: &'static [&'static str],
}

impl Plan {
    /// The commands that raise the events.
    fn events(&self) -> String {
        let long_run = std::env::var(ROUNDS).ok().map(|text| text.parse::<u32>().expect(ROUNDS));
        let [narrow, wide] = long_run.map_or(self.rounds, |rounds| [rounds; 2]);
        let left_out: String = self.left_out.iter().map(|kind| format!(" {kind} 0")).collect();
        // After one step, a hardware KVM is left alone. So stepping comes last, and in a rig, where
        // the interpreter is very slow, it is soon over.
        let steps = if self.host.rig().is_some() { 3 } else { wide };
        format!(
            r#""$3" {narrow} single_step 0{left_out}; "$4" {wide} single_step {steps}{left_out}"#
        )
    }

    /// Does everything in one guest. A rig runs it twice, so as to boot without forced changes.
    fn passes(self) -> Run {
        let programs = Programs::new();
        let kernel = Linux::get("default").image;
        let script = format!("{KEEP_TIME}; {}", self.events());
        let mut command = Asfvm::new(self.host, "run", &kernel).calmly_first_in_the_rig();
        if std::env::var_os(ROUNDS).is_some() {
            command = command.args(["--timeout", "3600"]);
        }
        let run = command
            .args(["--cpus", "2", "--memory", "256M", BUSYBOX, "sh", "-ec", &script, "sh"])
            .arg(kernel.with_file_name("ptp_kvm.ko"))
            .args(
                [("ptp", 64), ("events", 32), ("events", 64)]
                    .map(|(name, bits)| programs.build(name, bits)),
            )
            .run_with(|command| _ = command.env(FORCE_CHANGES, self.changes))
            .exits(0);
        let runs = if self.host.rig().is_some() { 2 } else { 1 };
        let text = run.text();
        let left_out = text.lines().filter_map(|line| line.strip_prefix("LEFT OUT "));
        let passed = text.matches("PASS ").count();
        assert_eq!(passed + left_out.clone().count(), runs * 2 * KINDS, "{run}");
        let unplanned = left_out.filter(|kind| !self.left_out.contains(kind));
        assert_eq!(Vec::from_iter(unplanned), ["single_step"].repeat(runs), "{run}");
        has_kept_time(&run);
        assert!(run.stat("regions.committed") > 0.0, "{run}");
        run
    }

    fn passes_on_kvm(self) {
        let run = self.passes();
        assert!(run.stat("engine.forced_exits") > 50.0, "{run}");
        assert!(run.stat("engine.asf_traps") > 0.0, "{run}");
    }
}

#[test]
fn the_interpreter_keeps_time_and_events() {
    Plan { host: Host::Interp, changes: "", rounds: [100; 2], left_out: &[] }.passes();
}

#[test]
#[ignore = "needs /dev/kvm"]
fn this_machines_kvm_keeps_time_and_events() {
    // PVM does not run 32-bit code.
    Plan { host: Host::Kvm, changes: "300,60", rounds: [100, 3000], left_out: &[] }.passes_on_kvm();
}

#[test]
fn kvm_amd_keeps_time_and_events() {
    // QEMU raises no #AC or #XM, and #GP for a stack that is not canonical.
    let left_out = &["alignment_check", "sse", "stack"];
    Plan { host: Host::Rig, changes: "300,3000", rounds: [50; 2], left_out }.passes_on_kvm();
}

#[test]
fn kvm_intel_keeps_time_and_events() {
    Plan { host: Host::IntelRig, changes: "300,3000", rounds: [50; 2], left_out: &[] }
        .passes_on_kvm();
}
