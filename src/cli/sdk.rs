//! `asfvm sdk`: writes out the headers, the transactional runtime and the Rust crate.

use std::path::{Path, PathBuf};
use std::{fs, io};

use clap::Args;

use crate::host::output::{self, Kind, Outputs};

/// Pairs each path below the SDK's folder with its text, which comes from `$from` in `sdk`.
macro_rules! embed {
    ($($to:literal from $from:literal: $($name:literal)*;)*) => {
        &[
            ("LICENSE", include_str!("../../LICENSE")),
            ("rust/Cargo.toml", include_str!("../../sdk/packaged/manifest.toml")),
            $($((concat!($to, $name), include_str!(concat!("../../sdk/", $from, $name))),)*)*
        ]
    };
}

const FILES: &[(&str, &str)] = embed! {
    "include/" from "include/": "asf.h" "asf.inc" "asf_tm.h";
    "tm/" from "tm/": "Makefile" "allocation.c" "barriers.c" "begin.S" "clones.c" "cxx.cc"
        "faults.c" "lock.c" "logs.c" "runtime.h" "threads.c" "transaction.c";
    "rust/src/" from "packaged/src/": "backoff.rs" "instructions.rs" "lib.rs" "lock.rs"
        "region.rs" "status.rs" "swap.rs";
};

/// A file of another version, or one that the user has changed, can begin with anything.
const FILE: Kind = Kind { option: "sdk", contents: "the SDK", signature: b"" };

#[derive(Args)]
pub struct SdkArguments {
    /// The folder to write to; it is created if need be
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// Replace files that differ from this version's
    #[arg(long)]
    force: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{} differs from this version's, so nothing was written; --force replaces it", .0.display())]
    Differs(PathBuf),
    #[error("cannot write the SDK to {}: {source}", path.display())]
    Write { path: PathBuf, source: io::Error },
    #[error(transparent)]
    Output(#[from] output::Error),
}

/// Returns what to tell the user. Files that are up to date keep their times, so nothing rebuilds.
pub fn write(SdkArguments { folder, force }: &SdkArguments) -> Result<String, Error> {
    let mut stale = Vec::new();
    for (name, text) in FILES {
        let path = folder.join(name);
        match holds(&path, text) {
            Ok(true) => {}
            Ok(false) if !force => return Err(Error::Differs(path)),
            Err(source) if source.kind() != io::ErrorKind::NotFound => {
                return Err(Error::Write { path, source });
            }
            _ => stale.push((path, text)),
        }
    }
    let (mut outputs, mut files) = (Outputs::sparing::<&Path>([]), Vec::new());
    for (path, text) in stale {
        let parent = path.parent().unwrap_or(folder);
        fs::create_dir_all(parent).map_err(|source| Error::Write { path: path.clone(), source })?;
        files.push((outputs.open(FILE, &path)?, text));
    }
    files.into_iter().try_for_each(|(file, text)| file.finish(text))?;
    let [include, tm, rust] = ["include", "tm", "rust"].map(|part| folder.join(part));
    let (include, tm, rust) = (include.display(), tm.display(), rust.display());
    Ok(format!(
        "C, C++, assembly  cc -I {include} program.c\n\
         Transactions      make -C {tm} && gcc -fgnu-tm program.c {tm}/libasf-tm.a\n\
         Rust              cargo add --path {rust}\n"
    ))
}

fn holds(path: &Path, text: &str) -> io::Result<bool> {
    if !fs::metadata(path)?.is_file() {
        return Err(io::Error::other("it exists, and is not a regular file"));
    }
    Ok(fs::read(path)? == text.as_bytes())
}
