//! `asfvm report`: its arguments and its files.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::PathBuf;

use clap::Args;

use crate::host::output::{self, Kind, Output, Outputs};
use crate::report;
use crate::symbols::{self, Binary};
use crate::trace::{ReadError, Reader};

const PAGE: Kind = Kind { option: "--html", contents: "the page", signature: b"<!DOCTYPE html>" };
const EXPORT: Kind =
    Kind { option: "--perfetto", contents: "the export", signature: br#"{"traceEvents""# };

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
    #[error(transparent)]
    Output(#[from] output::Error),
}

impl ReportArguments {
    /// Writes the files that were asked for, and returns what is to be printed.
    pub fn execute(&self) -> Result<String, Error> {
        let unreadable = |source| Error::Trace { path: self.trace.clone(), source };
        let open = || File::open(&self.trace).map_err(ReadError::Io).and_then(Reader::new);
        let trace = open().map_err(unreadable)?;
        let offered =
            self.symbols.iter().map(|path| Binary::open(path)).collect::<Result<_, _>>()?;

        // Opened first, so that a wrong path does not cost the reading of a long trace.
        let mut outputs = Outputs::sparing(self.symbols.iter().chain([&self.trace]));
        let page = self.html.as_ref().map(|path| outputs.open(PAGE, path)).transpose()?;
        let export = self.perfetto.as_ref().map(|path| outputs.open(EXPORT, path)).transpose()?;
        // The export is written as the trace is read, so damage must be found before that.
        if export.as_ref().is_some_and(Output::replaces_data) && self.trace.is_file() {
            let mut trial = open().map_err(unreadable)?;
            while trial.record().map_err(unreadable)?.is_some() {}
        }

        let mut buffer = export.clone().map(BufWriter::new);
        let read = report::read(trace, offered, buffer.as_mut().map(|it| it as &mut dyn Write));
        let report = read.map_err(|error| match error {
            report::Error::Trace(source) => unreadable(source),
            report::Error::Export(source) => {
                export.expect("only an export can fail so").failure(source).into()
            }
        })?;

        if let Some(page) = page {
            let title = self.trace.file_name().unwrap_or_default().to_string_lossy();
            page.finish(report::html(&report, &title))?;
        }
        Ok(if self.json {
            serde_json::to_string_pretty(&report).expect("a report's keys are strings") + "\n"
        } else {
            report::text(&report)
        })
    }
}
