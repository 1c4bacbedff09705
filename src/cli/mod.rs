//! Arguments, messages and exit codes.

mod arguments;
mod doctor;
mod inject;
mod manual;
mod report;
mod sdk;
mod seeds;
mod summary;
mod sweep;

use std::ffi::OsString;
use std::fmt::Display;
use std::fs::File;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;

use self::arguments::{Arguments, Command, MachineArguments};
use crate::host::signals::die_of;
use crate::launch::{self, Ending, Finished, Hardware, Options};
use crate::observe::Stats;
use crate::trace::{Trace, WriteError};

// As in timeout(1), env(1) and `docker run`, which leave the lower codes to the program.
const TIMED_OUT: u8 = 124;
const FAILED: u8 = 125;
const CANNOT_RUN: u8 = 126;
const NOT_FOUND: u8 = 127;
const KILLED_BY: u8 = 128;

#[derive(Debug, thiserror::Error)]
enum Error {
    #[error(transparent)]
    Launch(#[from] launch::Error),
    #[error(transparent)]
    Trace(#[from] WriteError),
    #[error(transparent)]
    Report(#[from] report::Error),
    #[error(transparent)]
    Seeds(#[from] seeds::Error),
    #[error(transparent)]
    Inject(#[from] crate::inject::Error),
    #[error(transparent)]
    Sweep(#[from] sweep::Error),
    #[error("cannot write statistics to {}: {source}", path.display())]
    Stats { path: PathBuf, source: io::Error },
    #[error(transparent)]
    Sdk(#[from] sdk::Error),
    #[error("cannot write to standard output: {0}")]
    Output(io::Error),
}

/// Runs the `asfvm` command with the process's arguments and returns its exit status.
pub fn main() -> ExitCode {
    // RUST_LOG would be meant for the guest's program, which inherits the environment.
    let _ = env_logger::try_init_from_env(env_logger::Env::new().filter("ASFVM_LOG"));
    ExitCode::from(match Arguments::try_parse() {
        Ok(arguments) => execute(arguments.command).unwrap_or_else(fail),
        Err(usage) => {
            let _ = usage.print();
            if usage.use_stderr() { FAILED } else { 0 }
        }
    })
}

fn execute(command: Command) -> Result<u8, Error> {
    if let Command::Demo(machine) | Command::Run { machine, .. } | Command::Boot { machine, .. } =
        &command
    {
        if let Some(range) = machine.seeding.seeds.clone() {
            return seeds::explore(&machine.options(), range, stats_writer(machine)?);
        } else if machine.injecting.sweeps().next().is_some() {
            return sweep::sweep(machine, stats_writer(machine)?);
        }
    }
    let finished = match command {
        Command::Doctor => {
            let (report, healthy) = doctor::examine();
            print(&report)?;
            return Ok(if healthy { 0 } else { FAILED });
        }
        Command::Report(report) => return print(report.execute()?).map(|()| 0),
        Command::Completions { shell } => return print(manual::completions(shell)).map(|()| 0),
        Command::Man => return print(manual::page().map_err(Error::Output)?).map(|()| 0),
        Command::ClearCache => return Ok(launch::clear_cache().map(|()| 0)?),
        Command::Sdk(arguments) => return print(&sdk::write(&arguments)?).map(|()| 0),
        Command::Demo(machine) => {
            let finished = start(&machine, None, launch::demo)?;
            if let Ending::Exited(0) = finished.ending {
                print(summary::of(&finished.stats))?;
            }
            finished
        }
        Command::Run { machine, rw, command } => start(&machine, command.first(), |options| {
            launch::run(options, &rw, &command[0], &command[1..])
        })?,
        Command::Boot { machine, initrd, append, disk, tap } => start(&machine, None, |options| {
            let hardware = Hardware { disks: disk, tap };
            launch::boot(options, initrd.as_deref(), &append.unwrap_or_default(), &hardware)
        })?,
    };
    Ok(conclude(finished))
}

/// Runs a guest and writes its trace and its statistics, however it ends.
fn start(
    machine: &MachineArguments,
    program: Option<&OsString>,
    guest: impl FnOnce(&Options) -> Result<Finished, launch::Error>,
) -> Result<Finished, Error> {
    let trace = machine.trace.as_deref().map(Trace::create).transpose()?;
    let injections = machine.injecting.prepare(&machine.options(), program)?;
    let options = Options { trace, injections, ..machine.options() };
    let write_stats = stats_writer(machine)?;
    let mut finished = launch::traced(&options, guest)?;
    if let Some(injections) = &options.injections {
        finished.stats.injections = injections.stats(machine.stats.is_some());
    }
    write_stats(&finished.stats).map(|()| finished)
}

/// Opens the file of `--stats` at once, so that a wrong path does not cost a whole run.
fn stats_writer(
    machine: &MachineArguments,
) -> Result<impl FnOnce(&Stats) -> Result<(), Error>, Error> {
    let failed = |source| Error::Stats { path: machine.stats.clone().unwrap_or_default(), source };
    let file = machine.stats.as_ref().map(File::create).transpose().map_err(failed)?;
    Ok(move |stats: &Stats| {
        inject::mention_unfired(stats);
        let Some(mut file) = file else { return Ok(()) };
        let json = serde_json::to_string_pretty(stats).map_err(io::Error::from);
        json.and_then(|json| writeln!(file, "{json}")).map_err(failed)
    })
}

/// Explains an ending that needs it, and returns the exit status.
fn conclude(finished: Finished) -> u8 {
    if !finished.unseen_log.is_empty() {
        say(format_args!("the guest's kernel log ends:\n  {}", finished.unseen_log.join("\n  ")));
    }
    let signal = match finished.ending {
        Ending::Killed(signal) => Some(signal),
        _ => None,
    };
    let has_kernel_died = matches!(
        finished.ending,
        Ending::Failed(
            launch::Error::Panic(_) | launch::Error::TripleFault { .. } | launch::Error::Halted
        )
    );
    let (status, crashed) = match finished.ending {
        Ending::Exited(status) => (status, false),
        Ending::Killed(signal) => {
            (KILLED_BY + signal as u8, [libc::SIGSEGV, libc::SIGILL].contains(&signal))
        }
        Ending::Interrupted(signal) => die_of(signal),
        Ending::Timeout => {
            say("timed out: the guest was still running at the end of --timeout");
            (TIMED_OUT, false)
        }
        Ending::Failed(error) => (fail(error.into()), true),
    };
    if let Some(debugger) = finished.debugger {
        debugger.finish(status, signal);
    }
    if let Some(casualty) = finished.casualty {
        say(casualty);
    }
    match (finished.out_of_memory && status != 0, finished.advised_memory) {
        (true, Some(size)) => {
            say(format_args!("the guest ran out of memory; raise --memory to {size}"))
        }
        (true, None) => say("the guest ran out of memory; raise --memory"),
        (false, Some(size)) if has_kernel_died => {
            say(format_args!("the kernel may have had too little memory; try --memory {size}"));
        }
        (false, _) => {}
    }
    if let Some(rule) = finished.relaxed_rule.filter(|_| crashed) {
        say(format_args!("{rule}; code written for AMD's simulator needs --asf-isa 2010"));
    }
    status
}

fn fail(error: Error) -> u8 {
    say(&error);
    match error {
        Error::Launch(launch::Error::Program(error)) if error.is_not_found() => NOT_FOUND,
        Error::Launch(launch::Error::Program(_)) => CANNOT_RUN,
        _ => FAILED,
    }
}

/// Unlike `eprintln!`, does not panic when standard error is closed.
fn say(message: impl Display) {
    let _ = writeln!(io::stderr(), "asfvm: {message}");
}

fn print(text: impl AsRef<[u8]>) -> Result<(), Error> {
    match io::stdout().write_all(text.as_ref()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => die_of(libc::SIGPIPE),
        result => result.map_err(Error::Output),
    }
}
