//! A seeded run's inputs, without the accidents of how the host supplies them.

use std::env;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// Variables that tell one shell, login or batch job from the next, and asfvm's own. A name that
/// ends in `_` stands for all that begin so.
#[rustfmt::skip]
const INCIDENTAL: [&str; 26] = [
    "OLDPWD", "SHLVL", "COLUMNS", "LINES", "STY", "TMUX", "TMUX_PANE", "WINDOW", "WINDOWID",
    "GPG_TTY", "SSH_", "XDG_SESSION_", "PARALLEL", "PARALLEL_", "SLURM_", "SLURMD_", "SRUN_",
    "SSHPASS", "TMPDIR", "INVOCATION_ID", "JOURNAL_STREAM", "XDG_CACHE_HOME", "ASFVM_LOG", "_",
    "ASFVM_JIT", "ASFVM_PERF_MAP",
];

/// Pieces of input that end at a line feed, so that the other side can wait for an answer. Later
/// ones are as large as they may be, which is quicker.
const SINGLE_LINES: usize = 1000;

fn is_incidental(name: &[u8]) -> bool {
    INCIDENTAL.iter().map(|pattern| pattern.as_bytes()).any(|pattern| match pattern {
        [_, .., b'_'] => name.starts_with(pattern),
        _ => name == pattern,
    })
}

/// asfvm's environment, each variable as `NAME=value`.
pub fn environment(seeded: bool, directory: &Path) -> Vec<OsString> {
    let kept = env::vars_os().filter(|(name, _)| !(seeded && is_incidental(name.as_bytes())));
    let mut variables: Vec<_> =
        kept.map(|(name, value)| [name, value].join("=".as_ref())).collect();
    if seeded {
        // A shell corrects this variable, and other parents leave it stale.
        variables.retain(|variable| !variable.as_bytes().starts_with(b"PWD="));
        variables.push(["PWD=".as_ref(), directory.as_os_str()].join(OsStr::new("")));
        variables.sort();
    }
    variables
}

/// Cuts input by its content alone, however it arrives.
pub struct InputChunks<I> {
    chunks: std::iter::Fuse<I>,
    buffer: Vec<u8>,
    size: usize,
    single_lines: usize,
}

impl<I: Iterator<Item = Vec<u8>>> InputChunks<I> {
    /// No piece has more than `size` bytes. What is `typed` always goes line by line.
    pub fn new(chunks: I, size: usize, typed: bool) -> Self {
        let single_lines = if typed { usize::MAX } else { SINGLE_LINES };
        Self { chunks: chunks.fuse(), buffer: Vec::new(), size, single_lines }
    }
}

impl<I: Iterator<Item = Vec<u8>>> Iterator for InputChunks<I> {
    type Item = Vec<u8>;

    fn next(&mut self) -> Option<Vec<u8>> {
        let length = loop {
            let front = &self.buffer[..self.buffer.len().min(self.size)];
            match memchr::memchr(b'\n', front).filter(|_| self.single_lines > 0) {
                Some(end) => break end + 1,
                None if front.len() == self.size => break self.size,
                None => match self.chunks.next() {
                    Some(chunk) => self.buffer.extend(chunk),
                    None => break self.buffer.len(),
                },
            }
        };
        self.single_lines = self.single_lines.saturating_sub(1);
        (length > 0).then(|| self.buffer.drain(..length).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pieces_do_not_depend_on_chunks() {
        let input = ["a long line\n", &"b\n".repeat(SINGLE_LINES + 2), "end"].concat();
        let cut = |chunk| -> Vec<_> {
            InputChunks::new(input.as_bytes().chunks(chunk).map(Vec::from), 8, false).collect()
        };
        let pieces = cut(1);
        assert_eq!(pieces[..3], [&b"a long l"[..], b"ine\n", b"b\n"]);
        assert_eq!(pieces[SINGLE_LINES..], [&b"b\nb\nb\nb\n"[..], b"end"]);
        assert!([3, 8, 100_000].into_iter().all(|chunk| cut(chunk) == pieces));
    }

    #[test]
    fn only_whole_names_and_families_are_incidental() {
        let names = ["_", "SLURM_JOB_ID", "WINDOW", "_JAVA_OPTIONS", "WINDOW_SIZE", "PATH"];
        assert_eq!(
            names.map(|name| is_incidental(name.as_bytes())),
            [true, true, true, false, false, false]
        );
    }
}
