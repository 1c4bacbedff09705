//! Passes signals on to the guest's program, or lets asfvm tidy up before one ends it.

use std::sync::Arc;
use std::time::Duration;
use std::{io, mem, process, ptr, thread};

use libc::{SIGABRT, SIGALRM, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};
use libc::{SIGWINCH, SIGXCPU, SIGXFSZ};
use parking_lot::Mutex;
use signal_hook::low_level::emulate_default_handler;

use super::terminal;
use crate::devices::channel::{Channel, Stream};

/// These ask a program to end, so they must also end a guest that has stopped listening.
const ENDING: [i32; 4] = [SIGHUP, SIGINT, SIGQUIT, SIGTERM];
const OTHERS: [i32; 7] = [SIGABRT, SIGALRM, SIGUSR1, SIGUSR2, SIGWINCH, SIGXCPU, SIGXFSZ];

/// How long init gets to take a signal.
const PATIENCE: Duration = Duration::from_secs(5);
/// How long tidying may take. It could be stuck behind a reader that has stopped reading.
const GRACE: Duration = Duration::from_secs(2);

#[derive(Default)]
struct Forwarding {
    channel: Option<Arc<Channel>>,
    has_terminal: bool,
    /// A bit for each signal that has been passed on.
    passed: u128,
}

/// The watch on asfvm's signals.
#[derive(Clone, Default)]
pub struct Signals(Arc<Mutex<Forwarding>>);

impl Signals {
    /// Calls `stop` on a signal that no program takes, and ends the process a little later.
    pub fn watch(stop: impl Fn(i32) + Clone + Send + 'static) -> io::Result<Self> {
        let wanted = ENDING.into_iter().chain(OTHERS).filter(|&signal| !ignored(signal));
        let mut arrivals = signal_hook::iterator::Signals::new(wanted)?;
        let signals = Self::default();
        let watcher = signals.clone();
        thread::spawn(move || {
            for signal in arrivals.forever() {
                let (taker, stop) = (watcher.pass_on(signal), stop.clone());
                if signal == SIGWINCH || (taker.is_some() && !ENDING.contains(&signal)) {
                    continue;
                }
                thread::spawn(move || {
                    if let Some(channel) = taker {
                        thread::sleep(PATIENCE);
                        if channel.is_flowing(Stream::Signals) {
                            return;
                        }
                    }
                    stop(signal);
                    thread::sleep(GRACE);
                    die_of(signal);
                });
            }
        });
        Ok(signals)
    }

    /// From now on, signals are for the program behind `channel`.
    pub fn forward_to(&self, channel: Arc<Channel>, has_terminal: bool) {
        let mut forwarding = self.0.lock();
        (forwarding.channel, forwarding.has_terminal) = (Some(channel), has_terminal);
    }

    pub fn was_passed_on(&self, signal: i32) -> bool {
        self.0.lock().passed >> signal & 1 != 0
    }

    /// Sends a `struct notice` of `firmware/linux/init.c`, and returns the channel if that took it.
    fn pass_on(&self, signal: i32) -> Option<Arc<Channel>> {
        let (rows, columns) = terminal::size().unwrap_or_default();
        let notice = [signal as u16, rows, columns].map(u16::to_le_bytes);
        let mut forwarding = self.0.lock();
        forwarding.passed |= 1 << signal;
        forwarding
            .channel
            .clone()
            .filter(|_| signal != SIGWINCH || forwarding.has_terminal)
            .filter(|channel| channel.append(Stream::Signals, notice.as_flattened()))
    }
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
