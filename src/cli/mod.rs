//! Arguments, messages and exit codes.

mod arguments;
mod doctor;
mod inject;
mod manual;
mod outputs;
mod report;
mod sdk;
mod seeds;
mod summary;
mod sweep;

use std::env;
use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;

use clap::Parser;

use self::arguments::{Arguments, Command, MachineArguments};
use self::outputs::StatsFile;
use crate::host::output;
use crate::host::signals::die_of;
use crate::launch::{self, Ending, Finished, Hardware, Options};
use crate::trace::{self, Trace};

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
    File(#[from] output::Error),
    #[error(transparent)]
    Report(#[from] report::Error),
    #[error(transparent)]
    Seeds(#[from] seeds::Error),
    #[error(transparent)]
    Inject(#[from] crate::inject::Error),
    #[error(transparent)]
    Sweep(#[from] sweep::Error),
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
    match &command {
        Command::Demo(machine) => start(&command, machine, launch::demo),
        Command::Run { machine, rw, command: words } => {
            start(&command, machine, |options| launch::run(options, rw, &words[0], &words[1..]))
        }
        Command::Boot { machine, initrd, append, disk, tap } => {
            start(&command, machine, |options| {
                let hardware = Hardware { disks: disk.clone(), tap: tap.clone() };
                launch::boot(options, initrd.as_deref(), append.as_deref().unwrap_or(""), &hardware)
            })
        }
        Command::Doctor => {
            let (report, healthy) = doctor::examine();
            print(&report).map(|()| if healthy { 0 } else { FAILED })
        }
        Command::Report(report) => print(report.execute()?).map(|()| 0),
        Command::Completions { shell } => print(manual::completions(*shell)).map(|()| 0),
        Command::Man => print(manual::page().map_err(Error::Output)?).map(|()| 0),
        Command::ClearCache => Ok(launch::clear_cache().map(|()| 0)?),
        Command::Sdk(arguments) => print(&sdk::write(arguments)?).map(|()| 0),
    }
}

/// Runs a guest, or one for each seed or offset, and writes its trace and its statistics however
/// it ends.
fn start(
    command: &Command,
    machine: &MachineArguments,
    guest: impl FnOnce(&Options) -> Result<Finished, launch::Error>,
) -> Result<u8, Error> {
    let mut outputs = outputs::of(command, machine);
    let stats = StatsFile::open(machine, &mut outputs)?;
    if let Some(range) = machine.seeding.seeds.clone() {
        return seeds::explore(&machine.options(), range, stats);
    } else if machine.injecting.sweeps().next().is_some() {
        return sweep::sweep(machine, stats);
    }
    let words = if let Command::Run { command, .. } = command { &command[..] } else { &[] };
    let trace = machine.trace.as_ref().map(|path| outputs.open(trace::OUTPUT, path)).transpose()?;
    let options = Options {
        trace: trace.map(Trace::new),
        stats: stats.0.clone(),
        injections: machine.injecting.prepare(&machine.options(), words.first())?,
        ..machine.options()
    };
    let mut finished = launch::traced(&options, guest)?;
    if let Some(injections) = &options.injections {
        finished.stats.injections = injections.stats(machine.stats.is_some());
    }
    stats.write(&finished.stats)?;
    if let (Command::Demo(_), Ending::Exited(0)) = (command, &finished.ending) {
        print(summary::of(&finished.stats))?;
    }
    let has_program_failed = !matches!(finished.ending, Ending::Exited(0) | Ending::Failed(_));
    let status = conclude(finished);
    if has_program_failed
        && let Some(option) = arguments::stray_option(env::args_os().collect(), words.len())
    {
        say(format_args!(
            "--{option} went to the program; if it was meant for asfvm, put it before the \
             program's name"
        ));
    }
    Ok(status)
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
    if let Some(sigill_death) = finished.sigill_death {
        say(sigill_death);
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
