//! Finds a host program as `execvp` would, and the files that it needs to start.

use std::env;
use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::{Access, access};

use super::elf::Elf;
use super::libraries;

/// glibc's search path when PATH is not set.
const DEFAULT_PATH: &str = "/bin:/usr/bin";
/// Runs a script that has no `#!` line.
const SHELL: &str = "/bin/sh";
/// How much of a file Linux reads to recognise it.
const HEAD_SIZE: u64 = 256;
/// Linux's limit on scripts that interpret scripts.
const MAX_DEPTH: u32 = 5;

/// Why a program cannot be started.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{}: not found in PATH{}", .0.display(),
            if Path::new(.0).is_file() { "; put ./ before it to run the file here" } else { "" })]
    NotInPath(OsString),
    #[error("cannot run {}: {source}", path.display())]
    Unusable { path: PathBuf, source: io::Error },
    #[error("cannot run {}: it is not executable; try chmod +x", .0.display())]
    NotExecutable(PathBuf),
    #[error("cannot run {}: it is neither a whole x86 Linux program nor a script", .0.display())]
    Format(PathBuf),
    #[error("cannot run {}: its #! lines nest too deeply", .0.display())]
    TooDeep(PathBuf),
    #[error("{} needs {:?}, which is not on this host; install it, or for a library set \
             LD_LIBRARY_PATH", needed_by.display(), name)]
    Missing { name: OsString, needed_by: PathBuf },
    #[error("the guest kernel cannot run {}: {source}", path.display())]
    Refused { path: PathBuf, source: io::Error },
}

impl Error {
    /// Whether something is absent, rather than present and unusable.
    pub fn is_not_found(&self) -> bool {
        match self {
            Self::NotInPath(_) | Self::Missing { .. } => true,
            Self::Unusable { source, .. } | Self::Refused { source, .. } => {
                source.kind() == ErrorKind::NotFound
            }
            Self::NotExecutable(_) | Self::Format(_) | Self::TooDeep(_) => false,
        }
    }
}

/// A program that is ready to be copied into a guest.
pub struct Program {
    /// What to pass to `execve`.
    pub path: PathBuf,
    /// The arguments that precede the user's, from the program's name on.
    pub leading_arguments: Vec<OsString>,
    /// The program, its interpreters and its libraries. Paths may be relative.
    pub files: Vec<PathBuf>,
    pub is_32_bit: bool,
}

enum Format {
    Elf(Elf),
    Script { interpreter: PathBuf, argument: OsString },
    PlainText,
}

impl Program {
    /// Looks `name` up in PATH, unless it has a slash.
    pub fn find(name: &OsStr) -> Result<Self, Error> {
        let path = search(name)?;
        let mut files = Vec::new();
        collect(&path, &mut files, 0)?;
        Ok(match recognise(&path)? {
            Format::PlainText => Self {
                path: SHELL.into(),
                leading_arguments: vec![SHELL.into(), path.into()],
                files,
                is_32_bit: false,
            },
            format => {
                let is_32_bit = matches!(format, Format::Elf(Elf { is_64_bit: false, .. }));
                Self { path, leading_arguments: vec![name.into()], files, is_32_bit }
            }
        })
    }
}

fn is_executable(path: &Path) -> bool {
    access(path, Access::EXEC_OK).is_ok()
}

fn search(name: &OsStr) -> Result<PathBuf, Error> {
    if name.as_bytes().contains(&b'/') {
        return Ok(name.into());
    }
    let list = env::var_os("PATH").unwrap_or(DEFAULT_PATH.into());
    let files =
        env::split_paths(&list).map(|folder| folder.join(name)).filter(|path| path.is_file());
    // One that is not executable serves only for the error message.
    files.min_by_key(|path| !is_executable(path)).ok_or_else(|| Error::NotInPath(name.into()))
}

fn recognise(path: &Path) -> Result<Format, Error> {
    let unusable = |source| Error::Unusable { path: path.into(), source };
    if !fs::metadata(path).map_err(unusable)?.is_file() {
        return Err(unusable(io::Error::other("it is not a regular file")));
    } else if !is_executable(path) {
        return Err(Error::NotExecutable(path.into()));
    }
    let mut head = Vec::new();
    File::open(path)
        .and_then(|file| file.take(HEAD_SIZE).read_to_end(&mut head))
        .map_err(unusable)?;

    let line = head.split(|&byte| byte == b'\n').next().unwrap_or_default();
    let is_blank = |byte: &u8| b" \t".contains(byte);
    if let Some(command) = line.strip_prefix(b"#!").map(<[u8]>::trim_ascii_start)
        && !command.is_empty()
    {
        let (interpreter, argument) =
            command.split_at(command.iter().position(is_blank).unwrap_or(command.len()));
        Ok(Format::Script {
            interpreter: OsStr::from_bytes(interpreter).into(),
            argument: OsStr::from_bytes(argument).into(),
        })
    } else if line.contains(&0) || line.starts_with(b"\x7fELF") {
        Elf::read(path).map(Format::Elf).ok_or_else(|| Error::Format(path.into()))
    } else {
        Ok(Format::PlainText)
    }
}

fn collect(path: &Path, files: &mut Vec<PathBuf>, depth: u32) -> Result<(), Error> {
    if depth > MAX_DEPTH {
        return Err(Error::TooDeep(path.into()));
    }
    files.push(path.into());
    match recognise(path)? {
        Format::Elf(elf) => {
            if let Some(loader) = elf.interpreter.clone() {
                files.extend(libraries::resolve(path, elf, &loader).map_err(|missing| {
                    Error::Missing { name: missing.name, needed_by: missing.needed_by }
                })?);
            }
            Ok(())
        }
        Format::Script { interpreter, .. } if !interpreter.exists() => {
            Err(Error::Missing { name: interpreter.into(), needed_by: path.into() })
        }
        Format::Script { interpreter, argument } => {
            collect(&interpreter, files, depth + 1)?;
            match command_of_env(&argument).filter(|_| interpreter.ends_with("env")) {
                Some(command) => collect(&search(command)?, files, depth + 1),
                None => Ok(()),
            }
        }
        Format::PlainText => collect(Path::new(SHELL), files, depth + 1),
    }
}

/// The real interpreter in `#!/usr/bin/env [-S] [NAME=value] COMMAND`.
fn command_of_env(argument: &OsStr) -> Option<&OsStr> {
    let mut words = argument.as_bytes().split(|byte| b" \t".contains(byte));
    words
        .find(|word| !word.is_empty() && !word.starts_with(b"-") && !word.contains(&b'='))
        .map(OsStr::from_bytes)
}
