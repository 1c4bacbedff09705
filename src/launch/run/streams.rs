//! Joins a program's standard streams and its terminal to asfvm's own.

use std::io::{self, IsTerminal, Write, stderr, stdin, stdout};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread;
use std::time::Duration;

use rustix::termios::{SpecialCodeIndex, Termios};

use crate::devices::channel::{Channel, Stream, WINDOW_SIZE};
use crate::host::stdio::{self, Output};
use crate::host::terminal::{self, END_OF_FILE, RawMode};
use crate::launch::replay::InputChunks;
use crate::launch::{Ending, Error};

/// What the program's standard input is like.
pub enum Streams {
    /// Empty, and asfvm's own is left unread.
    OutputOnly,
    Pipe,
    /// For a seeded run: a pipe that gets its next piece when the program tries to read. Output and
    /// error are two pipes. None of this depends on what asfvm's own streams are.
    OnDemand,
    /// A terminal that gets every key, and starts with these modes of the host's.
    Keys(Termios),
    /// A terminal that gets whole lines. The host's keeps its modes, for the sake of the rest of
    /// a pipeline or of the job in the foreground.
    Lines,
}

/// The threads that copy the streams.
pub struct Relays {
    /// Disconnects when all output has been written.
    errors: Receiver<io::Error>,
    raw_mode: Option<RawMode>,
    typed_interrupt: Arc<AtomicBool>,
}

impl Streams {
    /// What comes closest to asfvm's own.
    pub fn inherited() -> Self {
        if !stdin().is_terminal() {
            return Self::Pipe;
        }
        terminal::modes().filter(|_| stdout().is_terminal()).map_or(Self::Lines, Self::Keys)
    }

    pub fn has_terminal(&self) -> bool {
        matches!(self, Self::Keys(_) | Self::Lines)
    }

    /// For each stream, `p` for a pipe or `t` for the terminal. Standard error may also be `o`, to
    /// share the pipe of standard output, which keeps them in order.
    pub fn kinds(&self) -> String {
        if matches!(self, Self::OnDemand) {
            return "dpp".into();
        }
        let kind = |is_terminal| if is_terminal && self.has_terminal() { 't' } else { 'p' };
        let error = if stdio::outputs_are_merged() { 'o' } else { kind(stderr().is_terminal()) };
        [kind(true), kind(stdout().is_terminal()), error].into_iter().collect()
    }

    pub fn terminal_settings(&self) -> String {
        if !self.has_terminal() {
            return String::new();
        }
        terminal::settings(if let Self::Keys(modes) = self { Some(modes) } else { None })
    }

    /// Starts copying.
    pub fn relay(self, channel: &Arc<Channel>) -> Result<Relays, Error> {
        let raw_mode = match &self {
            Self::Keys(modes) => Some(
                RawMode::enter(modes.clone(), false)
                    .map_err(Error::host("put the terminal in raw mode"))?,
            ),
            _ => None,
        };
        let (sender, errors) = mpsc::channel();
        relay_output(channel, Stream::Stdout, stdout(), sender.clone());
        relay_output(channel, Stream::Stderr, stderr(), sender.clone());
        if self.has_terminal() {
            relay_screen(channel.clone(), sender);
        }
        let typed_interrupt = Arc::<AtomicBool>::default();
        let (channel, typed) = (channel.clone(), typed_interrupt.clone());
        thread::spawn(move || {
            self.relay_input(&channel, &typed);
            channel.close(Stream::Stdin);
        });
        Ok(Relays { errors, raw_mode, typed_interrupt })
    }

    fn relay_input(&self, channel: &Channel, typed_interrupt: &AtomicBool) {
        let chunks = std::iter::from_fn(stdio::read_input);
        let mut pieces = InputChunks::new(chunks, WINDOW_SIZE, stdin().is_terminal());
        let mut next = || match self {
            Self::OutputOnly => None,
            Self::OnDemand => channel.await_reader(Stream::Stdin).then(|| pieces.next())?,
            Self::Pipe => stdio::read_input(),
            Self::Keys(modes) => stdio::read_input().inspect(|keys| {
                let interrupt = modes.special_codes[SpecialCodeIndex::VINTR];
                typed_interrupt.fetch_or(keys.contains(&interrupt), SeqCst);
            }),
            // Ctrl-D ended any line that has no line feed, and input goes on after it.
            Self::Lines => stdin().is_terminal().then(|| {
                let mut line = stdio::read_input().unwrap_or_default();
                if !line.ends_with(b"\n") {
                    line.push(END_OF_FILE);
                }
                line
            }),
        };
        while next().is_some_and(|chunk| channel.send(Stream::Stdin, &chunk)) {}
    }
}

impl Relays {
    /// Waits for the output of a guest that has stopped, and says how the run has ended after all.
    pub fn finish(self, ending: Ending, patience: Duration) -> Ending {
        let written = self.errors.recv_timeout(patience);
        drop(self.raw_mode);
        match (written, ending) {
            (Ok(error), _) => Ending::Failed(Error::host("write the program's output")(error)),
            (Err(RecvTimeoutError::Timeout), _) => Ending::Timeout,
            (_, Ending::Killed(libc::SIGINT)) if self.typed_interrupt.load(SeqCst) => {
                terminal::interrupt_foreground();
                Ending::Interrupted(libc::SIGINT)
            }
            (_, ending) => ending,
        }
    }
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

/// Shows what the program writes to its terminal. If the host's has gone, SIGHUP says so.
fn relay_screen(channel: Arc<Channel>, finished: Sender<io::Error>) {
    thread::spawn(move || {
        let (stdin, stdout, stderr) = (stdin(), stdout(), stderr());
        let outputs = [stdout.as_fd(), stderr.as_fd()];
        let screen = outputs.into_iter().find(IsTerminal::is_terminal).unwrap_or(stdin.as_fd());
        while let Some(chunk) = channel.receive(Stream::Terminal) {
            let _ = Output(screen).write_all(&chunk);
        }
        drop(finished);
    });
}
