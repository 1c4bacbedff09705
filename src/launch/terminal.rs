//! The terminal on standard input: raw mode and the escape key.

use std::io::{self, stdin};
use std::panic;

use parking_lot::Mutex;
use rustix::process::getpgrp;
use rustix::termios::{self, OptionalActions, Termios};

/// Ctrl-A, as in QEMU.
const ESCAPE: u8 = 1;

/// Global because a signal or a panic on any thread must find it.
static SAVED: Mutex<Option<Termios>> = Mutex::new(None);

/// Whether touching standard input would get this process stopped as a background job.
pub fn in_background() -> bool {
    termios::tcgetpgrp(stdin()).is_ok_and(|foreground| foreground != getpgrp())
}

/// The terminal's rows and columns.
pub fn size() -> Option<(u16, u16)> {
    termios::tcgetwinsize(stdin()).ok().map(|size| (size.ws_row, size.ws_col))
}

/// Sends every key to the guest, until dropped.
pub struct RawMode(());

impl RawMode {
    /// Returns `None` if standard input is not a terminal that this process may change.
    pub fn enter() -> io::Result<Option<Self>> {
        if !termios::isatty(stdin()) || in_background() {
            return Ok(None);
        }
        let saved = termios::tcgetattr(stdin())?;
        let mut raw = saved.clone();
        raw.make_raw();
        // Small kernels end their lines with a bare line feed.
        raw.output_modes = saved.output_modes;
        *SAVED.lock() = Some(saved);

        // Release builds abort on a panic, and drop nothing.
        let report = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            restore();
            report(panic);
        }));
        termios::tcsetattr(stdin(), OptionalActions::Now, &raw)?;
        Ok(Some(Self(())))
    }
}

impl Drop for RawMode {
    fn drop(&mut self) {
        restore();
    }
}

/// Undoes raw mode, if it is on.
pub fn restore() {
    if let Some(saved) = SAVED.lock().take() {
        // This fails only when the terminal is gone.
        let _ = termios::tcsetattr(stdin(), OptionalActions::Now, &saved);
    }
}

/// Finds Ctrl-A X in what the user types.
#[derive(Default)]
pub struct EscapeKey {
    pressed: bool,
}

impl EscapeKey {
    /// Returns the keys meant for the guest, or `None` if the user wants to quit.
    pub fn filter(&mut self, keys: &[u8]) -> Option<Vec<u8>> {
        let mut passed = Vec::new();
        for &key in keys {
            match (std::mem::take(&mut self.pressed), key) {
                (false, ESCAPE) => self.pressed = true,
                (true, b'x' | b'X') => return None,
                (false, _) | (true, ESCAPE) => passed.push(key),
                (true, _) => passed.extend([ESCAPE, key]),
            }
        }
        Some(passed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_ctrl_a_x_quits() {
        let mut escape = EscapeKey::default();
        assert_eq!(escape.filter(b"x\x01\x01x\x01b\x01").unwrap(), b"x\x01x\x01b");
        assert_eq!(escape.filter(b"x"), None);
    }
}
