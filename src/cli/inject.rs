//! `--inject`.

use std::ffi::OsString;

use clap::Args;

use super::{Error, say};
use crate::inject::{FORM, Injections, Offset, Sources, Spec};
use crate::launch::{self, Options};
use crate::linux::lookup;
use crate::linux::program::Program;
use crate::observe::Stats;

const HELP: &str = "Force an interrupt, an NMI, an exception or an abort; can be repeated";

#[derive(Args)]
pub struct InjectArguments {
    #[arg(long, value_name = "SPEC", help = HELP, long_help = format!("{HELP}\n\n{FORM}"))]
    inject: Vec<Spec>,
}

impl InjectArguments {
    /// The specs that ask for a run at each boundary.
    pub fn sweeps(&self) -> impl Iterator<Item = &Spec> {
        self.inject.iter().filter(|spec| spec.offset == Offset::Sweep)
    }

    /// Looks the specs' places up, so that a wrong one costs no boot.
    pub(super) fn prepare(
        &self,
        options: &Options,
        program: Option<&OsString>,
    ) -> Result<Option<Injections>, Error> {
        if self.inject.is_empty() {
            return Ok(None);
        }
        let program = program.map(|name| Program::find(name)).transpose();
        let program = program.map_err(launch::Error::from)?;
        let sources = Sources {
            programs: program.map(|program| program.files).unwrap_or_default(),
            kernel: lookup::kernel(options.kernel.as_deref()).map_err(launch::Error::from)?,
        };
        Ok(Some(Injections::new(&self.inject, sources, options.cpus, options.seed.unwrap_or(0))?))
    }
}

pub fn mention_unfired(stats: &Stats) {
    for injection in &stats.injections.specs {
        if let Some(excuse) = &injection.excuse {
            say(format_args!("--inject {} never fired: {excuse}", injection.spec));
        }
    }
}
