//! The terminal on standard input: raw mode and the escape key.

use std::io::{self, stdin};
use std::panic;

use parking_lot::Mutex;
use rustix::process::{Signal, getpgrp, kill_current_process_group};
use rustix::termios::{self, LocalModes, OptionalActions, SpecialCodeIndex, Termios};

/// Ctrl-A, as in QEMU.
const ESCAPE: u8 = 1;

/// Ctrl-D.
pub const END_OF_FILE: u8 = 4;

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

/// The terminal's modes, if standard input is a terminal that this process may change.
pub fn modes() -> Option<Termios> {
    termios::tcgetattr(stdin()).ok().filter(|_| !in_background())
}

/// Settings for a terminal in the guest, in decimal: rows and columns; input, output and local
/// modes; and the keys for interrupt, quit, erase, kill and end of file. With no `modes` to copy,
/// they suit lines that this terminal has already edited and echoed.
pub fn settings(modes: Option<&Termios>) -> String {
    use SpecialCodeIndex as Key;
    let (rows, columns) = size().unwrap_or_default();
    let (flags, keys) =
        modes.map_or(([0, 0, LocalModes::ICANON.bits()], [0, 0, 0, 0, END_OF_FILE]), |modes| {
            let keys = [Key::VINTR, Key::VQUIT, Key::VERASE, Key::VKILL, Key::VEOF];
            let flags =
                [modes.input_modes.bits(), modes.output_modes.bits(), modes.local_modes.bits()];
            (flags, keys.map(|key| modes.special_codes[key]))
        });
    let numbers = [rows.into(), columns.into()].into_iter().chain(flags).chain(keys.map(u32::from));
    numbers.map(|number| format!("{number} ")).collect()
}

/// Does what Ctrl-C would have done but for raw mode, so that a script or make around asfvm stops.
pub fn interrupt_foreground() {
    if termios::tcgetpgrp(stdin()) == Ok(getpgrp()) {
        let _ = kill_current_process_group(Signal::INT);
    }
}

/// Sends every key to the guest, until dropped.
pub struct RawMode(());

impl RawMode {
    /// `saved` are the terminal's [`modes`]. With `translates`, a line feed still starts a new line.
    pub fn enter(saved: Termios, translates: bool) -> io::Result<Self> {
        // Another asfvm under the same make may have done it, and will also undo it.
        if !saved.local_modes.intersects(LocalModes::ICANON | LocalModes::ECHO | LocalModes::ISIG) {
            return Ok(Self(()));
        }
        let mut raw = saved.clone();
        raw.make_raw();
        if translates {
            raw.output_modes = saved.output_modes;
        }
        *SAVED.lock() = Some(saved);

        // Release builds abort on a panic, and drop nothing.
        let report = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            restore();
            report(panic);
        }));
        termios::tcsetattr(stdin(), OptionalActions::Now, &raw)?;
        Ok(Self(()))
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
