//! The monitor's own memory during a long run of mixed work.

use std::process::Stdio;
use std::time::Duration;
use std::{fs, thread};

use crate::places::Lab;
use crate::support::{BUSYBOX, succeed};
use crate::workloads::Workload;

const SECONDS: u32 = 90;

/// Resident MiB outside guest RAM, which is what asks for huge pages or comes from the boot cache.
fn beyond_guest_ram(process: u32) -> Option<f64> {
    let (mut total, mut resident, mut cached) = (0.0, 0.0, false);
    for line in fs::read_to_string(format!("/proc/{process}/smaps")).ok()?.lines() {
        match line.split_whitespace().collect::<Vec<_>>()[..] {
            ["Rss:", kib, _] => resident = kib.parse::<f64>().ok()? / 1024.0,
            ["VmFlags:", ref flags @ ..] if !cached && !flags.contains(&"hg") => total += resident,
            [first, ..] if !first.ends_with(':') => cached = line.contains("/asfvm/boots/"),
            _ => {}
        }
    }
    Some(total)
}

/// The peak in MiB after two thirds of a run that repeats all of `mix` at once, and in the last
/// third. The cache of decoded code takes a while to fill.
pub fn peaks(lab: &Lab, engine: &str, mix: &[&Workload]) -> [f64; 2] {
    let repeat = |workload: &&Workload| {
        let command = workload.command.join("' '");
        format!("(while '{command}' >/dev/null; do :; done; kill $$) & ")
    };
    let script = format!("{} sleep {SECONDS}", mix.iter().map(repeat).collect::<String>());
    let run = || lab.asfvm_run(&lab.linux, engine, 2);
    succeed(run().arg("/bin/true"));
    let mut child =
        run().args([BUSYBOX, "sh", "-c", &script]).stdin(Stdio::null()).spawn().unwrap();
    let mut samples = Vec::new();
    while child.try_wait().unwrap().is_none() {
        samples.extend(beyond_guest_ram(child.id()));
        thread::sleep(Duration::from_millis(250));
    }
    assert!(child.wait().unwrap().success(), "a workload failed: {script}");
    let (first, second) = samples.split_at(samples.len() * 2 / 3);
    [first, second].map(|part| part.iter().copied().reduce(f64::max).expect("no sample"))
}
