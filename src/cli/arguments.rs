//! The command line's grammar.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::builder::{OsStringValueParser, PossibleValue, PossibleValuesParser, TypedValueParser};
use clap::{Args, CommandFactory, Parser, Subcommand};

use super::inject::InjectArguments;
use super::report::ReportArguments;
use super::sdk::SdkArguments;
use super::seeds::SeedArguments;
use crate::asf::{Isa, Model};
use crate::launch::{Disk, Options};
use crate::vm::{Engine, MAX_CPUS};

const MIB: u64 = 1 << 20;

#[derive(Parser)]
#[command(version, about)]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Boot Linux, run a contended ASF program and show what happened
    Demo(MachineArguments),
    /// Run a host program inside an unmodified Linux guest
    #[command(
        after_help = "Exit status: the program's own, or 128+N if signal N killed it; 124 on \
        timeout; 125 if asfvm or\nthe guest kernel fails; 126 if the program cannot be run; 127 if \
        it is not found."
    )]
    Run {
        #[command(flatten)]
        machine: MachineArguments,
        /// Let the guest change this folder on the host; its other writes are thrown away
        #[arg(long, value_name = "DIR")]
        rw: Vec<PathBuf>,
        /// The program, looked up in PATH, and its arguments
        #[arg(required = true, trailing_var_arg = true, value_name = "PROGRAM")]
        command: Vec<OsString>,
    },
    /// Boot a kernel with its serial console on this terminal (Ctrl-A X quits)
    Boot {
        #[command(flatten)]
        machine: MachineArguments,
        /// Initial RAM disk [default for Linux: a busybox shell]
        #[arg(long, value_name = "FILE")]
        initrd: Option<PathBuf>,
        /// Text for the kernel's command line
        #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
        append: Option<String>,
        /// A raw disk image, read-only with :ro after its name. The first is /dev/vda
        #[arg(long, value_name = "FILE[:ro]", value_parser = OsStringValueParser::new().map(Disk::from))]
        disk: Vec<Disk>,
        /// Connect a network card to this tap device of the host
        #[arg(long, value_name = "NAME")]
        tap: Option<String>,
    },
    /// Explain a trace: which regions abort, why, and who made them
    Report(ReportArguments),
    /// Show what this host offers, and the fix for what it lacks
    Doctor,
    /// Write out the C header, assembler macros, transactional runtime and Rust crate
    Sdk(SdkArguments),
    /// Delete the snapshots from which `run` and `demo` start
    ClearCache,
    /// Print the script that completes asfvm's arguments in a shell
    Completions { shell: clap_complete::Shell },
    /// Print the man page; read it with `asfvm man | man -l -`
    Man,
}

#[derive(Args)]
pub struct MachineArguments {
    /// Number of vCPUs
    #[arg(long, value_name = "N", default_value = "2", value_parser = parse_cpus)]
    cpus: usize,
    /// Guest memory, such as 512M or 2G
    #[arg(long, value_name = "SIZE", default_value = "512M", value_parser = parse_memory)]
    memory: u64,
    /// What runs the guest's code
    #[arg(long, default_value = "auto", value_parser = engine_parser())]
    engine: Engine,
    /// Interpret hot code too, and map no executable memory
    #[arg(long)]
    no_jit: bool,
    /// The guest's kernel: its file, build tree or Debian package [default: the distribution's, fetched once]
    #[arg(long, value_name = "FILE")]
    pub kernel: Option<PathBuf>,
    /// Stop the guest after this long and exit with 124
    #[arg(long, value_name = "SECONDS", value_parser = parse_timeout)]
    timeout: Option<Duration>,
    /// Write counts of regions, aborts and instructions to this file as JSON
    #[arg(long, value_name = "FILE")]
    pub stats: Option<PathBuf>,
    /// Record every region in this file, for `asfvm report`
    #[arg(long, value_name = "FILE")]
    pub trace: Option<PathBuf>,
    #[command(flatten)]
    pub seeding: SeedArguments,
    #[command(flatten)]
    pub injecting: InjectArguments,
    #[command(flatten)]
    debugging: crate::gdb::Arguments,
    /// The hardware that holds protected lines: llb-N, c4, c8, lc, as, or off for no ASF
    #[arg(long, value_name = "MODEL", default_value_t)]
    asf_model: Model,
    /// The revision of ASF: spec, or 2010 for that of AMD's simulator
    #[arg(long, value_name = "ISA", default_value_t)]
    asf_isa: Isa,
    /// Boot afresh, and keep no snapshot of the boot
    #[arg(long)]
    no_cache: bool,
}

