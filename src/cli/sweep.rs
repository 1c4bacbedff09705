//! `--inject ...,offset=sweep`: a run for each instruction boundary of a region.

use std::collections::BTreeMap;
use std::env;
use std::ffi::OsStr;
use std::io::{Write, stderr};
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use super::arguments::MachineArguments;
use super::outputs::StatsFile;
use super::seeds::{CommandLine, SOME_FAILED, last_lines, show_progress, verdict};
use super::{FAILED, print, say};
use crate::host::signals::die_of;
use crate::inject::Spec;
use crate::launch::seeds::{self, Event, Input, Trial};
use crate::launch::{Disk, Options};
use crate::observe::{Injection, Stats};
use crate::vm::Engine;

/// Without `--timeout`, a run has hung after so many times the undisturbed one, and a little more.
const PATIENCE: u32 = 10;
const GRACE: Duration = Duration::from_secs(10);
/// No region gets this far, so the run is undisturbed and counts the boundaries.
const BEYOND: u64 = u64::MAX;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("only one --inject can have offset=sweep")]
    Several,
    #[error("--{0} cannot go with a sweep, whose runs would share it; use it with one offset")]
    ForOneRun(String),
    #[error("all runs of the sweep would write to one disk; add `:ro` to its name")]
    WritableDisk,
    #[error("nothing to sweep: the run fails with {0} without the injection too")]
    FailsAnyway(String),
    #[error("nothing to sweep: {0}")]
    NoRegion(String),
    #[error("the sweep tested nothing: its injection never fired")]
    NeverFired,
}

/// The runs of one sweep.
struct Runs<'a> {
    options: &'a Options,
    spec: &'a Spec,
    /// Without the swept spec.
    line: CommandLine,
    seed: Option<u64>,
    input: Input,
}

impl Runs<'_> {
    /// Makes the runs side by side, and reports on them in the order of their offsets.
    fn make(
        &self,
        offsets: RangeInclusive<u64>,
        mut report: impl FnMut(u64, Box<Trial>) -> Result<(), super::Error>,
    ) -> Result<(), super::Error> {
        let (line, spec, seed) = (self.line.clone(), self.spec.clone(), self.seed);
        let words = move |offset| line.with("--inject", spec.text_at(offset)).words(seed);
        let (mut early, mut due) = (BTreeMap::new(), *offsets.start());
        for event in seeds::start(self.options, offsets, &self.input, words)? {
            match event {
                Event::Started(_) => {}
                Event::Ended(offset, trial) => _ = early.insert(offset, trial),
                Event::Failed(error) => return Err(error.into()),
                Event::Interrupted(signal) => die_of(signal),
                Event::Finished => break,
            }
            while let Some(trial) = early.remove(&due) {
                report(due, trial)?;
                due = due.wrapping_add(1);
            }
        }
        Ok(())
    }

    fn print_failure(&self, offset: u64, trial: &Trial) -> Result<(), super::Error> {
        let first = swept(trial).and_then(|injection| injection.first.as_ref());
        let place = first.map(|first| first.symbol.as_ref().unwrap_or(&first.rip));
        let place = place.map(|place| format!(", before {},", place.escape_debug()));
        let mut text = format!(
            "offset {offset}{} failed with {}\n",
            place.unwrap_or_default(),
            verdict(trial)
        );
        text.extend(guests_lines(trial).last().map(|line| format!("  | {}\n", line.trim_end())));
        let line = self.line.with("--inject", self.spec.text_at(offset));
        let command = line.quoted(self.seed, self.input.file().as_deref());
        print([text.as_bytes(), b"  ", &command, b"\n"].concat())
    }
}

fn guests_lines(trial: &Trial) -> impl Iterator<Item = String> {
    // asfvm's remarks on its options come last, and would hide the guest's own last line.
    let is_news = |line: &String| !line.trim().is_empty() && !line.starts_with("asfvm: --");
    last_lines(&trial.output).into_iter().filter(is_news)
}

/// The swept spec is the first on each run's command line.
fn swept(trial: &Trial) -> Option<&Injection> {
    trial.stats.as_ref()?.injections.specs.first()
}

/// Whether an option of the sweep's command goes to each run as it is.
fn is_passed_on(name: &str, value: &OsStr, spec: &Spec) -> Result<bool, Error> {
    match name {
        "rw" | "trace" | "gdb" | "tap" => Err(Error::ForOneRun(name.into())),
        "disk" if Disk::from(value.to_owned()).writable => Err(Error::WritableDisk),
        "inject" => Ok(*value != *spec.text),
        _ => Ok(!["seed", "stats"].contains(&name)),
    }
}

/// Prints each boundary that fails. `stats` gets the sum of the disturbed runs' statistics.
pub(super) fn sweep(machine: &MachineArguments, stats: StatsFile) -> Result<u8, super::Error> {
    let [spec] = machine.injecting.sweeps().collect::<Vec<_>>()[..] else {
        return Err(Error::Several.into());
    };
    let options = &machine.options();
    let mut runs = Runs {
        options,
        spec,
        line: CommandLine::keeping(env::args_os(), |name, value| is_passed_on(name, value, spec))?,
        // Without a seed, each run could choose another region.
        seed: options.seed.or((options.engine != Engine::Kvm).then_some(0)),
        input: Input::inherited(),
    };

    let (began, mut survey) = (Instant::now(), None);
    runs.make(BEYOND..=BEYOND, |_, trial| {
        survey = Some(trial);
        Ok(())
    })?;
    let survey = survey.expect("the one run has ended");
    let count = match swept(&survey) {
        // The command itself is wrong.
        None => {
            _ = stderr().write_all(&survey.output);
            return Ok(survey.status.code().map_or(FAILED, |code| code as u8).max(FAILED));
        }
        Some(_) if !survey.status.success() => {
            guests_lines(&survey).for_each(|line| _ = writeln!(stderr(), "  | {line}"));
            return Err(Error::FailsAnyway(verdict(&survey)).into());
        }
        Some(Injection { boundaries: 0, excuse, .. }) => {
            return Err(Error::NoRegion(excuse.clone().unwrap_or_default()).into());
        }
        Some(found) => found.boundaries,
    };
    if options.timeout.is_none() {
        let timeout = began.elapsed() * PATIENCE + GRACE;
        runs.line = runs.line.with("--timeout", timeout.as_secs().to_string());
    }

    let (mut failed, mut unfired, mut total) = (0, 0, Stats::default());
    runs.make(0..=count - 1, |offset, trial| {
        show_progress("");
        if !trial.status.success() {
            failed += 1;
            runs.print_failure(offset, &trial)?;
        } else if swept(&trial).is_none_or(|injection| injection.fired == 0) {
            unfired += 1;
        }
        total += trial.stats.unwrap_or_default();
        show_progress(&format!("asfvm: {} of {count} boundaries, {failed} failed", offset + 1));
        Ok(())
    })?;
    show_progress("");
    stats.write(&total)?;
    if unfired == count {
        return Err(Error::NeverFired.into());
    } else if failed > 0 && runs.input.was_consumed() {
        say("give these commands the same standard input");
    }
    let passed = count - failed - unfired;
    let untested = if unfired > 0 { format!(", {unfired} never fired") } else { String::new() };
    print(format!("boundaries: {passed} passed, {failed} failed{untested}\n"))?;
    Ok(if failed > 0 { SOME_FAILED } else { 0 })
}
