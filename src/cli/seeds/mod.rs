//! `--seed` and `--seeds`, and what the user is told about a range.

mod command_line;

use std::collections::{BTreeMap, BTreeSet};
use std::env;
use std::io::{IsTerminal, Write, stderr};
use std::ops::RangeInclusive;
use std::os::unix::process::ExitStatusExt;

use clap::Args;

pub use self::command_line::CommandLine;
use super::outputs::StatsFile;
use super::{FAILED, TIMED_OUT, print, say};
use crate::host::signals::die_of;
use crate::launch::Options;
use crate::launch::seeds::{self, Event, Input, Trial};
use crate::observe::Stats;

pub const SOME_FAILED: u8 = 1;
/// Of the first failure's output.
const SHOWN_LINES: usize = 10;

#[derive(Args)]
pub struct SeedArguments {
    /// Make the run repeatable: interleaving, clocks and random numbers follow from N
    #[arg(long, value_name = "N", allow_negative_numbers = true, value_parser = parse_seed)]
    pub seed: Option<u64>,
    /// Try each seed from A to B inclusive on the host's cores, and print those that fail
    #[arg(long, value_name = "A..B", conflicts_with = "seed", value_parser = parse_range)]
    pub seeds: Option<RangeInclusive<u64>>,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "--{option} cannot go with --seeds, as {reason}; find a seed without it, then use --seed"
    )]
    ForOneSeed { option: &'static str, reason: &'static str },
    #[error("all seeds would write to one disk; add `:ro` to its name")]
    WritableDisk,
}

fn parse_seed(text: &str) -> Result<u64, String> {
    text.parse().map_err(|_| match parse_range(text) {
        Ok(_) => "a range goes with --seeds".into(),
        Err(_) => format!("expected a number from 0 to {}", u64::MAX),
    })
}

fn parse_range(text: &str) -> Result<RangeInclusive<u64>, String> {
    let ends = text.split_once("..=").or_else(|| text.split_once(".."));
    match ends.and_then(|(first, last)| first.parse().ok().zip(last.parse().ok())) {
        Some((first, last)) if first <= last => Ok(first..=last),
        Some((first, last)) => Err(format!("the range is empty; write {last}..{first}")),
        None => Err("expected the first and the last seed, such as 1..100".into()),
    }
}

/// What the seeds have come to so far.
struct Tally {
    line: CommandLine,
    input: Input,
    running: BTreeSet<u64>,
    /// Failures wait here for the seeds before them, so that they come out in order.
    unreported: BTreeMap<u64, Box<Trial>>,
    ended: u64,
    failed: u64,
    has_shown_output: bool,
    stats: Stats,
}

impl Tally {
    /// Prints the failures up to the seed `last`.
    fn report(&mut self, last: u64) -> Result<(), super::Error> {
        while let Some(first) = self.unreported.first_entry().filter(|first| *first.key() <= last) {
            let (seed, trial) = first.remove_entry();
            let how = verdict(&trial);
            let command = self.line.quoted(Some(seed), self.input.file().as_deref());
            print(
                [format!("seed {seed} failed with {how}: ").as_bytes(), &command, b"\n"].concat(),
            )?;
            if !std::mem::replace(&mut self.has_shown_output, true) && !trial.output.is_empty() {
                say(format_args!("its output ends:\n  {}", last_lines(&trial.output).join("\n  ")));
            }
        }
        Ok(())
    }

    fn conclude(&mut self) -> Result<(), super::Error> {
        self.report(u64::MAX)?;
        if self.failed > 0 && self.input.was_consumed() {
            say("give these commands the same standard input");
        }
        say(format_args!("{} of {} seeds failed", self.failed, self.ended));
        if !self.running.is_empty() {
            let seeds: Vec<_> = self.running.iter().map(u64::to_string).collect();
            say(format_args!("still running when stopped: {}", seeds.join(", ")));
        }
        Ok(())
    }
}

pub fn verdict(trial: &Trial) -> String {
    match trial.status.code() {
        Some(code) if code == i32::from(TIMED_OUT) => format!("status {code} (timeout)"),
        Some(code) => format!("status {code}"),
        None => format!("signal {}", trial.status.signal().unwrap_or_default()),
    }
}

pub fn last_lines(output: &[u8]) -> Vec<String> {
    let text = String::from_utf8_lossy(output);
    let lines: Vec<_> = text.lines().map(|line| line.replace(char::is_control, " ")).collect();
    lines[lines.len().saturating_sub(SHOWN_LINES)..].into()
}

/// Replaces the last line of a terminal.
pub fn show_progress(text: &str) {
    if stderr().is_terminal() {
        _ = write!(stderr(), "\r\x1b[K{text}");
    }
}

/// Runs this process's command once for each seed. `stats` gets the sum of their statistics.
pub(super) fn explore(
    options: &Options,
    range: RangeInclusive<u64>,
    stats: StatsFile,
) -> Result<u8, super::Error> {
    let (line, input) = (CommandLine::new(env::args_os())?, Input::inherited());
    let total = u128::from(range.end() - range.start()) + 1;
    let command = line.clone();
    let events = seeds::start(options, range, &input, move |seed| command.words(Some(seed)))?;
    let mut tally = Tally {
        line,
        input,
        running: BTreeSet::new(),
        unreported: BTreeMap::new(),
        ended: 0,
        failed: 0,
        has_shown_output: false,
        stats: Stats::default(),
    };
    let mut interruption = None;
    for event in events {
        show_progress("");
        match event {
            Event::Started(seed) => _ = tally.running.insert(seed),
            Event::Ended(seed, mut trial) => {
                match (trial.stats.take(), trial.status.code()) {
                    (Some(stats), _) => tally.stats += stats,
                    // The command itself is wrong, and would be so for every seed.
                    (None, Some(status)) if status >= FAILED.into() => {
                        _ = stderr().write_all(&trial.output);
                        return Ok(status as u8);
                    }
                    (None, _) => {}
                }
                tally.running.remove(&seed);
                tally.ended += 1;
                if !trial.status.success() {
                    tally.failed += 1;
                    tally.unreported.insert(seed, trial);
                }
                tally.report(tally.running.first().copied().unwrap_or(u64::MAX))?;
            }
            Event::Failed(error) => return Err(error.into()),
            Event::Interrupted(signal) => {
                interruption = Some(signal);
                break;
            }
            Event::Finished => break,
        }
        show_progress(&format!("asfvm: {} of {total} seeds, {} failed", tally.ended, tally.failed));
    }
    stats.write(&tally.stats)?;
    tally.conclude()?;
    match interruption {
        Some(signal) => die_of(signal),
        None => Ok(if tally.failed == 0 { 0 } else { SOME_FAILED }),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_includes_both_ends() {
        assert_eq!(["3..3", "3..=3"].map(parse_range), [Ok(3..=3), Ok(3..=3)]);
        assert_eq!(parse_range("0..18446744073709551615"), Ok(0..=u64::MAX));
        for text in ["", "3", "3..", "..3", "4..3", "-1..3", "1-3", "1...3", "a..b"] {
            assert!(parse_range(text).is_err(), "{text}");
        }
    }
}
