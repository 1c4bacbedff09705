//! Lets asfvm tidy up before a signal ends it.

use std::time::Duration;
use std::{io, mem, process, ptr, thread};

use libc::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};
use signal_hook::iterator::Signals;
use signal_hook::low_level::emulate_default_handler;

use super::terminal;

/// How long tidying may take. It could be stuck behind a reader that has stopped reading.
const GRACE: Duration = Duration::from_secs(2);

/// Calls `stop` on the first signal that asks asfvm to end.
pub fn watch(stop: impl FnOnce(i32) + Send + 'static) -> io::Result<()> {
    let wanted = [SIGHUP, SIGINT, SIGQUIT, SIGTERM].into_iter().filter(|&signal| !ignored(signal));
    let mut signals = Signals::new(wanted)?;
    thread::spawn(move || {
        if let Some(signal) = signals.forever().next() {
            stop(signal);
            thread::sleep(GRACE);
            die_of(signal);
        }
    });
    Ok(())
}

/// Ends the process as `signal` would have, so that a shell's loop stops on Ctrl-C.
pub fn die_of(signal: i32) -> ! {
    terminal::restore();
    let _ = emulate_default_handler(signal);
    process::exit(128 + signal)
}

/// Whether the parent, such as `nohup`, wants the signal ignored.
fn ignored(signal: i32) -> bool {
    // SAFETY: all zeros is a valid `sigaction`, and without a new action the call only fills it in.
    unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        libc::sigaction(signal, ptr::null(), &mut action) == 0
            && action.sa_sigaction == libc::SIG_IGN
    }
}
