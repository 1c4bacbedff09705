//! asfvm's own standard streams, without buffering, even if the parent left them non-blocking.

use std::io::{self, Write, stderr, stdin, stdout};
use std::os::fd::AsFd;
use std::thread;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, poll};
use rustix::fs::fstat;
use rustix::io::{Errno, retry_on_intr};

use super::terminal;
use crate::devices::channel::WINDOW_SIZE;

/// Nothing announces a return to the foreground of a job that was not stopped.
const FOREGROUND_CHECK: Duration = Duration::from_millis(200);

fn wait_until(file: impl AsFd, ready: PollFlags) -> io::Result<usize> {
    Ok(retry_on_intr(|| poll(&mut [PollFd::new(&file, ready)], None))?)
}

/// Waits for some standard input. Returns `None` at its end, or when it cannot be read.
pub fn read_input() -> Option<Vec<u8>> {
    let mut buffer = vec![0; WINDOW_SIZE];
    loop {
        wait_until(stdin(), PollFlags::IN).ok()?;
        // The guest may never want this input, so reading it must not get asfvm stopped.
        if terminal::in_background() {
            thread::sleep(FOREGROUND_CHECK);
            continue;
        }
        match rustix::io::read(stdin(), &mut buffer) {
            Err(Errno::INTR | Errno::AGAIN) => {}
            Ok(0) | Err(_) => return None,
            Ok(length) => {
                buffer.truncate(length);
                return Some(buffer);
            }
        }
    }
}

/// Whether standard output and standard error are one file, as after `2>&1`.
pub fn outputs_are_merged() -> bool {
    matches!((fstat(stdout()), fstat(stderr())),
        (Ok(out), Ok(err)) if (out.st_dev, out.st_ino) == (err.st_dev, err.st_ino))
}

/// Writes straight to a file descriptor.
pub struct Output<F>(pub F);

impl<F: AsFd> Write for Output<F> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        loop {
            match rustix::io::write(&self.0, bytes) {
                Err(Errno::AGAIN) => wait_until(&self.0, PollFlags::OUT)?,
                result => return Ok(result?),
            };
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
