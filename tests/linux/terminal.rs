//! `asfvm boot` on a terminal.

use std::fs::File;
use std::io::{Read, Write};
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, ExitStatus};

use rustix::process::{Pid, Signal, kill_process};
use rustix::pty::{self, OpenptFlags};
use rustix::termios::{self, LocalModes, Winsize};

use crate::interpreted_process;

const PROMPT: &str = "# ";

/// asfvm on a pseudo-terminal, and the user in front of it.
struct User {
    terminal: File,
    asfvm: Child,
    screen: String,
    modes_before: String,
}

impl User {
    fn boot() -> Self {
        let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
        let terminal = File::from(pty::openpt(flags).unwrap());
        pty::unlockpt(&terminal).unwrap();
        let size = Winsize { ws_row: 31, ws_col: 133, ws_xpixel: 0, ws_ypixel: 0 };
        termios::tcsetwinsize(&terminal, size).unwrap();
        let modes_before = modes(&terminal);
        let side = || pty::ioctl_tiocgptpeer(&terminal, flags).unwrap();
        let mut command = interpreted_process("boot");
        command.args(["--append", "quiet"]).stdin(side()).stdout(side()).stderr(side());
        let mut user =
            Self { asfvm: command.spawn().unwrap(), terminal, screen: String::new(), modes_before };
        drop(command);
        user.sees("Ctrl-A");
        assert!(
            !termios::tcgetattr(&user.terminal).unwrap().local_modes.contains(LocalModes::ISIG)
        );
        user
    }

    fn types(&mut self, keys: &str) -> &mut Self {
        self.terminal.write_all(keys.as_bytes()).unwrap();
        self
    }

    /// Reads on until `text` appears. If it never does, asfvm's timeout closes the terminal.
    fn sees(&mut self, text: &str) -> &mut Self {
        let (start, mut byte) = (self.screen.len(), [0]);
        while !self.screen[start..].ends_with(text) {
            assert!(self.terminal.read_exact(&mut byte).is_ok(), "no {text:?} in\n{}", self.screen);
            self.screen.push(byte[0].into());
        }
        self
    }

    /// Waits for asfvm, which must leave the terminal as it found it.
    fn finish(&mut self) -> ExitStatus {
        let status = self.asfvm.wait().unwrap();
        assert_eq!(modes(&self.terminal), self.modes_before);
        status
    }
}

impl Drop for User {
    fn drop(&mut self) {
        let _ = self.asfvm.kill();
    }
}

fn modes(terminal: &File) -> String {
    format!("{:?}", termios::tcgetattr(terminal).unwrap())
}

#[test]
fn the_shell_has_job_control_and_survives_a_reboot() {
    let mut user = User::boot();
    user.sees(PROMPT).types("stty size\r").sees("31 133").sees(PROMPT);
    user.types("sh -c 'echo $((6 * 7)); exec sleep 1000'\r").sees("42");
    user.types("\x1a").sees("Stopped").sees(PROMPT);
    user.types("kill -9 %1; sh -c 'echo $((6 * 8)); exec sleep 1000'\r").sees("48");
    user.types("\x03").sees(PROMPT).types("echo status $?\r").sees("status 130").sees(PROMPT);
    user.types("reboot\r").sees("This is busybox").sees(PROMPT).types("exit\r").sees("Power down");
    assert_eq!(user.finish().code(), Some(0));
}

#[test]
fn the_escape_key_quits() {
    assert_eq!(User::boot().types("\x01x").finish().code(), Some(0));
}

#[test]
fn a_signal_restores_the_terminal() {
    let mut user = User::boot();
    kill_process(Pid::from_child(&user.asfvm), Signal::TERM).unwrap();
    assert_eq!(user.finish().signal(), Some(libc::SIGTERM));
}
