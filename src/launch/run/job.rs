//! What the host asks of `firmware/linux/init.c`, and what it answers.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::SystemTime;

use rustix::rand::{GetRandomFlags, getrandom};

use super::streams::Streams;
use crate::devices::Clock;
use crate::launch::Ending;
use crate::linux::program;

/// Init's first report, unless the program could not be started.
pub const STARTED: &[u8] = b"started 0";

/// A program to start in the guest.
pub struct Job {
    pub seed: Option<u64>,
    pub streams: Streams,
    pub umask: u32,
    /// With the host's files, the folders that are writable. `None` keeps the initramfs as the root.
    pub shared: Option<Vec<PathBuf>>,
    pub directory: PathBuf,
    pub path: PathBuf,
    /// From the program's name on.
    pub arguments: Vec<OsString>,
    /// Each as `NAME=value`.
    pub environment: Vec<OsString>,
}

impl Job {
    /// [`freshness`], then the fields in order, as NUL-terminated strings. A list starts with its length in decimal.
    pub fn encode(&self) -> Vec<u8> {
        let number = |number: usize| OsString::from(number.to_string());
        let mut strings = vec![
            freshness(self.seed).into(),
            self.streams.kinds().into(),
            self.streams.terminal_settings().into(),
            number(self.umask as usize),
            number(self.shared.is_some().into()),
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

/// What a guest from a snapshot lacks: the seconds and nanoseconds since 1970, and a random seed.
/// A seeded guest gets -1 for the nanoseconds, since its TSC counts them.
fn freshness(seed: Option<u64>) -> String {
    let mut bytes = [0; 32];
    let time = match seed {
        Some(seed) => {
            fastrand::Rng::with_seed(!seed).fill(&mut bytes);
            format!("{} -1", Clock::counted().time_of_day().as_secs())
        }
        None => {
            // This cannot fail or fall short for so few bytes, on any kernel that has the call.
            _ = getrandom(&mut bytes, GetRandomFlags::empty());
            let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
            format!("{} {}", now.as_secs(), now.subsec_nanos())
        }
    };
    let seed: String = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
    format!("{time} {seed}")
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
