//! The programs that are timed. Their sources are in `benches/workloads`.

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::support::{ROOT, succeed};

const PYTHON: &str = "/usr/bin/python3";
const SORTS: u64 = 1_200_000;
const REGIONS: u64 = 1_000_000;

pub const REAL: [&str; 5] = ["gzip", "cc1", "python", "float", "spawn"];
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

impl Workload {
    /// Every file that it needs.
    pub fn files(&self) -> Vec<String> {
        let named = self.command.iter().filter(|word| word.starts_with('/'));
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

fn lines(command: &mut Command) -> Vec<String> {
    String::from_utf8(succeed(command)).unwrap().lines().map(String::from).collect()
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
    assert!(Path::new(PYTHON).exists(), "no {PYTHON}; run `scripts/install-tools python3`");
    let own = |name: &str| built.join(name).display().to_string();
    let new = |name, files: &[&str], arguments: &str| {
        let words = files.iter().copied().chain(arguments.split_whitespace());
        let command = words.map(String::from).collect();
        Workload { name, command, data: Vec::new(), cpus: 2, regions: 0 }
    };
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
    let cc1 = lines(Command::new("gcc").arg("-print-prog-name=cc1")).remove(0);
    let library = "import os; print(os.path.dirname(os.__file__))";
    let library = lines(Command::new(PYTHON).args(["-I", "-c", library])).remove(0);
    let modules = ["os", "encodings/__init__", "encodings/aliases", "encodings/utf_8"];
    let script = format!("{ROOT}/benches/workloads/words.py");
    vec![
        plain,
        compute("compute-2", &format!("2 {SORTS}")),
        new("gzip", &["/bin/gzip", "-7nfc", PYTHON], ""),
        new("cc1", &[&cc1, &own("containers.i")], "-quiet -fpreprocessed -O2 -o -"),
        Workload {
            data: modules.map(|module| format!("{library}/{module}.py")).into(),
            ..new("python", &[PYTHON, "-ISB", &script], "100")
        },
        new("float", &[&own("bodies")], "130000"),
        new(NATIVE_ONLY, &[&own("bodies")], "520000"),
        new("spawn", &[&own("spawn")], "800 /bin/true"),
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
    ]
}
