//! Runs one program in a Linux guest, joined to asfvm's standard streams.

use std::ffi::OsString;
use std::io::{self, Write, stderr, stdout};
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::time::Duration;
use std::{env, thread};

use super::initramfs::Initramfs;
use super::job::{Job, decode_report};
use super::program::Program;
use super::session::{LINUX_DEFAULTS, Session, Shutdown};
use super::stdio::{self, Output};
use super::{Ending, Error, Finished, Options, lookup, warm};
use crate::devices::Peripherals;
use crate::devices::channel::{self, Channel, Stream};

const INIT: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/init"));
const DEMO: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/demo"));
const INIT_PATH: &str = "/.asfvm/init";
const DEMO_PATH: &str = "/.asfvm/demo";

/// `oops=panic` keeps a kernel bug from passing for the program's own crash. The other two skip
/// the self-tests of the kernel's ciphers and the probing of serial ports that do not exist.
const KERNEL_OPTIONS: &str = "quiet oops=panic cryptomgr.notests 8250.nr_uarts=1";

/// How long after the timeout the last output may still wait for its reader.
const LAST_OUTPUT: Duration = Duration::from_millis(500);

/// Runs the host's program `name`, with asfvm's environment and working directory.
pub fn run(options: &Options, name: &OsString, arguments: &[OsString]) -> Result<Finished, Error> {
    let directory = env::current_dir().map_err(Error::host("find the working directory"))?;
    let program = Program::find(name)?;
    let mut files = Initramfs::new();
    files.add_host_path(&directory)?;
    for file in &program.files {
        files.add_host_path(&directory.join(file))?;
    }
    let job = Job {
        merge_output: stdio::outputs_are_merged(),
        directory,
        path: program.path,
        arguments: [&program.leading_arguments, arguments].concat(),
        environment: env::vars_os().map(|(name, value)| [name, value].join("=".as_ref())).collect(),
    };
    start(options, files, job, true)
}

/// Runs the built-in demonstration.
pub fn demo(options: &Options) -> Result<Finished, Error> {
    let mut files = Initramfs::new();
    files.add_program(DEMO_PATH, DEMO);
    let job = Job {
        merge_output: false,
        directory: "/".into(),
        path: DEMO_PATH.into(),
        arguments: vec!["demo".into()],
        environment: Vec::new(),
    };
    start(options, files, job, false)
}

fn start(
    options: &Options,
    mut files: Initramfs,
    job: Job,
    reads_input: bool,
) -> Result<Finished, Error> {
    files.add_program(INIT_PATH, INIT);
    let initrd = files.pack(options.memory)?;
    let kernel = lookup::kernel(options.kernel.as_deref())?;

    let channel = Arc::new(Channel::default());
    let mut session = Session::new(options, io::sink())?;
    let boot = warm::Boot {
        kernel: &kernel,
        initrd: &initrd,
        command_line: &format!("{KERNEL_OPTIONS} {LINUX_DEFAULTS} rdinit={INIT_PATH}"),
        peripherals: Peripherals {
            ports: vec![(channel::PORTS, channel.clone())],
            virtio: Vec::new(),
        },
        // An initramfs that holds the user's program is of no use to the next one.
        reusable: job.path == Path::new(DEMO_PATH),
    };
    let machine = warm::start(options, &session, boot, &channel)?;
    drop(initrd);

    let (errors, output_errors) = mpsc::channel();
    relay_output(&channel, Stream::Stdout, stdout(), errors.clone());
    relay_output(&channel, Stream::Stderr, stderr(), errors);
    let (to_guest, control) = (channel.clone(), session.control.clone());
    thread::spawn(move || {
        // The job tells the time, so it is not written before init asks.
        to_guest.await_guest();
        to_guest.send(Stream::Job, &job.encode());
        to_guest.close(Stream::Job);
        let report = to_guest.receive(Stream::Report).unwrap_or_default();
        control.end(decode_report(&report, job.path).unwrap_or(Ending::Failed(Error::Unreported)));
    });
    if reads_input {
        relay_input(channel.clone());
    }

    let mut ending = match session.run(machine) {
        Shutdown::Reboot | Shutdown::Off(_) => Ending::Failed(Error::Unreported),
        Shutdown::Other(ending) => ending,
    };
    let unseen_log = match ending {
        Ending::Failed(Error::Program(_)) => Vec::new(),
        Ending::Failed(_) => session.console.tail(),
        _ => Vec::new(),
    };

    channel.close(Stream::Stdout);
    channel.close(Stream::Stderr);
    let patience = session.time_left().map_or(Duration::MAX, |left| left.max(LAST_OUTPUT));
    match output_errors.recv_timeout(patience) {
        Err(RecvTimeoutError::Disconnected) => {}
        Err(RecvTimeoutError::Timeout) => ending = Ending::Timeout,
        Ok(error) => ending = Ending::Failed(Error::host("write the program's output")(error)),
    }
    Ok(session.finish(ending, unseen_log))
}

fn relay_input(channel: Arc<Channel>) {
    thread::spawn(move || {
        while stdio::read_input().is_some_and(|chunk| channel.send(Stream::Stdin, &chunk)) {}
        channel.close(Stream::Stdin);
    });
}

/// Copies `stream` to `file` on a thread, which drops `errors` when it has finished.
fn relay_output(
    channel: &Arc<Channel>,
    stream: Stream,
    file: impl AsFd + Send + 'static,
    errors: Sender<io::Error>,
) {
    let channel = channel.clone();
    thread::spawn(move || {
        let mut chunks = std::iter::from_fn(|| channel.receive(stream));
        let result = chunks.try_for_each(|chunk| Output(&file).write_all(&chunk));
        // The program finds a closed pipe, and how that ends is its own affair.
        channel.close(stream);
        if let Some(error) = result.err().filter(|error| error.kind() != io::ErrorKind::BrokenPipe)
        {
            let _ = errors.send(error);
        }
    });
}
