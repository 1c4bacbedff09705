//! What the host asks of `firmware/linux/init.c`, and what it answers.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use rustix::process::{Resource, getrlimit};
use rustix::rand::{GetRandomFlags, getrandom};

use super::streams::Streams;
use super::wall_clock::WallClock;
use crate::launch::Ending;
use crate::linux::program;

/// Init's first report, unless the program could not be started.
pub const STARTED: &[u8] = b"started 0";

/// With writable folders, its second: all that the guest stored there is on the host.
pub const SAVED: &[u8] = b"saved 0";

/// What a program would have from its host, beyond the environment. By default, Linux's own.
#[derive(Default)]
pub struct Inherited {
    host_name: OsString,
    /// The soft and the hard limit of each resource, in the order of their numbers.
    limits: String,
}

impl Inherited {
    /// asfvm's own, before it has raised any limit.
    pub fn from_host() -> Self {
        use Resource::*;
        #[rustfmt::skip]
        let resources = [
            Cpu, Fsize, Data, Stack, Core, Rss, Nproc, Nofile, Memlock, As, Locks, Sigpending,
            Msgqueue, Nice, Rtprio, Rttime,
        ];
        let limits = resources.map(getrlimit).map(|limit| [limit.current, limit.maximum]);
        let limits = limits.as_flattened().iter().map(|limit| limit.unwrap_or(u64::MAX));
        Self {
            host_name: OsStr::from_bytes(rustix::system::uname().nodename().to_bytes()).into(),
            limits: limits.map(|limit| format!(" {limit}")).collect(),
        }
    }
}

/// A program to start in the guest.
pub struct Job {
    pub seed: Option<u64>,
    pub inherited: Inherited,
    pub streams: Streams,
    pub umask: u32,
    /// With the host's files, the folders that are writable. `None` keeps the initramfs as the root.
    pub shared: Option<Vec<PathBuf>>,
    /// Whether inode numbers may need 64 bits, which the `stat` of a 32-bit program can refuse.
    pub wide_inodes: bool,
    pub directory: PathBuf,
    pub path: PathBuf,
    /// From the program's name on.
    pub arguments: Vec<OsString>,
    /// Each as `NAME=value`.
    pub environment: Vec<OsString>,
}

impl Job {
    pub fn writes_to_host(&self) -> bool {
        self.shared.as_ref().is_some_and(|writable| !writable.is_empty())
    }

    /// The time, then the fields in order, as NUL-terminated strings. A list starts with its length
    /// in decimal.
    pub fn encode(&self, clock: &WallClock) -> Vec<u8> {
        let number = |number: usize| OsString::from(number.to_string());
        let mut strings = vec![
            clock.encode().into(),
            random_seed(self.seed).into(),
            self.inherited.host_name.clone(),
            self.inherited.limits.clone().into(),
            self.streams.kinds().into(),
            self.streams.terminal_settings().into(),
            number(self.umask as usize),
            number(self.shared.is_some().into()),
            number(self.wide_inodes.into()),
            self.directory.clone().into(),
            self.path.clone().into(),
        ];
        let writable = self.shared.iter().flatten().map(OsString::from).collect();
        for list in [&writable, &self.arguments, &self.environment] {
            strings.push(number(list.len()));
            strings.extend_from_slice(list);
        }
        strings.iter().flat_map(|string| string.as_bytes().iter().copied().chain([0])).collect()
    }
}

/// For the guest's generator, whose state all that start from one snapshot share.
fn random_seed(seed: Option<u64>) -> String {
    let mut bytes = [0; 32];
    match seed {
        Some(seed) => fastrand::Rng::with_seed(!seed).fill(&mut bytes),
        // This cannot fail or fall short for so few bytes, on any kernel that has the call.
        None => _ = getrandom(&mut bytes, GetRandomFlags::empty()),
    }
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Reads `exit STATUS`, `signal NUMBER`, or `errno NUMBER` for a failed `execve` of `path`.
pub fn decode_report(report: &[u8], path: PathBuf) -> Option<Ending> {
    let (kind, number) = str::from_utf8(report).ok()?.split_once(' ')?;
    let number: u8 = number.parse().ok()?;
    match kind {
        "exit" => Some(Ending::Exited(number)),
        "signal" if number < 128 => Some(Ending::Killed(number.into())),
        "errno" => {
            let source = io::Error::from_raw_os_error(number.into());
            Some(Ending::Failed(program::Error::Refused { path, source }.into()))
        }
        _ => None,
    }
}
