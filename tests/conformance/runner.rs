//! Runs many guests from one shell script, so that the rig has to boot only once.

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};

use crate::guests::Guest;
use crate::support::{ASFVM, BUSYBOX, FORCE_CHANGES, Host, JIT, scratch, succeed};

/// Only ever reached by a guest that hangs.
const TIMEOUT_SECONDS: &str = "120";
/// Ends a guest's output, and then its status and statistics.
const SEPARATOR: &str = "=====";

/// The guest code that a host runs on KVM.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Native {
    Nothing,
    /// Nothing, and every block is compiled at its first entry.
    Compiled,
    /// 64-bit code in ring 3, as on PVM.
    User64,
    Everything,
}

pub struct Outcome {
    /// Repeats the run.
    pub command: String,
    pub output: String,
    pub status: i32,
    pub stats: serde_json::Value,
}

fn quote(path: impl AsRef<Path>) -> String {
    format!("'{}'", path.as_ref().to_str().unwrap().replace('\'', r"'\''"))
}

fn command(native: Native, changes: &str, guest: &Guest) -> String {
    let (engine, word) = match native {
        Native::Nothing | Native::Compiled => ("interp", ""),
        // The guests need not spin to get to KVM.
        _ if !changes.is_empty() => ("kvm", ""),
        Native::User64 => ("kvm", "native-user64"),
        Native::Everything => ("kvm", "native"),
    };
    let jit = if native == Native::Compiled { format!("{JIT}=eager ") } else { String::new() };
    format!(
        "{jit}{FORCE_CHANGES}={changes} {} boot --engine {engine} --memory 64M --kernel {} --append '{} {word}' {}",
        quote(ASFVM),
        quote(guest.image()),
        guest.words,
        guest.options.join(" "),
    )
}

/// Each guest comes with the changes to force on it, which may be empty.
pub fn run(host: Host, native: Native, guests: &[(&Guest, &str)]) -> Vec<Outcome> {
    let folder = scratch();
    let script = folder.path().join("script");
    let commands: Vec<String> =
        guests.iter().map(|(guest, changes)| command(native, changes, guest)).collect();
    fs::write(&script, script_for(&commands, folder.path())).unwrap();

    let mut shell = Command::new(BUSYBOX);
    if let Some(rig) = host.rig() {
        shell = rig;
        for file in
            guests.iter().map(|(guest, _)| guest.image()).chain([ASFVM.into(), script.clone()])
        {
            shell.arg("--in").arg(file);
        }
        shell.arg(BUSYBOX);
    }
    let text = succeed(shell.arg("sh").arg(&script).stdin(Stdio::null()));
    let text = String::from_utf8_lossy(&text).replace('\r', "");
    let parts: Vec<&str> = text.split(SEPARATOR).collect();
    let outcome = |(command, parts): (String, &[&str])| {
        let (status, stats) = parts[1].split_once('\n').unwrap();
        Outcome {
            command,
            output: parts[0].trim_start_matches('\n').into(),
            status: status.parse().unwrap(),
            stats: serde_json::from_str(stats).unwrap_or_default(),
        }
    };
    commands.into_iter().zip(parts.chunks_exact(2)).map(outcome).collect()
}

/// Runs the commands two at a time, as the AMD rig has two CPUs, and prints their results in order.
/// Each goes to the worker that first makes its directory.
fn script_for(commands: &[String], folder: &Path) -> String {
    let jobs = commands.iter().enumerate().map(|(job, command)| {
        format!(
            "if mkdir {job} 2>/dev/null; then\n\
             {command} --timeout {TIMEOUT_SECONDS} --stats {job}/stats\n\
             echo {SEPARATOR}$?; cat {job}/stats; echo {SEPARATOR}\n\
             fi >>{job}.out 2>&1\n"
        )
    });
    format!(
        "cd {} || exit\nwork() {{\n{}}}\nwork & work; wait\n\
         for job in $(seq 0 {}); do cat $job.out; done\n",
        quote(folder),
        jobs.collect::<String>(),
        commands.len() - 1,
    )
}
