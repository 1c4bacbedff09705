//! `--stats` and `--trace`, and the files that they must spare.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use super::arguments::{Command, MachineArguments};
use super::{Error, inject};
use crate::host::output::{Kind, Output, Outputs};
use crate::observe::Stats;

const STATISTICS: Kind = Kind {
    option: "--stats",
    contents: "statistics",
    signature: b"{\n  \"version\": 1,\n  \"regions\"",
};

/// Knows the files that a command reads.
pub fn of(command: &Command, machine: &MachineArguments) -> Outputs {
    let mut inputs: Vec<_> = machine.kernel.iter().map(|path| path.as_os_str()).collect();
    let mut arguments: &[OsString] = &[];
    match command {
        Command::Run { command, .. } => {
            // Without a slash, the name is not that of a file here.
            inputs.extend(Some(&*command[0]).filter(|name| name.as_bytes().contains(&b'/')));
            arguments = &command[1..];
        }
        Command::Boot { initrd, disk, .. } => {
            let disks = disk.iter().map(|disk| &disk.path);
            inputs.extend(initrd.iter().chain(disks).map(|path| path.as_os_str()));
        }
        _ => {}
    }
    // As in `--input=FILE` and `if=FILE`.
    let values =
        arguments.iter().filter_map(|word| word.as_bytes().splitn(2, |&b| b == b'=').nth(1));
    let mut outputs = Outputs::sparing(inputs);
    outputs.spare_arguments(arguments);
    outputs.spare_arguments(values.map(OsStr::from_bytes));
    outputs
}

/// The file of `--stats`, if there is one.
pub struct StatsFile(pub Option<Output>);

impl StatsFile {
    pub fn open(machine: &MachineArguments, outputs: &mut Outputs) -> Result<Self, Error> {
        Ok(Self(machine.stats.as_ref().map(|path| outputs.open(STATISTICS, path)).transpose()?))
    }

    /// Also tells of injections that never fired.
    pub fn write(self, stats: &Stats) -> Result<(), Error> {
        inject::mention_unfired(stats);
        let json = || serde_json::to_string_pretty(stats).expect("the keys are strings") + "\n";
        Ok(self.0.map_or(Ok(()), |file| file.finish(json()))?)
    }
}