impl MachineArguments {
    pub fn options(&self) -> Options {
        Options {
            cpus: self.cpus,
            memory: self.memory,
            engine: self.engine,
            jit: !self.no_jit,
            isa: self.asf_isa,
            model: self.asf_model,
            kernel: self.kernel.clone(),
            timeout: self.timeout,
            seed: self.seeding.seed,
            trace: None,
            stats: None,
            gdb: self.debugging,
            cache: !self.no_cache,
            injections: None,
        }
    }
}

/// An option of `run` that only the program got, which has the last `count` of the `words`.
pub fn stray_option(words: Vec<OsString>, count: usize) -> Option<String> {
    fn name(word: &OsString) -> Option<&str> {
        word.to_str()?.strip_prefix("--")?.split('=').next()
    }
    let (own, programs) = words.split_at(words.len().checked_sub(count)?);
    let candidates = programs.iter().skip(1).take_while(|&word| word != "--").filter_map(name);
    let mut candidates = candidates.filter(|&it| own.iter().all(|word| name(word) != Some(it)));
    let is_ours = |candidate: &&str| {
        let grammar = Arguments::command();
        let mut options =
            grammar.find_subcommand("run").into_iter().flat_map(|it| it.get_arguments());
        options.any(|option| option.get_long() == Some(candidate))
    };
    candidates.find(is_ours).map(String::from)
}

fn engine_parser() -> impl TypedValueParser<Value = Engine> {
    PossibleValuesParser::new([
        PossibleValue::new("auto").help("the fastest that works here; see `asfvm doctor`"),
        PossibleValue::new("kvm").help("KVM, with ASF in the interpreter"),
        PossibleValue::new("interp").help("the interpreter alone"),
    ])
    .map(|name| match name.as_str() {
        "kvm" => Engine::Kvm,
        "interp" => Engine::Interp,
        _ => Engine::Auto,
    })
}

fn parse_cpus(text: &str) -> Result<usize, String> {
    let cpus = text.parse().ok().filter(|cpus| (1..=MAX_CPUS).contains(cpus));
    cpus.ok_or_else(|| format!("expected a number from 1 to {MAX_CPUS}"))
}

/// Units are powers of 1024 however they are spelt. A bare number is MiB, as in QEMU.
fn parse_memory(text: &str) -> Result<u64, &'static str> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let scale = match unit.to_lowercase().as_str() {
        "k" | "kb" | "kib" => 1 << 10,
        "" | "m" | "mb" | "mib" => MIB,
        "g" | "gb" | "gib" => 1 << 30,
        "t" | "tb" | "tib" => 1 << 40,
        _ => return Err("expected a size such as 512M or 2G"),
    };
    let number: f64 = number.trim().parse().map_err(|_| "expected a size such as 512M or 2G")?;
    match (number * scale as f64 / MIB as f64).ceil() {
        ..=0.0 => Err("expected a size above zero"),
        mebibytes => (mebibytes as u64).checked_mul(MIB).ok_or("no machine has that much"),
    }
}

fn parse_timeout(text: &str) -> Result<Duration, &'static str> {
    let timeout = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    timeout.filter(|timeout| !timeout.is_zero()).ok_or("expected a number of seconds above zero")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_as_people_type_them() {
        for (text, mebibytes) in
            [("512", 512), ("512M", 512), ("2g", 2048), ("1 GiB", 1024), ("1.5GB", 1536), ("1k", 1)]
        {
            assert_eq!(parse_memory(text), Ok(mebibytes * MIB), "{text}");
        }
        for text in ["", "G", "0", "-1G", "1X", "1e3", "inf", "99999999999T"] {
            assert!(parse_memory(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_stray_option_is_one_of_ours_that_only_the_program_got() {
        let stray = |own: &str, programs: &str| {
            let words = ["asfvm run", own, programs].join(" ");
            let words = words.split_whitespace().map(OsString::from).collect();
            stray_option(words, programs.split_whitespace().count())
        };
        assert_eq!(stray("", "ls -l --cpus 4").as_deref(), Some("cpus"));
        assert_eq!(stray("--cpus 1 --", "ls --all --seeds=1..9").as_deref(), Some("seeds"));
        assert_eq!(stray("", "ls --rw .").as_deref(), Some("rw"));
        for programs in ["ls --help", "ls --cpusets", "ls cpus", "ls -- --cpus", "ls --disk", ""] {
            assert_eq!(stray("", programs), None, "{programs}");
        }
        assert_eq!(stray("--timeout=9", "pytest --timeout 5"), None);
    }

    #[test]
    fn options_after_the_program_are_its_own() {
        let parsed =
            Arguments::parse_from(["asfvm", "run", "--cpus=3", "ls", "--cpus", "--", "-h"]);
        let Command::Run { machine, command, .. } = parsed.command else { panic!("not `run`") };
        assert_eq!(machine.cpus, 3);
        assert_eq!(command, ["ls", "--cpus", "--", "-h"]);
    }
}
