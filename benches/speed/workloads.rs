//! What is timed. The sources of our own programs are in `benches/workloads`.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use crate::programs;
use crate::support::{BUSYBOX, ROOT, succeed};

const SORTS: u64 = 1_200_000;
const REGIONS: u64 = 1_000_000;

/// These neither read files nor grow their memory.
pub const COMPUTE_BOUND: [&str; 3] = ["compute-1", "compute-2", "float-long"];
/// It would take a minute to interpret.
pub const NATIVE_ONLY: &str = "float-long";

#[derive(Clone)]
pub struct Workload {
    pub name: &'static str,
    pub command: Vec<String>,
    /// What it reads, apart from the files that its command names and their libraries.
    pub data: Vec<String>,
    pub cpus: usize,
    /// How many regions it commits.
    pub regions: u64,
}

/// A size, times `ASFVM_BENCH_SCALE`.
pub fn scaled(size: u64) -> u64 {
    let scale = env::var("ASFVM_BENCH_SCALE").map_or(Some(1.0), |text| text.parse().ok());
    let scale: f64 =
        scale.filter(|&scale| scale > 0.0).expect("ASFVM_BENCH_SCALE is not a positive number");
    (size as f64 * scale).ceil() as u64
}

impl Workload {
    /// The command is `words`, and then `more` split at its spaces.
    pub fn new(name: &'static str, words: &[&str], more: &str) -> Self {
        let command = words.iter().copied().chain(more.split_whitespace()).map(String::from);
        Self { name, command: command.collect(), data: Vec::new(), cpus: 2, regions: 0 }
    }

    pub fn reading(mut self, files: impl IntoIterator<Item = String>) -> Self {
        self.data.extend(files);
        self
    }

    /// The command that runs it under the stopwatch.
    pub fn timed(&self, built: &Path) -> Vec<String> {
        let preloads = self.files().into_iter().flat_map(|file| ["-f".into(), file]);
        let stopwatch = built.join("stopwatch").display().to_string();
        [stopwatch].into_iter().chain(preloads).chain(self.command.clone()).collect()
    }

    /// Writes that command as a script, for QEMU's guest and for whoever wants a profile.
    pub fn write_script(&self, built: &Path) {
        let command = shlex::try_join(self.timed(built).iter().map(String::as_str)).unwrap();
        write_script(&built.join("timed").join(self.name), &format!("exec env -i {command}"));
    }

    /// Every file that it needs.
    pub fn files(&self) -> Vec<String> {
        let named =
            self.command.iter().filter(|word| word.starts_with('/') && Path::new(word).is_file());
        let mut files: Vec<_> = named.chain(&self.data).cloned().collect();
        // It fails for those that are not dynamic programs.
        let listing = Command::new("ldd").args(&files).output().unwrap().stdout;
        let listing = String::from_utf8(listing).unwrap();
        let libraries = listing.split_whitespace().filter(|word| Path::new(word).is_file());
        files.extend(libraries.map(String::from));
        files.sort();
        files.dedup();
        files
    }
}

pub fn write_script(path: &Path, text: &str) {
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, format!("#!{BUSYBOX} sh\n{text}\n")).unwrap();
    fs::set_permissions(path, fs::Permissions::from_mode(0o755)).unwrap();
}

/// Builds the programs, and returns their folder.
pub fn build() -> PathBuf {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("workloads");
    let out = format!("OUT={}", folder.display());
    succeed(Command::new("make").args(["-C", &format!("{ROOT}/benches/workloads"), &out]));
    folder
}

/// A workload's name ends with its number of threads, or with what sets it apart.
/// `seconds` times a workload on the host, by which regions and system calls are spaced.
pub fn all(built: &Path, seconds: impl FnOnce(&Workload) -> f64) -> Vec<Workload> {
    let own = |name: &str| built.join(name).display().to_string();
    let new = Workload::new;
    let compute = |name, arguments: &str| new(name, &[&own("compute")], arguments);
    let plain = compute("compute-1", &format!("1 {SORTS}"));
    let sorts_per_micro = SORTS as f64 / seconds(&plain) / 1e6;
    let broken_up = |name, threads: u64, sorts: u64, by: &str, micros: f64| {
        let every = (sorts_per_micro * micros).max(1.0) as u64;
        let regions = if by == "region" { threads * (sorts / every) } else { 0 };
        Workload { regions, ..compute(name, &format!("{threads} {sorts} {by} {every}")) }
    };
    let regions = |name, threads: usize, each: u64, lines: &str| Workload {
        cpus: threads.max(2),
        regions: threads as u64 * each,
        ..new(name, &[&own("regions")], &format!("{threads} {each} {lines}"))
    };
    let ours = [
        plain,
        compute("compute-2", &format!("2 {SORTS}")),
        new("float", &[&own("bodies")], &scaled(80_000).to_string()),
        new(NATIVE_ONLY, &[&own("bodies")], "520000"),
        new("spawn", &[&own("spawn")], &format!("{} /bin/true", scaled(400))),
        new("clock", &[&own("clock")], &scaled(5_000_000).to_string()),
        broken_up("region-1ms-1", 1, SORTS, "region", 1000.0),
        broken_up("region-1ms-2", 2, SORTS, "region", 1000.0),
        broken_up("region-30us-2", 2, SORTS / 20, "region", 30.0),
        broken_up("region-2us-2", 2, SORTS / 20, "region", 2.0),
        broken_up("syscall-30us-1", 1, SORTS / 10, "syscall", 30.0),
        broken_up("syscall-2us-1", 1, SORTS / 10, "syscall", 2.0),
        regions("regions-1", 1, 10 * REGIONS, "2"),
        regions("regions-called", 1, 5 * REGIONS, "2 called"),
        regions("regions-few", 1, REGIONS, "2"),
        regions("regions-2", 2, 10 * REGIONS, "2"),
        regions("regions-20", 20, REGIONS, "2"),
        regions("regions-shared", 2, REGIONS / 2, "2 shared"),
        regions("lines-20", 1, REGIONS / 2, "20"),
        regions("lines-200", 1, REGIONS / 20, "200"),
    ];
    programs::all(built).into_iter().chain(ours).collect()
}
