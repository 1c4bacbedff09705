//! `asfvm report`: its arguments and its files.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use clap::Args;

use crate::report;
use crate::symbols::{self, Binary};
use crate::trace::{ReadError, Reader};

#[derive(Args)]
pub struct ReportArguments {
    /// A file that --trace has written
    #[arg(value_name = "FILE")]
    trace: PathBuf,
    /// Also write one self-contained page, with histograms and a timeline
    #[arg(long, value_name = "OUT")]
    html: Option<PathBuf>,
    /// Also write every region for Perfetto's viewer
    #[arg(long, value_name = "OUT")]
    perfetto: Option<PathBuf>,
    /// Print the whole report as JSON
    #[arg(long)]
    json: bool,
    /// A program, library or vmlinux to take names from, if it has the code that was traced
    #[arg(long, value_name = "ELF")]
    symbols: Vec<PathBuf>,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot read {}: {source}", path.display())]
    Trace { path: PathBuf, source: ReadError },
    #[error("cannot use --symbols: {0}")]
    Symbols(#[from] symbols::Error),
    #[error("cannot write {}: {source}", path.display())]
    Output { path: PathBuf, source: io::Error },
    #[error("{} is already a file of this command; give each output a name of its own", .0.display())]
    Overwrite(PathBuf),
}

fn unwritable(path: &Path) -> impl FnOnce(io::Error) -> Error {
    |source| Error::Output { path: path.into(), source }
}

impl ReportArguments {
    /// Writes the files that were asked for, and returns what is to be printed.
    pub fn execute(&self) -> Result<String, Error> {
        let unreadable = |source| Error::Trace { path: self.trace.clone(), source };
        let trace = File::open(&self.trace).map_err(ReadError::Io).and_then(Reader::new);
        let trace = trace.map_err(unreadable)?;
        let offered =
            self.symbols.iter().map(|path| Binary::open(path)).collect::<Result<_, _>>()?;

        // Opened first, so that a wrong path does not cost the reading of a long trace.
        let page = self.html.as_ref().map(|path| self.create(path, None)).transpose()?;
        let export = self.perfetto.as_ref().map(|path| self.create(path, self.html.as_ref()));
        let mut export = export.transpose()?.map(BufWriter::new);
        let export = export.as_mut().map(|file| file as &mut dyn Write);
        let report = report::read(trace, offered, export).map_err(|error| match error {
            report::Error::Trace(source) => unreadable(source),
            report::Error::Export(source) => {
                unwritable(&self.perfetto.clone().unwrap_or_default())(source)
            }
        })?;

        if let Some((mut file, path)) = page.zip(self.html.as_ref()) {
            let title = self.trace.file_name().unwrap_or_default().to_string_lossy();
            file.write_all(report::html(&report, &title).as_bytes()).map_err(unwritable(path))?;
        }
        Ok(if self.json {
            serde_json::to_string_pretty(&report).expect("a report's keys are strings") + "\n"
        } else {
            report::text(&report)
        })
    }

    fn create(&self, path: &Path, other_output: Option<&PathBuf>) -> Result<File, Error> {
        let identity = |path: &Path| {
            path.metadata().ok().filter(|file| file.is_file()).map(|file| (file.dev(), file.ino()))
        };
        let mut taken = self.symbols.iter().chain([&self.trace]).chain(other_output);
        if identity(path).is_some_and(|own| taken.any(|other| identity(other) == Some(own))) {
            return Err(Error::Overwrite(path.into()));
        }
        File::create(path).map_err(unwritable(path))
    }
}
