//! Programs from Debian's packages, each sized to take about 0.3 s on the host.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::support::{ROOT, succeed};
use crate::workloads::{Workload, scaled};

/// What they need beyond what the tests do.
const PACKAGES: [(&str, &str); 8] = [
    ("bzip2", "/usr/bin/bzip2"),
    ("zstd", "/usr/bin/zstd"),
    ("sqlite3", "/usr/bin/sqlite3"),
    ("python3", PYTHON),
    ("lua5.4", "/usr/bin/lua5.4"),
    ("lame", "/usr/bin/lame"),
    ("sox", SOX),
    ("default-jdk-headless", "/usr/bin/jlink"),
];
const PYTHON: &str = "/usr/bin/python3";
const SOX: &str = "/usr/bin/sox";

/// The programs of the geometric means.
#[rustfmt::skip]
pub const REAL: [&str; 16] = [
    "gzip", "bzip2", "zstd", "xz-2", "sqlite", "python", "perl", "lua", "java", "shell", "pipe",
    "cc1", "lame", "sox", "gzip-32bit", "mawk-32bit",
];
/// These keep more than one CPU busy.
pub const PARALLEL: [&str; 3] = ["xz-2", "java", "pipe"];
pub const FLOATING_POINT: [&str; 3] = ["lame", "sox", "float"];

/// The command that installs what this machine lacks, if anything.
pub fn installation() -> Option<String> {
    let lacking = PACKAGES.iter().filter(|(_, program)| !Path::new(program).exists());
    let packages: Vec<_> = lacking.map(|&(package, _)| package).collect();
    (!packages.is_empty()).then(|| format!("scripts/install-tools {}", packages.join(" ")))
}

fn lines(command: &mut Command) -> Vec<String> {
    String::from_utf8(succeed(command)).unwrap().lines().map(String::from).collect()
}

/// Makes a file or folder, unless an earlier run has.
fn input(built: &Path, name: &str, make: impl FnOnce(&Path)) -> String {
    let (path, partial) = (built.join(name), built.join(format!("partial-{name}")));
    if !path.exists() {
        make(&partial);
        fs::rename(partial, &path).unwrap();
    }
    path.display().to_string()
}

/// Code, tables and text: Python's binary, over and over.
fn sample(built: &Path, bytes: u64) -> String {
    let bytes = scaled(bytes);
    input(built, &format!("sample-{bytes}"), |path| {
        let endless = fs::read(PYTHON).unwrap().into_iter().cycle();
        fs::write(path, Vec::from_iter(endless.take(bytes as usize))).unwrap();
    })
}

fn sound(built: &Path, milliseconds: u64) -> String {
    let seconds = (scaled(milliseconds) as f64 / 1e3).to_string();
    input(built, &format!("sound-{seconds}.wav"), |path| {
        let mut sox = Command::new(SOX);
        sox.args("-R -D -n -r 44100 -c 2 -b 16".split(' ')).arg(path).args(["synth", &seconds]);
        succeed(sox.args("sawtooth 110-1760 pinknoise gain -9".split(' ')));
    })
}

/// Files of up to 4 KiB, a hundred to a folder.
fn small_files(built: &Path, count: u64) -> String {
    let count = scaled(count);
    input(built, &format!("files-{count}"), |path| {
        for number in 0..count {
            let folder = path.join((number / 100).to_string());
            fs::create_dir_all(&folder).unwrap();
            let text = format!("a line of file {number}\n").repeat(number as usize % 180 + 1);
            fs::write(folder.join(number.to_string()), text).unwrap();
        }
    })
}

/// Those of [`REAL`], and `files`.
pub fn all(built: &Path) -> Vec<Workload> {
    let own = |name: &str| built.join(name).display().to_string();
    let source = |name: &str| format!("{ROOT}/benches/workloads/scripts/{name}");
    let (new, size) = (Workload::new, |count| scaled(count).to_string());

    let cc1 = lines(Command::new("gcc").arg("-print-prog-name=cc1")).remove(0);
    let library = "import os; print(os.path.dirname(os.__file__))";
    let library = lines(Command::new(PYTHON).args(["-I", "-c", library])).remove(0);
    let modules = ["os", "encodings/__init__", "encodings/aliases", "encodings/utf_8"];
    let java = lines(Command::new("find").args([&own("java"), "-type", "f"]));
    let tools =
        |names: &str| Vec::from_iter(names.split(' ').map(|name| format!("/usr/bin/{name}")));

    let (large, small) = (sample(built, 4_000_000), sample(built, 2_500_000));
    let orders = format!("CREATE TABLE size AS SELECT {} AS n", size(80_000));
    let pipe = format!(
        "/usr/bin/dd if=/dev/zero bs=32 count={} status=none | /usr/bin/cksum",
        size(200_000)
    );
    let read = format!(".read '{}'", source("orders.sql"));
    let ledger = format!("-vlines={}", size(200_000));
    let classes = format!("--class-path={}", built.display());
    vec![
        new("gzip", &["/bin/gzip", "-7nc", &large], ""),
        new("bzip2", &["/usr/bin/bzip2", "-c", &small], ""),
        new("zstd", &["/usr/bin/zstd", "--single-thread", "-12c", &large], ""),
        new("xz-2", &["/usr/bin/xz", "-T2", "--block-size=256K", "-1c", &large], ""),
        new("sqlite", &["/usr/bin/sqlite3", "-init", "/dev/null", ":memory:", &orders, &read], "")
            .reading([source("orders.sql")]),
        new("python", &[PYTHON, "-ISB", &source("words.py")], &size(50))
            .reading(modules.map(|module| format!("{library}/{module}.py"))),
        new("perl", &["/usr/bin/perl", &source("logs.pl")], &size(60_000)),
        new("lua", &["/usr/bin/lua5.4", &source("routes.lua")], &size(15)),
        new(
            "java",
            &[&own("java/bin/java"), &classes],
            &format!("-XX:+UseSerialGC -XX:-UsePerfData -Xms32m -Xmx64m Orders {}", size(15)),
        )
        .reading(java)
        .reading([own("Orders.class")]),
        new("shell", &["/bin/dash", &source("names.sh")], &size(60))
            .reading(tools("basename dirname expr"))
            .reading(["/bin/sed".into()]),
        new("pipe", &["/bin/dash", "-c", &pipe], "").reading(tools("dd cksum")),
        new("cc1", &[&cc1, &own("containers.i")], "-quiet -fpreprocessed -O2 -o -"),
        new("lame", &["/usr/bin/lame", "--quiet", &sound(built, 18_000)], "-"),
        new(
            "sox",
            &[SOX, "-D", "--single-threaded", &sound(built, 30_000)],
            "-t s16 - reverb rate -v 48000",
        ),
        new("gzip-32bit", &[&own("i386/gzip"), "-7nc", &large], ""),
        new("mawk-32bit", &[&own("i386/mawk"), &ledger, "-f", &source("ledger.awk")], ""),
        // The guest has not seen these files before.
        new("files", &["/bin/dash", "-c", COUNT_LINES, &small_files(built, 20_000)], ""),
    ]
}

const COUNT_LINES: &str = r#"/bin/grep -rh "file .*77$" "$0" | /usr/bin/wc"#;
