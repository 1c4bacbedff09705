//! Runs one program in a Linux guest, joined to asfvm's standard streams.

mod job;
mod streams;
mod wall_clock;
mod warm;

use std::ffi::OsString;
use std::io::{self, Write, stderr};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{env, thread};

use parking_lot::Mutex;
use rustix::fs::Mode;
use rustix::process::umask;

use self::job::{Inherited, Job, decode_report};
use self::streams::{Relays, Streams};
use self::wall_clock::WallClock;
pub use self::warm::clear_cache;
use super::session::{Control, LINUX_DEFAULTS, Session, Shutdown};
use super::{Ending, Error, Finished, Options, replay};
use crate::devices::channel::{self, Channel, Stream};
use crate::devices::{Clock, Peripherals};
use crate::host::progress::Progress;
use crate::host::signals::{Notice, Signals};
use crate::linux::built_in::{DEMO, DEMO_PATH, INIT, INIT_PATH};
use crate::linux::initramfs::Initramfs;
use crate::linux::program::Program;
use crate::linux::{lookup, modules};
use crate::share::{GuestClock, Share};

const MODULES_PATH: &str = "/.asfvm/modules";

/// `oops=panic` keeps a kernel bug from passing for the program's own crash. The next two skip
/// the self-tests of the kernel's ciphers and the probing of serial ports that do not exist.
/// kvmclock stays right where the TSC jumps, as it does at a warm start. The guest's kernel has
/// no secret to keep from its one program, and its defences against speculation slow every call.
const KERNEL_OPTIONS: &str = "quiet oops=panic cryptomgr.notests 8250.nr_uarts=1 \
    clocksource=kvm-clock tsc=reliable mitigations=off";

/// How long after the timeout the last output may still wait for its reader.
const LAST_OUTPUT: Duration = Duration::from_millis(500);

/// Runs the host's program `name`, with asfvm's environment and working directory. It sees the
/// host's files, and changes those in the `writable` folders.
pub fn run(
    options: &Options,
    writable: &[PathBuf],
    name: &OsString,
    arguments: &[OsString],
) -> Result<Finished, Error> {
    let directory = env::current_dir().map_err(Error::host("find the working directory"))?;
    let program = Program::find(name)?;
    let mut share = Share::new(writable)?;
    let kernel = lookup::kernel(options.kernel.as_deref())?;

    let needed: Vec<_> =
        program.files.iter().map(|file| directory.join(file)).chain([directory.clone()]).collect();
    if let Some(trace) = options.trace.clone() {
        needed.iter().for_each(|path| trace.note_file(path));
        share.on_read = Some(Box::new(move |path| trace.note_file(path)));
    }
    let modules = match needed.iter().find(|path| !share.shows(path)) {
        Some(path) => Err(format!("{} is not among those that can be shared", path.display())),
        None => modules::for_sharing(&kernel)?.map_err(|missing| missing.to_string()),
    };
    let mut files = Initramfs::new();
    let share = match modules {
        Ok(modules) => {
            for (number, module) in modules.into_iter().enumerate() {
                files.add_program(&format!("{MODULES_PATH}/{number}"), module);
            }
            Some(share)
        }
        Err(reason) if !writable.is_empty() => return Err(Error::NotShared(reason)),
        Err(reason) => {
            let notice = "of the host's files, the guest gets only the program and its libraries";
            let _ = writeln!(stderr(), "asfvm: {notice}, as {reason}");
            needed.iter().try_for_each(|path| files.add_host_path(path))?;
            None
        }
    };

    // Only setting the mask tells what it was.
    let mask = umask(Mode::empty());
    umask(mask);
    let job = Job {
        seed: options.seed,
        // These differ between hosts that should run a seed alike.
        inherited: options.seed.map_or_else(Inherited::from_host, |_| Inherited::default()),
        streams: options.seed.map_or_else(Streams::inherited, |_| Streams::OnDemand),
        umask: mask.bits(),
        shared: share.as_ref().map(|share| share.writable().into()),
        wide_inodes: !program.is_32_bit,
        environment: replay::environment(options.seed.is_some(), &directory),
        directory,
        path: program.path,
        arguments: [&program.leading_arguments, arguments].concat(),
    };
    start(options, &kernel, files, share, job)
}

/// Runs the built-in demonstration.
pub fn demo(options: &Options) -> Result<Finished, Error> {
    let mut files = Initramfs::new();
    files.add_program(DEMO_PATH, DEMO);
    options.trace.iter().for_each(|trace| trace.note_built_in(DEMO_PATH.as_ref(), DEMO));
    let job = Job {
        seed: options.seed,
        inherited: Inherited::default(),
        streams: options.seed.map_or(Streams::OutputOnly, |_| Streams::OnDemand),
        umask: 0,
        shared: None,
        wide_inodes: true,
        directory: "/".into(),
        path: DEMO_PATH.into(),
        arguments: vec!["demo".into()],
        environment: Vec::new(),
    };
    start(options, &lookup::kernel(options.kernel.as_deref())?, files, None, job)
}

