//! Console input for a seeded `boot`, typed at moments that the guest's own behaviour decides.
//!
//! Nothing on a serial line says that the guest wants input, so this does as a person would:
//! it waits until the guest has fallen silent. The machine then stands still until the host has the
//! next line. Keys from a terminal cannot be repeated anyway, and go in as they come.

use std::io::{IsTerminal, stdin};
use std::iter;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use crate::devices::Listening;
use crate::host::progress::Progress;
use crate::host::stdio;
use crate::launch::console::{Console, PANIC_SILENCE};
use crate::launch::replay::InputChunks;
use crate::launch::session::{Control, Session};
use crate::vm::{Controls, Supervisor};
use crate::x86::bits::rflags;

const SECOND: u64 = 1_000_000_000;
/// An idle guest that has been silent for this long wants input.
const SILENCE: u64 = SECOND;
/// So does one that has listened for this long, though it is busy or talks.
const PATIENCE: u64 = 10 * SECOND;
/// How often a wait looks whether the session has ended.
const CHECK: Duration = Duration::from_millis(50);
/// What Linux's terminal holds for a reader that is busy.
const PIECE: usize = 4095;

/// Standard input, in the portions in which it is to be typed.
pub fn input(seeded: bool) -> Box<dyn Iterator<Item = Vec<u8>>> {
    let chunks = iter::from_fn(stdio::read_input);
    if seeded && !stdin().is_terminal() {
        Box::new(InputChunks::new(chunks, PIECE, false))
    } else {
        Box::new(chunks)
    }
}

pub struct SeededInput {
    /// `None` after the end of input.
    input: Option<Receiver<Vec<u8>>>,
    from_terminal: bool,
    unsent: Vec<u8>,
    console: Console,
    control: Control,
    deadline: Option<Instant>,
    /// How much the guest had written, and its time when that last grew.
    last_output: (u64, u64),
    listening_since: u64,
}

impl SeededInput {
    pub fn new(input: Receiver<Vec<u8>>, session: &Session) -> Self {
        Self {
            input: Some(input),
            from_terminal: stdin().is_terminal(),
            unsent: Vec::new(),
            console: session.console.clone(),
            control: session.control.clone(),
            deadline: session.deadline,
            last_output: (0, 0),
            listening_since: 0,
        }
    }

    /// Waits for input, for at most `patience` of the host's time.
    fn receive(&mut self, patience: Duration) {
        let limit = Instant::now().checked_add(patience).into_iter().chain(self.deadline).min();
        while let Some(input) = self.input.as_ref().filter(|_| !self.control.has_ended()) {
            let left = limit.map_or(CHECK, |limit| limit.saturating_duration_since(Instant::now()));
            match input.recv_timeout(left.min(CHECK)) {
                Ok(piece) => return self.unsent = piece,
                Err(RecvTimeoutError::Disconnected) => self.input = None,
                Err(RecvTimeoutError::Timeout) if left.is_zero() => return,
                Err(RecvTimeoutError::Timeout) => {}
            }
        }
    }
}

impl Supervisor for SeededInput {
    fn start(&mut self, _: &mut Controls) {
        (self.last_output.1, self.listening_since) = (0, 0);
    }

    fn poll(&mut self, machine: &mut Controls) {
        let interrupts_off =
            (0..machine.cpu_count()).all(|id| machine.cpu(id).rflags() & rflags::IF == 0);
        let (platform, idle) = (machine.platform(), machine.is_idle());
        let (now, next_timer) = (platform.clock().nanos(), platform.next_deadline());
        let written = self.console.written();
        if written != self.last_output.0 {
            self.last_output = (written, now);
        }
        if Duration::from_nanos(now - self.last_output.1) >= PANIC_SILENCE {
            self.console.end_if_dead();
        }

        let listening = platform.console_listening();
        if listening == Listening::No {
            self.listening_since = now;
        }
        let silent = now - self.last_output.1.max(self.listening_since) >= SILENCE;
        match listening {
            _ if !self.unsent.is_empty() || self.input.is_none() => {}
            Listening::No => {}
            // It has halted for good.
            _ if idle && interrupts_off => {}
            // The guest's idle time passes at the pace of the person at the terminal.
            _ if self.from_terminal && idle => {
                let (began, sleep) = (Instant::now(), next_timer.saturating_sub(now).min(SECOND));
                self.receive(Duration::from_nanos(sleep));
                if !self.unsent.is_empty() {
                    platform.clock().skip(sleep.min(began.elapsed().as_nanos() as u64));
                }
                machine.handle().wake();
            }
            _ if self.from_terminal => self.receive(Duration::ZERO),
            Listening::ByInterrupt
                if !(idle && (silent || next_timer == u64::MAX))
                    && now - self.listening_since < PATIENCE => {}
            _ => {
                let _shown = Progress::new("the seeded guest waits for standard input".into());
                self.receive(Duration::MAX);
            }
        }
        if !self.unsent.is_empty() {
            self.unsent.drain(..platform.console_input(&self.unsent));
            self.listening_since = now;
        }
    }
}
