//! Running a workload on the host or in asfvm, under the stopwatch.

use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Instant;
use std::{env, fs};

use tempfile::TempDir;

use crate::support::{ASFVM, Linux, TIMEOUT_SECONDS, scratch, succeed};
use crate::workloads::{self, Workload};

pub const MEMORY: &str = "512M";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Place {
    Host,
    Auto,
    Interp,
    /// As `Auto`, with `--trace`.
    Traced,
}

pub struct Sample {
    pub seconds: f64,
    /// The length and hash of what the workload printed.
    pub output: String,
    /// Interpreted ones, in the whole run.
    pub instructions: f64,
}

/// What all runs share.
pub struct Lab {
    pub asfvm: PathBuf,
    pub linux: Linux,
    pub built: PathBuf,
    /// Holds the boot cache.
    folder: TempDir,
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    (values[values.len() / 2] + values[(values.len() - 1) / 2]) / 2.0
}

/// Runs a command that ends in the stopwatch.
fn time(command: &mut Command) -> Sample {
    let mut child = command.stdin(Stdio::null()).stdout(Stdio::piped()).spawn().unwrap();
    let mut output = BufReader::new(child.stdout.take().unwrap());
    let sample = read_stopwatch(&mut output, &format!("{command:?}"));
    assert!(child.wait().unwrap().success(), "{command:?} failed");
    sample
}

/// Reads up to the stopwatch's last line. The guest's clock must agree with ours, which sees the
/// lines a little late.
pub fn read_stopwatch(output: &mut impl BufRead, what: &str) -> Sample {
    const KEYS: [&str; 3] = ["stopwatch: started", "stopwatch: seconds", "stopwatch: output"];
    let mut lines = Vec::new();
    for line in output.lines().map_while(Result::ok) {
        let is_last = line.contains(KEYS[2]);
        lines.push((line, Instant::now()));
        if is_last {
            break;
        }
    }
    let [(_, started), (seconds, ended), (output, _)] = KEYS.map(|key| {
        let found = lines.iter().find_map(|(line, at)| Some((line.split_once(key)?.1, *at)));
        found.unwrap_or_else(|| {
            let text: Vec<_> = lines.iter().map(|(line, _)| line.as_str()).collect();
            panic!("{what} printed:\n{}", text.join("\n"))
        })
    });
    let (seconds, ours) = (seconds.trim().parse().unwrap(), (ended - started).as_secs_f64());
    let agree = f64::abs(seconds - ours) < 0.25 + 0.02 * ours;
    assert!(agree, "the guest measured {seconds} s and the host {ours} s: {what}");
    Sample { seconds, output: output.trim().into(), instructions: 0.0 }
}

impl Lab {
    pub fn new() -> Self {
        Self::with(env::var_os("ASFVM_BENCH_BINARY").map_or(ASFVM.into(), PathBuf::from))
    }

    pub fn with(asfvm: PathBuf) -> Self {
        Self { asfvm, linux: Linux::get("default"), built: workloads::build(), folder: scratch() }
    }

    /// `asfvm run` with its options, in as bare an environment as QEMU's guest has.
    pub fn asfvm_run(&self, linux: &Linux, engine: &str, cpus: usize) -> Command {
        let mut command = Command::new(&self.asfvm);
        command.env_clear().env("XDG_CACHE_HOME", self.folder.path()).stdin(Stdio::null());
        command.args(["run", "--engine", engine, "--cpus", &cpus.to_string(), "--memory", MEMORY]);
        command.args(["--timeout", TIMEOUT_SECONDS, "--kernel"]).arg(&linux.image);
        command
    }

    pub fn run(&self, workload: &Workload, place: Place) -> Sample {
        let words = workload.timed(&self.built);
        match place {
            Place::Host => time(Command::new(&words[0]).args(&words[1..]).env_clear()),
            Place::Auto => self.in_asfvm(workload, "auto", false, &words),
            Place::Traced => self.in_asfvm(workload, "auto", true, &words),
            Place::Interp => self.in_asfvm(workload, "interp", false, &words),
        }
    }

    fn in_asfvm(
        &self,
        workload: &Workload,
        engine: &str,
        traced: bool,
        words: &[String],
    ) -> Sample {
        let run = || self.asfvm_run(&self.linux, engine, workload.cpus);
        // The boot's instructions are to stay out of the count.
        succeed(run().arg("/bin/true"));
        let stats = self.folder.path().join("stats.json");
        let trace = traced.then(|| ["--trace".into(), self.folder.path().join("trace")]);
        let sample =
            time(run().args(trace.iter().flatten()).arg("--stats").arg(&stats).args(words));
        let stats: serde_json::Value = serde_json::from_slice(&fs::read(stats).unwrap()).unwrap();
        assert_eq!(stats["regions"]["committed"], workload.regions, "{}", workload.name);
        let instructions = stats["engine"]["interpreted_instructions"].as_f64().unwrap();
        Sample { instructions, ..sample }
    }
}
