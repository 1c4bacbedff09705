//! Says what asfvm is waiting for, once that takes long enough to wonder.

use std::io::{IsTerminal, Write, stderr};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use rustix::process::getpgrp;
use rustix::termios::tcgetpgrp;

const ERASE_LINE: &str = "\r\x1b[K";

/// A line that counts the seconds, and is erased when this is dropped.
pub struct Progress(Option<(Sender<()>, JoinHandle<()>)>);

impl Progress {
    pub fn new(activity: String) -> Self {
        // Redirected standard error belongs to the guest's program alone.
        if !stderr().is_terminal() {
            return Self(None);
        }
        let (done, waiting) = mpsc::channel();
        let counter = thread::spawn(move || {
            let (mut seconds, mut shown) = (0, false);
            while waiting.recv_timeout(Duration::from_secs(1)) == Err(RecvTimeoutError::Timeout) {
                seconds += 1;
                // A background job must not write over the shell's prompt.
                if tcgetpgrp(stderr()).ok().is_none_or(|foreground| foreground == getpgrp()) {
                    shown = true;
                    let _ = write!(stderr(), "{ERASE_LINE}asfvm: {activity} ({seconds} s)");
                }
            }
            if shown {
                let _ = write!(stderr(), "{ERASE_LINE}");
            }
        });
        Self(Some((done, counter)))
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if let Some((done, counter)) = self.0.take() {
            drop(done);
            let _ = counter.join();
        }
    }
}
