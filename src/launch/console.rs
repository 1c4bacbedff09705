//! Passes the serial console on, keeps its last lines, and reads Linux's last words in them.
//!
//! A stock kernel has no built-in driver that reports a panic, so its messages are the evidence.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;

use super::session::{Control, output_failure};
use super::{Ending, Error};

/// Enough for an oops with its call trace.
const KEPT_LINES: usize = 60;
const LONGEST_LINE: usize = 1024;

const PANIC: &str = "Kernel panic - not syncing: ";
/// Follows a panic when the kernel will spin rather than reset.
const PANIC_END: &str = "---[ end Kernel panic";
const ORDERLY: [&str; 3] = ["reboot: Restarting system", "reboot: System halted", "reboot: Power"];
const OUT_OF_MEMORY: [&str; 2] = ["Out of memory", "deadlocked on memory"];
/// A shell that has only displayed an old log shows its prompt within this time.
pub const PANIC_SILENCE: Duration = Duration::from_millis(500);

/// What Linux said about its own end.
#[derive(Clone, Debug, PartialEq)]
pub enum ReportedEnd {
    Panic(String),
    Orderly,
}

#[derive(Default)]
struct Log {
    lines: VecDeque<String>,
    partial: Vec<u8>,
    reported_end: Option<ReportedEnd>,
    /// Only kernel messages have come since `PANIC_END`.
    looks_dead: bool,
    /// A thread is waiting to see whether that lasts.
    checking: bool,
    written: u64,
}

impl Log {
    /// Returns whether the guest has just come to look dead.
    fn push(&mut self, byte: u8) -> bool {
        self.written += 1;
        match byte {
            b'\n' => return self.end_line(),
            b'\r' => {}
            _ if self.partial.len() < LONGEST_LINE => {
                self.looks_dead &= !self.partial.is_empty() || byte == b'[';
                self.partial.push(byte);
            }
            _ => {}
        }
        false
    }

    fn end_line(&mut self) -> bool {
        // These lines may reach a terminal that did not ask for the guest's escape sequences.
        let line = String::from_utf8_lossy(&self.partial).replace(char::is_control, " ");
        self.partial.clear();
        log::debug!("console: {line}");
        let was_dead = self.looks_dead;
        if let Some((_, reason)) = line.split_once(PANIC) {
            self.reported_end = Some(ReportedEnd::Panic(reason.trim_end_matches(" ]---").into()));
            self.looks_dead |= line.contains(PANIC_END);
        } else if ORDERLY.iter().any(|words| line.contains(words)) {
            self.reported_end = Some(ReportedEnd::Orderly);
        }
        if self.lines.len() == KEPT_LINES {
            self.lines.pop_front();
        }
        self.lines.push_back(line);
        self.looks_dead && !was_dead
    }
}

/// The host's end of COM1. Clones share one log.
#[derive(Clone)]
pub struct Console {
    screen: Arc<Mutex<dyn Write + Send>>,
    log: Arc<Mutex<Log>>,
    control: Control,
    seeded: bool,
}

impl Console {
    /// If `seeded`, the caller times a panic's silence, by the guest's clock.
    pub fn new(screen: impl Write + Send + 'static, control: Control, seeded: bool) -> Self {
        Self { screen: Arc::new(Mutex::new(screen)), log: Arc::default(), control, seeded }
    }

    /// How many bytes the guest has written.
    pub fn written(&self) -> u64 {
        self.log.lock().written
    }

    /// Forgets what the guest has written.
    pub fn clear(&self) {
        *self.log.lock() = Log::default();
    }

    /// What Linux has said about its end since the last call.
    pub fn take_reported_end(&self) -> Option<ReportedEnd> {
        self.log.lock().reported_end.take()
    }

    /// Whether the last lines say that Linux ran out of memory.
    pub fn out_of_memory(&self) -> bool {
        let log = self.log.lock();
        log.lines.iter().any(|line| OUT_OF_MEMORY.iter().any(|words| line.contains(words)))
    }

    /// The last lines, made printable.
    pub fn tail(&self) -> Vec<String> {
        let mut log = self.log.lock();
        if !log.partial.is_empty() {
            log.end_line();
        }
        log.lines.iter().cloned().collect()
    }

    /// For when the console has been silent for [`PANIC_SILENCE`].
    pub fn end_if_dead(&self) {
        let mut log = self.log.lock();
        log.checking = false;
        if let (true, Some(ReportedEnd::Panic(reason))) = (log.looks_dead, &log.reported_end) {
            self.control.end(Ending::Failed(Error::Panic(reason.clone())));
        }
    }
}

impl Write for Console {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if let Err(error) = self.screen.lock().write_all(bytes) {
            self.control.end(output_failure(error));
        }
        for &byte in bytes {
            let mut log = self.log.lock();
            // One check at a time, however often the guest repeats itself.
            if log.push(byte) && !self.seeded && !std::mem::replace(&mut log.checking, true) {
                let console = self.clone();
                thread::spawn(move || {
                    thread::sleep(PANIC_SILENCE);
                    console.end_if_dead();
                });
            }
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SPINNING: &str = "[ 1.0] Kernel panic - not syncing: No init\r\n\
                            [ 1.1] ---[ end Kernel panic - not syncing: No init ]---\r\n";

    fn log_of(text: &str) -> Log {
        let mut log = Log::default();
        text.bytes().for_each(|byte| _ = log.push(byte));
        log
    }

    #[test]
    fn a_panic_stands_while_only_the_kernel_speaks() {
        let log = log_of(&format!("{SPINNING}[ 2.0] random: crng init done\r\n"));
        assert!(log.looks_dead);
        assert_eq!(log.reported_end, Some(ReportedEnd::Panic("No init".into())));
    }

    #[test]
    fn an_old_log_on_the_screen_is_no_panic() {
        assert!(!log_of(&format!("{SPINNING}~ # ")).looks_dead);
        let log = log_of(&format!("{SPINNING}~ # reboot\r\n[ 9.0] reboot: Restarting system\r\n"));
        assert_eq!(log.reported_end, Some(ReportedEnd::Orderly));
    }

    #[test]
    fn the_log_is_bounded_and_printable() {
        let log = log_of(&format!("{}\x1b[2J{}\n", "line\n".repeat(1000), "x".repeat(5000)));
        assert_eq!(log.lines.len(), KEPT_LINES);
        let last = log.lines.back().unwrap();
        assert!(last.starts_with(" [2Jx") && last.len() == LONGEST_LINE);
    }
}