fn start(
    options: &Options,
    kernel: &Path,
    mut files: Initramfs,
    share: Option<Share>,
    job: Job,
) -> Result<Finished, Error> {
    options.note_kernel(kernel);
    files.add_program(INIT_PATH, INIT);
    let initrd = files.pack(options.memory, kernel, options.cpus)?;

    let progress = Progress::new("booting Linux".into());
    let channel = Arc::new(Channel::default());
    let mut session = Session::new(options, io::sink())?;
    if job.writes_to_host() {
        session.time_out_gently();
    }
    let (seeded, clock) = (options.seed.is_some(), GuestClock::default());
    let share = share.map(|share| if seeded { share.steady(clock.clone()) } else { share });
    let boot = warm::Boot {
        kernel,
        initrd: &initrd,
        command_line: &format!("{KERNEL_OPTIONS} {LINUX_DEFAULTS} rdinit={INIT_PATH}"),
        // An initramfs that holds the user's program is of no use to the next one.
        reusable: share.is_some() || job.path == Path::new(DEMO_PATH),
        peripherals: Peripherals {
            ports: vec![(channel::PORTS, channel.clone())],
            virtio: share.into_iter().map(|share| Arc::new(Mutex::new(share)) as _).collect(),
        },
    };
    let machine = warm::start(options, &session, boot, &channel)?;
    drop(initrd);
    let clock = clock.get_or_init(|| machine.handle().clock().clone()).clone();
    if seeded {
        session.begin_lock_step(&channel);
    }
    // The line would count the wait for gdb.
    let progress = Some(progress).filter(|_| session.debugger.is_none());
    if let Some(debugger) = &session.debugger {
        debugger.follow(&job.path);
    }

    let attendant = thread::spawn({
        let (channel, control) = (channel.clone(), session.control.clone());
        let signals = session.signals.clone();
        // The debugger stops the guest's time on purpose.
        let follows_host = !seeded && session.debugger.is_none();
        move || attend(job, (clock, follows_host), &channel, &control, &signals, progress)
    });
    let mut ending = match session.run(machine) {
        Shutdown::Reboot | Shutdown::Off(_) => Ending::Failed(Error::Unreported),
        Shutdown::Other(Ending::Killed(signal)) if session.signals.was_passed_on(signal) => {
            Ending::Interrupted(signal)
        }
        Shutdown::Other(ending) => ending,
    };
    let unseen_log = match ending {
        Ending::Failed(Error::Program(_)) => Vec::new(),
        Ending::Failed(_) => session.console.tail(),
        _ => Vec::new(),
    };

    if session.control.has_unsaved_stores() && !matches!(ending, Ending::Failed(_)) {
        let notice = "the guest was stopped before it had saved its stores to mapped files";
        let _ =
            writeln!(stderr(), "asfvm: {notice}, so the last of them may be missing under --rw");
    }

    channel.close_all();
    if let Ok(Some(relays)) = attendant.join() {
        let patience = session.time_left().map_or(Duration::MAX, |left| left.max(LAST_OUTPUT));
        ending = relays.finish(ending, patience);
    }
    Ok(session.finish(ending, unseen_log))
}

/// Hands init its job, connects the program once it has started, and ends the session when init
/// reports its end.
fn attend(
    job: Job,
    (clock, follows_host): (Clock, bool),
    channel: &Arc<Channel>,
    control: &Control,
    signals: &Signals,
    progress: Option<Progress>,
) -> Option<Relays> {
    // A boot takes long enough for the two clocks to drift apart.
    if job.seed.is_none() {
        channel.await_guest();
    }
    let clock = WallClock::new(clock, job.seed.is_some());
    channel.send(Stream::Job, &job.encode(&clock));
    channel.close(Stream::Job);
    let (mut report, mut relays) = (channel.receive(Stream::Report), None);
    drop(progress);
    if report.as_deref() == Some(job::STARTED) {
        signals.forward_to(channel.clone(), job.streams.has_terminal());
        if job.writes_to_host() {
            let signals = signals.clone();
            control.save_before_ending(move || _ = signals.send(Notice::KillAll));
        }
        if follows_host {
            clock.follow_host(control.clone(), signals.clone());
        }
        match job.streams.relay(channel) {
            Ok(started) => relays = Some(started),
            Err(error) => control.end(Ending::Failed(error)),
        }
        report = channel.receive(Stream::Report);
        if report.as_deref() == Some(job::SAVED) {
            control.saved();
            report = channel.receive(Stream::Report);
        }
    }
    while report.as_ref().is_some_and(|report| control.note_death(report)) {
        report = channel.receive(Stream::Report);
    }
    let ending = report.and_then(|report| decode_report(&report, job.path));
    control.end(ending.unwrap_or(Ending::Failed(Error::Unreported)));
    relays
}
