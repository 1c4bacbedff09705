//! Runs a range of seeds, each in an asfvm of its own, as many at once as the host has cores.

mod spool;

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, IsTerminal, Read, Seek, stdin};
use std::ops::RangeInclusive;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{self, Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver};
use std::thread;

use parking_lot::Mutex;
use rustix::fs::{MemfdFlags, memfd_create};
use rustix::process::{Signal, getpid, getppid, set_parent_process_death_signal};

use self::spool::Spool;
use super::{Error, Options};
use crate::host::signals::Signals;
use crate::linux::lookup;
use crate::observe::Stats;

/// How much of the end of a seed's output is kept.
const KEPT_OUTPUT: usize = 2048;
const NOTHING: &str = "/dev/null";

pub enum Event {
    /// These come in the order of the seeds.
    Started(u64),
    Ended(u64, Box<Trial>),
    Finished,
    /// asfvm received this signal.
    Interrupted(i32),
    Failed(Error),
}

/// What became of one seed.
pub struct Trial {
    pub status: ExitStatus,
    /// The end of its standard output and error.
    pub output: Vec<u8>,
    /// `None` if no guest was started, or asfvm itself was killed.
    pub stats: Option<Stats>,
}

/// The standard input of every seed.
#[derive(Clone)]
pub struct Input(Source);

#[derive(Clone)]
enum Source {
    /// By its name, and a path that leads to this very file.
    File(PathBuf, PathBuf),
    Stream(Arc<Spool>),
}

impl Input {
    /// asfvm's own, except that a terminal is left unread.
    pub fn inherited() -> Self {
        let alias = PathBuf::from("/proc/self/fd/0");
        let file = stdin().as_fd().try_clone_to_owned().map(File::from);
        let whole = file.is_ok_and(|mut file| {
            file.metadata().is_ok_and(|about| about.is_file())
                && file.stream_position().is_ok_and(|position| position == 0)
        });
        Self(match fs::canonicalize(&alias) {
            _ if stdin().is_terminal() => Source::File(NOTHING.into(), NOTHING.into()),
            Ok(name) if name == Path::new(NOTHING) => Source::File(name, alias),
            Ok(name) if whole && File::open(&alias).is_ok() => Source::File(name, alias),
            _ => Source::Stream(Spool::of_stdin()),
        })
    }

    /// A file that has the same contents, if one is known.
    pub fn file(&self) -> Option<PathBuf> {
        match &self.0 {
            Source::File(name, _) => Some(name.clone()),
            Source::Stream(spool) => spool.is_empty().then(|| NOTHING.into()),
        }
    }

    /// Whether it had bytes that no file keeps.
    pub fn was_consumed(&self) -> bool {
        matches!(&self.0, Source::Stream(spool) if spool.has_bytes())
    }
}

/// Starts the range. `command` gives a seed's subcommand and its arguments. The seeds that are
/// still running end with this process.
pub fn start(
    options: &Options,
    range: RangeInclusive<u64>,
    input: &Input,
    command: impl Fn(u64) -> Vec<OsString> + Send + 'static + Sync,
) -> Result<Receiver<Event>, Error> {
    // A download shows its progress only from here.
    lookup::kernel(options.kernel.as_deref())?;
    let (events, receiver) = mpsc::channel();
    let interrupted = events.clone();
    Signals::watch(move |signal| _ = interrupted.send(Event::Interrupted(signal)))
        .map_err(Error::host("watch for signals"))?;

    let (range, input) = (Mutex::new(range), input.clone());
    thread::spawn(move || {
        let next = || {
            let mut range = range.lock();
            range.next().filter(|&seed| events.send(Event::Started(seed)).is_ok())
        };
        let work = || {
            while let Some(seed) = next() {
                _ = events.send(match try_seed(&command(seed), &input) {
                    Ok(trial) => Event::Ended(seed, Box::new(trial)),
                    Err(error) => Event::Failed(Error::host("start asfvm for a seed")(error)),
                });
            }
        };
        let cores = thread::available_parallelism().map_or(1, usize::from);
        thread::scope(|scope| (0..cores).for_each(|_| _ = scope.spawn(work)));
        _ = events.send(Event::Finished);
    });
    Ok(receiver)
}

fn try_seed(words: &[OsString], input: &Input) -> io::Result<Trial> {
    let stats = File::from(memfd_create("stats", MemfdFlags::CLOEXEC)?);
    let (output, writer) = io::pipe()?;
    let mut command = Command::new("/proc/self/exe");
    command.arg0("asfvm").arg(&words[0]);
    command.arg(format!("--stats=/proc/{}/fd/{}", process::id(), stats.as_raw_fd()));
    command.args(&words[1..]).stdout(writer.try_clone()?).stderr(writer);
    match &input.0 {
        Source::File(_, alias) => command.stdin(File::open(alias)?),
        Source::Stream(_) => command.stdin(Stdio::piped()),
    };
    // Ctrl-C must not reach the guest's program, whose death would pass for a failure.
    command.process_group(0);
    let parent = getpid();
    let die_with_parent = move || {
        set_parent_process_death_signal(Some(Signal::KILL))?;
        if getppid() == Some(parent) { Ok(()) } else { Err(io::ErrorKind::NotFound.into()) }
    };
    // SAFETY: the closure only makes system calls.
    let mut child = unsafe { command.pre_exec(die_with_parent) }.spawn()?;
    drop(command);

    let pipe = child.stdin.take();
    let finish = || (end_of(output), child.wait());
    let (output, status) = match (&input.0, pipe) {
        (Source::Stream(spool), Some(pipe)) => spool.feed_during(pipe, finish),
        _ => finish(),
    };
    let stats = serde_json::from_reader(io::BufReader::new(stats)).ok();
    Ok(Trial { status: status?, output, stats })
}

fn end_of(mut output: impl Read) -> Vec<u8> {
    let mut kept = Vec::new();
    while output.by_ref().take(1 << 16).read_to_end(&mut kept).is_ok_and(|length| length > 0) {
        kept.drain(..kept.len().saturating_sub(KEPT_OUTPUT));
    }
    kept
}
