//! Boots a kernel with its serial console on asfvm's standard input and output.

mod hardware;
mod seeded_input;
mod shell;

use std::fs::File;
use std::io::{Read, stdout};
use std::path::Path;
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::Duration;

pub use self::hardware::{Disk, Error as HardwareError, Hardware};
use self::seeded_input::SeededInput;
use super::session::{Control, Guest, LINUX_DEFAULTS, Session, Shutdown};
use super::{Ending, Error, Finished, Options};
use crate::boot::{Kernel, decompressed_size};
use crate::host::stdio::Output;
use crate::host::terminal::{self, EscapeKey, RawMode};
use crate::linux::{lookup, modules};

/// Reads that may wait for a busy guest before the escape key has to wait too.
const TYPE_AHEAD: usize = 1024;
/// The pause before offering input again to a guest that had no room for it.
const INPUT_RETRY: Duration = Duration::from_millis(5);

/// Boots until the guest switches off or fails. Linux gets a busybox shell if it has neither an
/// initrd nor a root among its disks.
pub fn boot(
    options: &Options,
    initrd_path: Option<&Path>,
    append: &str,
    hardware: &Hardware,
) -> Result<Finished, Error> {
    let path = lookup::kernel(options.kernel.as_deref())?;
    let kernel = Kernel::open(&path)?;
    let mut initrd = initrd_path.map(|path| read_initrd(path, &kernel, options)).transpose()?;
    if let Some((path, initrd)) = initrd_path.zip(initrd.as_ref())
        && kernel.rejects_as_initrd(initrd)
    {
        return Err(Error::NotAnInitrd(path.into()));
    }
    options.note_kernel(&path);
    let names_root = append.split_whitespace().any(|word| word.starts_with("root="));
    let root =
        hardware.disks.first().filter(|_| kernel.is_linux() && (initrd.is_some() || names_root));
    let starts_shell = kernel.is_linux() && initrd.is_none() && root.is_none();

    // Linux lets the later of two options win, so the user has the last word.
    let mut words = Vec::new();
    if kernel.is_linux() {
        words.push(LINUX_DEFAULTS);
    }
    words.extend(root.filter(|_| !names_root).map(|_| "root=/dev/vda"));
    if starts_shell {
        let mut files = shell::initramfs(options.seed.is_some())?;
        shell::add_drivers(&mut files, modules::drivers(&path, &hardware.drivers())?);
        initrd = Some(files.pack(options.memory, &path, options.cpus)?);
        words.push(shell::KERNEL_OPTIONS);
    }
    words.extend(Some(append).filter(|append| !append.is_empty()));
    let mut session = Session::new(options, Output(stdout()))?;
    let guest = Guest {
        kernel: &kernel,
        initrd: initrd.as_deref(),
        command_line: &words.join(" "),
        peripherals: hardware.open(options.seed, &session.control)?,
    };

    let mut machine = session.build(&guest)?;
    // Small kernels end their lines with a bare line feed.
    let raw_mode = terminal::modes().map(|modes| RawMode::enter(modes, true)).transpose();
    let raw_mode = raw_mode.map_err(Error::host("put the terminal in raw mode"))?;
    if raw_mode.is_some() {
        eprintln!("asfvm: press Ctrl-A, then X, to quit");
    }
    let input = read_input(&session.control, raw_mode.is_some(), options.seed.is_some());
    match options.seed {
        Some(_) => session.supervisors.push(Box::new(SeededInput::new(input, &session))),
        None => relay_input(input, session.control.clone()),
    }
    let ending = loop {
        machine = match session.run(machine) {
            Shutdown::Reboot => session.build(&guest)?,
            Shutdown::Off(status) => break Ending::Exited(status),
            Shutdown::Other(ending) => break ending,
        };
    };
    Ok(session.finish(ending, Vec::new()))
}

fn read_initrd(path: &Path, kernel: &Kernel, options: &Options) -> Result<Vec<u8>, Error> {
    let mut initrd = Vec::new();
    File::open(path)
        .and_then(|file| file.take(options.memory).read_to_end(&mut initrd))
        .map_err(|source| Error::Initrd { path: path.into(), source })?;
    if (initrd.len() as u64) < options.memory {
        return Ok(initrd);
    }
    // A pipe or a device does not tell its size.
    let size = path.metadata().ok().filter(|about| about.is_file()).map(|about| about.len());
    let advised = size.map(|size| kernel.advised_memory(decompressed_size(size), options.cpus));
    Err(Error::InitrdTooLarge { path: path.into(), advised })
}

/// Reads on a thread of its own, so that the escape key works on a guest that hangs.
fn read_input(control: &Control, has_escape_key: bool, seeded: bool) -> Receiver<Vec<u8>> {
    let (typed, pending) = mpsc::sync_channel(TYPE_AHEAD);
    let quit = control.clone();
    thread::spawn(move || {
        let mut escape_key = EscapeKey::default();
        for keys in seeded_input::input(seeded) {
            match if has_escape_key { escape_key.filter(&keys) } else { Some(keys) } {
                Some(keys) => _ = typed.send(keys),
                None => return quit.end(Ending::Exited(0)),
            }
        }
    });
    pending
}

fn relay_input(pending: Receiver<Vec<u8>>, control: Control) {
    thread::spawn(move || {
        for keys in pending {
            let mut sent = control.console_input(&keys);
            while sent < keys.len() {
                thread::sleep(INPUT_RETRY);
                sent += control.console_input(&keys[sent..]);
            }
        }
    });
}
