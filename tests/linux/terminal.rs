//! `asfvm boot` and `asfvm run` on a terminal.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command, ExitStatus, Stdio};

use rustix::process::{Pid, Signal, ioctl_tiocsctty, kill_process, setsid};
use rustix::pty::{self, OpenptFlags};
use rustix::termios::{self, LocalModes, Winsize};

use crate::interpreted_process;
use crate::support::BUSYBOX;

const PROMPT: &str = "# ";

/// asfvm on a pseudo-terminal, and the user in front of it.
struct User {
    terminal: File,
    asfvm: Child,
    screen: String,
    modes_before: String,
}

impl User {
    /// Starts `command` in a session of its own. Its output goes to `stdout`, or the terminal.
    fn start(mut command: Command, stdout: Option<Stdio>) -> Self {
        let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
        let terminal = File::from(pty::openpt(flags).unwrap());
        pty::unlockpt(&terminal).unwrap();
        let size = Winsize { ws_row: 31, ws_col: 133, ws_xpixel: 0, ws_ypixel: 0 };
        termios::tcsetwinsize(&terminal, size).unwrap();
        let modes_before = modes(&terminal);
        let side = || pty::ioctl_tiocgptpeer(&terminal, flags).unwrap();
        command.stdin(side()).stdout(stdout.unwrap_or_else(|| side().into())).stderr(side());
        let own = side();
        let take_terminal = move || Ok(setsid().and_then(|_| ioctl_tiocsctty(&own))?);
        // SAFETY: the closure only makes two system calls.
        unsafe { command.pre_exec(take_terminal) };
        Self { asfvm: command.spawn().unwrap(), terminal, screen: String::new(), modes_before }
    }

    fn boot() -> Self {
        let mut command = interpreted_process("boot");
        command.args(["--append", "quiet"]);
        let mut user = Self::start(command, None);
        assert!(user.sees("Ctrl-A").is_raw());
        user
    }

    fn run(arguments: &[&str], stdout: Option<Stdio>) -> Self {
        let mut command = interpreted_process("run");
        command.args(arguments).env("PS1", PROMPT).env("TERM", "dumb");
        Self::start(command, stdout)
    }

    fn is_raw(&self) -> bool {
        !termios::tcgetattr(&self.terminal).unwrap().local_modes.contains(LocalModes::ISIG)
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

#[test]
fn bash_has_the_window_size_job_control_and_an_end_of_input() {
    let mut user = User::run(&["bash", "--norc"], None);
    assert!(user.sees(PROMPT).is_raw());
    user.types("tty; stty size >/dev/stdout\r").sees("/dev/pts/0\r\n31 133\r\n").sees(PROMPT);
    user.types("(trap 'stty size; exit' WINCH; echo $((6 * 7)); while :; do :; done)\r").sees("42");
    let size = Winsize { ws_row: 20, ws_col: 90, ws_xpixel: 0, ws_ypixel: 0 };
    termios::tcsetwinsize(&user.terminal, size).unwrap();
    user.sees("20 90").sees(PROMPT);
    user.types("(echo $((6 * 8)); exec sleep 1000)\r").sees("48").types("\x03").sees(PROMPT);
    user.types("echo status $?; (exit 7)\r").sees("status 130").sees(PROMPT).types("\x04");
    assert_eq!(user.finish().code(), Some(7));
}

#[test]
fn ctrl_c_ends_the_program_and_then_asfvm() {
    let mut user = User::run(&[BUSYBOX, "sh", "-c", "echo ready; exec sleep 1000"], None);
    assert_eq!(user.sees("ready").types("\x03").finish().signal(), Some(libc::SIGINT));
}

#[test]
fn a_panic_restores_the_terminal() {
    let mut user = User::run(&[BUSYBOX, "sh", "-c", "echo c >/proc/sysrq-trigger"], None);
    assert_eq!(user.sees("sysrq triggered crash\r\n").sees("panicked").finish().code(), Some(125));
}

#[test]
fn in_a_pipeline_the_terminal_keeps_its_modes() {
    let (output, pipe) = io::pipe().unwrap();
    // The shell's `read` would sleep through a signal that came just before it.
    let script = "trap 'echo caught; exit 4' INT; test -t 0 -a ! -t 1 -a -t 2 && echo ready >&2
                  cat; (echo again >&2; exec sleep 1000)";
    let mut user = User::run(&[BUSYBOX, "sh", "-c", script], Some(pipe.into()));
    assert!(!user.sees("ready\r\n").is_raw());
    user.types("lint\x7fe\rpart\x04\x04").sees("again").types("\x03");
    assert_eq!(io::read_to_string(output).unwrap(), "line\npartcaught\n");
    assert_eq!(user.finish().code(), Some(4));
}
