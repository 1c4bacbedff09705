//! The files that a command writes for its user.
//!
//! An output is opened early, so that a wrong path costs no run, but it keeps its old contents until
//! there is something to replace them. It is written in place, so links, permissions, pipes and
//! devices work as they do with the shell's `>`.

use std::fs::{self, File, Metadata, OpenOptions};
use std::io::{self, Read, Write, stderr, stdin, stdout};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::stdio;

/// The offset and the magic number of an ELF file, a script and a bzImage.
const PROGRAM_MAGICS: [(usize, &[u8]); 3] = [(0, b"\x7fELF"), (0, b"#!"), (0x202, b"HdrS")];
const HEAD_SIZE: u64 = 1024;

/// What an option writes.
#[derive(Clone, Copy, Debug)]
pub struct Kind {
    pub option: &'static str,
    /// For messages, such as "the trace".
    pub contents: &'static str,
    /// How every such file begins.
    pub signature: &'static [u8],
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{option} would overwrite the program {}; give the output a name of its own", path.display())]
    Program { option: &'static str, path: PathBuf },
    #[error("{option} would overwrite {}, {role}; give the output a name of its own", path.display())]
    InUse { option: &'static str, path: PathBuf, role: String },
    #[error("cannot write {contents} to {}: {source}", path.display())]
    Write { contents: &'static str, path: PathBuf, source: io::Error },
}

/// Tells a file by any of its names.
type Identity = (u64, u64);

fn identity(about: &Metadata) -> Identity {
    (about.dev(), about.ino())
}

fn duplicate(stream: BorrowedFd) -> Option<(File, Metadata)> {
    let file = File::from(stream.try_clone_to_owned().ok()?);
    let about = file.metadata().ok()?;
    Some((file, about))
}

/// The files of one command, which no further output may be.
pub struct Outputs {
    /// Each with what it is to the command.
    in_use: Vec<(Identity, String)>,
    /// Files that the command may or may not read.
    arguments: Vec<Identity>,
}

impl Outputs {
    /// For a command that reads `inputs` and its standard input.
    pub fn sparing<P: AsRef<Path>>(inputs: impl IntoIterator<Item = P>) -> Self {
        let mut outputs = Self { in_use: Vec::new(), arguments: Vec::new() };
        for about in inputs.into_iter().flat_map(fs::metadata) {
            outputs.reserve(&about, "which this command reads".into());
        }
        if let Some((_, about)) = duplicate(stdin().as_fd()) {
            outputs.reserve(&about, "which is this command's standard input".into());
        }
        outputs
    }

    /// Also spares the files that a guest's program is told of. A word can name an earlier output
    /// by chance, as in `--trace list ./bench list`, so such a file is still replaced.
    pub fn spare_arguments(&mut self, words: impl IntoIterator<Item = impl AsRef<Path>>) {
        self.arguments.extend(words.into_iter().flat_map(fs::metadata).map(|it| identity(&it)));
    }

    /// Pipes and terminals lose nothing by being shared.
    fn reserve(&mut self, about: &Metadata, role: String) {
        if about.is_file() || about.file_type().is_block_device() {
            self.in_use.push((identity(about), role));
        }
    }

    /// Opens a file, or creates it, and leaves its contents alone.
    pub fn open(&mut self, kind: Kind, path: &Path) -> Result<Output, Error> {
        let existing = fs::metadata(path).ok();
        if let Some(about) = &existing {
            self.check(kind, path, about)?;
        }
        let output = |file, is_stale: bool, created| {
            let (path, is_stale) = (path.into(), is_stale.into());
            Output(Arc::new(Opened { kind, path, file, is_stale, created }))
        };
        if let Some(stream) = existing.as_ref().and_then(standard_stream) {
            return Ok(output(stream, false, None));
        }
        let failed = |source| Error::Write { contents: kind.contents, path: path.into(), source };
        let file = OpenOptions::new().write(true).create(true).truncate(false).open(path);
        let file = file.map_err(failed)?;
        let about = file.metadata().map_err(failed)?;
        self.reserve(&about, format!("which {} writes", kind.option));
        let created = existing.is_none().then(|| path.canonicalize().ok()).flatten();
        Ok(output(file, about.is_file(), created))
    }

    fn check(&self, kind: Kind, path: &Path, about: &Metadata) -> Result<(), Error> {
        let option = kind.option;
        let in_use = |role: &str| Error::InUse { option, path: path.into(), role: role.into() };
        if let Some((_, role)) = self.in_use.iter().find(|(file, _)| *file == identity(about)) {
            return Err(in_use(role));
        } else if !about.is_file() || about.len() == 0 {
            return Ok(());
        }
        // A file that cannot be read is judged by its mode alone.
        let mut head = Vec::new();
        _ = File::open(path).and_then(|file| file.take(HEAD_SIZE).read_to_end(&mut head));
        let has = |(at, magic)| head.get(at..).is_some_and(|rest: &[u8]| rest.starts_with(magic));
        // Some file systems make every file executable.
        let is_earlier_output = head.starts_with(kind.signature);
        let is_executable = about.mode() & 0o111 != 0;
        if PROGRAM_MAGICS.into_iter().any(has) || is_executable && !is_earlier_output {
            Err(Error::Program { option, path: path.into() })
        } else if self.arguments.contains(&identity(about)) && !is_earlier_output {
            Err(in_use("which is an argument of the program"))
        } else {
            Ok(())
        }
    }
}

/// Standard output or error, if it is this file. Opened anew, a file would be emptied in spite of
/// `>>` and have two positions to write at, and a socket cannot be opened at all.
fn standard_stream(wanted: &Metadata) -> Option<File> {
    let streams = [duplicate(stdout().as_fd()), duplicate(stderr().as_fd())];
    let mut streams = streams.into_iter().flatten();
    let (stream, _) = streams.find(|(_, about)| identity(about) == identity(wanted))?;
    (wanted.is_file() || wanted.file_type().is_socket()).then_some(stream)
}

/// An open output. Clones share it.
#[derive(Clone)]
pub struct Output(Arc<Opened>);

struct Opened {
    kind: Kind,
    path: PathBuf,
    file: File,
    /// It is a regular file, and still as it was found.
    is_stale: AtomicBool,
    /// The file's real path, if it was not there before.
    created: Option<PathBuf>,
}

impl Output {
    pub fn path(&self) -> &Path {
        &self.0.path
    }

    /// Whether writing would cost the user an earlier output.
    pub fn replaces_data(&self) -> bool {
        self.0.is_stale.load(Ordering::Relaxed) && self.0.created.is_none()
    }

    /// Gives up the old contents. The first write does so too.
    pub fn begin(&self) -> io::Result<()> {
        if self.0.is_stale.load(Ordering::Relaxed) {
            self.0.file.set_len(0)?;
            self.0.is_stale.store(false, Ordering::Relaxed);
        }
        Ok(())
    }

    /// Writes the whole of an output.
    pub fn finish(mut self, contents: impl AsRef<[u8]>) -> Result<(), Error> {
        self.write_all(contents.as_ref()).map_err(|source| self.failure(source))
    }

    pub fn failure(&self, source: io::Error) -> Error {
        Error::Write { contents: self.0.kind.contents, path: self.0.path.clone(), source }
    }
}

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.begin()?;
        stdio::Output(&self.0.file).write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for Opened {
    /// A command that wrote nothing leaves no empty file behind.
    fn drop(&mut self) {
        if let Some(path) = self.created.as_ref().filter(|_| *self.is_stale.get_mut())
            && fs::metadata(path).is_ok_and(|about| about.len() == 0)
        {
            _ = fs::remove_file(path);
        }
    }
}
