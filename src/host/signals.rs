//! Passes signals on to the guest's program, or lets asfvm tidy up before one ends it.

use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{io, mem, process, ptr, thread};

use libc::{SIGABRT, SIGALRM, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};
use libc::{SIGIO, SIGPROF, SIGPWR, SIGVTALRM, SIGWINCH, SIGXCPU, SIGXFSZ};
use parking_lot::Mutex;
use signal_hook::low_level::emulate_default_handler;

use super::terminal;
use crate::devices::channel::{Channel, Stream};

/// These ask a program to end, so they must also end a guest that has stopped listening.
const ENDING: [i32; 4] = [SIGHUP, SIGINT, SIGQUIT, SIGTERM];
#[rustfmt::skip]
const OTHERS: [i32; 11] =
    [SIGABRT, SIGALRM, SIGIO, SIGPROF, SIGPWR, SIGUSR1, SIGUSR2, SIGVTALRM, SIGWINCH, SIGXCPU, SIGXFSZ];

/// How long init gets to take a signal.
const PATIENCE: Duration = Duration::from_secs(5);
/// How long tidying may take. It could be stuck behind a reader that has stopped reading.
const GRACE: Duration = Duration::from_secs(2);

/// A `struct notice` of `firmware/linux/init.c`.
#[derive(Clone, Copy)]
pub enum Notice {
    Signal(i32),
    /// Ends the program and all else that runs, so that what they stored can be saved.
    KillAll,
    AdvanceClock {
        micros: u32,
    },
}

impl Notice {
    fn send(self, channel: &Channel) -> bool {
        let words = match self {
            Self::Signal(signal) => {
                let (rows, columns) = terminal::size().unwrap_or_default();
                [signal as u32, u32::from(columns) << 16 | u32::from(rows)]
            }
            Self::KillAll => [0x100, 0],
            Self::AdvanceClock { micros } => [0x101, micros],
        };
        channel.append(Stream::Signals, words.map(u32::to_le_bytes).as_flattened())
    }
}

#[derive(Default)]
struct Forwarding {
    channel: Option<Arc<Channel>>,
    has_terminal: bool,
    /// A bit for each signal that has been passed on.
    passed: u128,
    /// When the last signal came that init must take in time.
    last_ending: Option<Instant>,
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

    /// Sends init a notice, and returns whether the channel took it.
    pub fn send(&self, notice: Notice) -> bool {
        let forwarding = self.0.lock();
        // One that is under way would pass for a signal that init has not taken.
        let can_wait = matches!(notice, Notice::AdvanceClock { .. })
            && forwarding.last_ending.is_some_and(|time| time.elapsed() < 2 * PATIENCE);
        !can_wait && forwarding.channel.as_ref().is_some_and(|channel| notice.send(channel))
    }

    /// Returns the channel if that took the signal.
    fn pass_on(&self, signal: i32) -> Option<Arc<Channel>> {
        let mut forwarding = self.0.lock();
        forwarding.passed |= 1 << signal;
        if ENDING.contains(&signal) {
            forwarding.last_ending = Some(Instant::now());
        }
        forwarding
            .channel
            .clone()
            .filter(|_| signal != SIGWINCH || forwarding.has_terminal)
            .filter(|channel| Notice::Signal(signal).send(channel))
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
