//! Running a workload on the host, in asfvm or in QEMU, under the stopwatch.

use std::io::{BufRead, BufReader};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Instant;
use std::{env, fs};

use tempfile::TempDir;

use crate::support::{ASFVM, BUSYBOX, Linux, TIMEOUT_SECONDS, scratch, succeed};
use crate::workloads::{self, Workload};

pub const MEMORY: &str = "512M";
const QEMU: &str = "qemu-system-x86_64";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Place {
    Host,
    Auto,
    Interp,
    /// As `Auto`, with `--trace`.
    Traced,
    Tcg,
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

/// An initramfs of everything under `root`.
pub fn pack(root: &Path) -> Vec<u8> {
    succeed(Command::new(BUSYBOX).args(["sh", "-c", "find . | cpio -o -H newc"]).current_dir(root))
}

pub fn qemu_version() -> String {
    let text = String::from_utf8(succeed(Command::new(QEMU).arg("--version"))).unwrap();
    text.lines().next().unwrap_or_default().into()
}

pub fn qemu(linux: &Linux, initrd: &Path, command_line: &str) -> Command {
    let mut command = Command::new("timeout");
    command
        .args([TIMEOUT_SECONDS, QEMU, "-accel", "tcg", "-cpu", "max", "-smp", "2", "-m", MEMORY])
        .args(["-nodefaults", "-display", "none", "-no-reboot", "-serial", "stdio"])
        .args(["-append", command_line])
        .args([Path::new("-kernel"), &linux.image, Path::new("-initrd"), initrd]);
    command
}

/// Runs a command that ends in the stopwatch. The guest's clock must agree with ours, which sees
/// the stopwatch's lines a little late.
fn read_stopwatch(command: &mut Command) -> Sample {
    let mut child = command.stdin(Stdio::null()).stdout(Stdio::piped()).spawn().unwrap();
    let lines = BufReader::new(child.stdout.take().unwrap()).lines().map_while(Result::ok);
    let lines: Vec<_> = lines.map(|line| (line, Instant::now())).collect();
    assert!(child.wait().unwrap().success(), "{command:?} failed");
    let [(_, started), (seconds, ended), (output, _)] =
        ["stopwatch: started", "stopwatch: seconds", "stopwatch: output"].map(|key| {
            let found = lines.iter().find_map(|(line, at)| Some((line.split_once(key)?.1, *at)));
            found.unwrap_or_else(|| panic!("{command:?} printed {lines:#?}"))
        });
    let (seconds, ours) = (seconds.trim().parse().unwrap(), (ended - started).as_secs_f64());
    let agree = f64::abs(seconds - ours) < 0.25 + 0.02 * ours;
    assert!(agree, "the guest measured {seconds} s and the host {ours} s: {command:?}");
    Sample { seconds, output: output.trim().into(), instructions: 0.0 }
}

impl Lab {
    pub fn new() -> Self {
        Self {
            asfvm: env::var_os("ASFVM_BENCH_BINARY").map_or(ASFVM.into(), PathBuf::from),
            linux: Linux::get("default"),
            built: workloads::build(),
            folder: scratch(),
        }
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
        let stopwatch = self.built.join("stopwatch").display().to_string();
        let files = workload.files();
        let mut words = vec![stopwatch.as_str()];
        words.extend(files.iter().flat_map(|file| ["-f", file]));
        words.extend(workload.command.iter().map(String::as_str));
        match place {
            Place::Host => read_stopwatch(Command::new(words[0]).args(&words[1..]).env_clear()),
            Place::Auto => self.in_asfvm(workload, "auto", false, &words),
            Place::Traced => self.in_asfvm(workload, "auto", true, &words),
            Place::Interp => self.in_asfvm(workload, "interp", false, &words),
            Place::Tcg => self.in_qemu(&files, &words),
        }
    }

    fn in_asfvm(&self, workload: &Workload, engine: &str, traced: bool, words: &[&str]) -> Sample {
        let run = || self.asfvm_run(&self.linux, engine, workload.cpus);
        // The boot's instructions are to stay out of the count.
        succeed(run().arg("/bin/true"));
        let stats = self.folder.path().join("stats.json");
        let trace = traced.then(|| ["--trace".into(), self.folder.path().join("trace")]);
        let sample = read_stopwatch(
            run().args(trace.iter().flatten()).arg("--stats").arg(&stats).args(words),
        );
        let stats: serde_json::Value = serde_json::from_slice(&fs::read(stats).unwrap()).unwrap();
        assert_eq!(stats["regions"]["committed"], workload.regions, "{}", workload.name);
        let instructions = stats["engine"]["interpreted_instructions"].as_f64().unwrap();
        Sample { instructions, ..sample }
    }

    fn in_qemu(&self, files: &[String], words: &[&str]) -> Sample {
        let root = scratch();
        for file in files.iter().map(String::as_str).chain([BUSYBOX, words[0]]) {
            let copy = root.path().join(&file[1..]);
            fs::create_dir_all(copy.parent().unwrap()).unwrap();
            fs::copy(file, copy).unwrap();
        }
        let quote = |word: &&str| format!("'{}' ", word.replace('\'', r"'\''"));
        let command: String = words.iter().map(quote).collect();
        let init = root.path().join("init");
        // The pause lets the kernel finish starting, and stty waits for the serial line to drain.
        let script = format!("#!{BUSYBOX} sh\nsleep 1\n{command}\nstty sane\npoweroff -f\n");
        fs::write(&init, script).unwrap();
        fs::set_permissions(init, fs::Permissions::from_mode(0o755)).unwrap();
        let initrd = self.folder.path().join("initrd");
        fs::write(&initrd, pack(root.path())).unwrap();
        let options = "console=ttyS0 quiet panic=-1 cryptomgr.notests";
        read_stopwatch(&mut qemu(&self.linux, &initrd, options))
    }
}
