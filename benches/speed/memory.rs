//! The monitor's own memory during a long run.

use std::process::Stdio;
use std::time::Duration;
use std::{fs, thread};

use crate::places::{Lab, MEMORY};
use crate::support::{BUSYBOX, succeed};
use crate::workloads::{Workload, scaled};

const MIXED_SECONDS: u64 = 90;
const NEW_CODE_SECONDS: u64 = 24;

/// Resident MiB outside guest RAM, which is what asks for huge pages or comes from the boot cache.
/// Whatever asks for them beyond the guest's size counts in full. A shared page that is mapped twice
/// counts once.
fn beyond_guest_ram(process: u32) -> Option<f64> {
    let (mut total, mut huge, mut cached) = (0.0, 0.0, false);
    let (mut size, mut resident, mut proportional) = (0.0, 0.0, 0.0);
    let mib = |kib: &str| Some(kib.parse::<f64>().ok()? / 1024.0);
    for line in fs::read_to_string(format!("/proc/{process}/smaps")).ok()?.lines() {
        match line.split_whitespace().collect::<Vec<_>>()[..] {
            ["Size:", kib, _] => size = mib(kib)?,
            ["Rss:", kib, _] => resident = mib(kib)?,
            ["Pss:", kib, _] => proportional = mib(kib)?,
            ["VmFlags:", ref flags @ ..] if cached || flags.contains(&"hg") => huge += size,
            ["VmFlags:", ref flags @ ..] if flags.contains(&"sh") => total += proportional,
            ["VmFlags:", ..] => total += resident,
            [first, ..] if !first.ends_with(':') => cached = line.contains("/asfvm/boots/"),
            _ => {}
        }
    }
    let guest: f64 = MEMORY.trim_end_matches('M').parse().expect("a size in MiB");
    Some(total + f64::max(huge - guest, 0.0))
}

/// The [`peaks`] of a run that repeats all of `mix` at once.
pub fn under_mixed_work(lab: &Lab, engine: &str, mix: &[&Workload]) -> [f64; 2] {
    let repeat = |workload: &&Workload| {
        let command = shlex::try_join(workload.command.iter().map(String::as_str)).unwrap();
        format!("(while {command} >/dev/null; do :; done; kill $$) & ")
    };
    let loops: String = mix.iter().map(repeat).collect();
    peaks(lab, engine, &[BUSYBOX, "sh", "-c", &format!("{loops} sleep {}", scaled(MIXED_SECONDS))])
}

/// The [`peaks`] of a guest that makes new code all the time. It prints how much it made.
pub fn under_new_code(lab: &Lab, engine: &str) -> [f64; 2] {
    let program = lab.built.join("new-code").display().to_string();
    peaks(lab, engine, &[&program, &scaled(NEW_CODE_SECONDS).to_string()])
}

/// The peak in MiB in the first two thirds of a run, and in the last third. The caches of code take
/// a while to fill.
fn peaks(lab: &Lab, engine: &str, command: &[&str]) -> [f64; 2] {
    let run = || lab.asfvm_run(&lab.linux, engine, 2);
    succeed(run().arg("/bin/true"));
    let mut child = run().args(command).stdin(Stdio::null()).spawn().unwrap();
    let mut samples = Vec::new();
    while child.try_wait().unwrap().is_none() {
        samples.extend(beyond_guest_ram(child.id()));
        thread::sleep(Duration::from_millis(250));
    }
    assert!(child.wait().unwrap().success(), "a workload failed: {command:?}");
    let (first, second) = samples.split_at(samples.len() * 2 / 3);
    [first, second].map(|part| part.iter().copied().reduce(f64::max).expect("no sample"))
}
