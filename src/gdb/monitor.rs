//! gdb's `monitor` commands, and what the user is told of regions.

use std::fmt::Write;

use super::inferior::Inferior;
use crate::asf::{Cause, LINE_SIZE, LineData, State};
use crate::memory::GuestAddress;
use crate::observe::{Abort, CAUSES, RegionEnd, cause_index};
use crate::x86::state::Activity;

const HELP: &str = "\
monitor asf                       each vCPU's region: nesting, checkpoint and protected lines
monitor stop-on-abort [CAUSE...]  stop when a region aborts: for any cause, or for contention,
                                  abort, far, disallowed or capacity
monitor stop-on-abort off         do not stop (the default)
monitor shelter [on|off]          on (the default): a region that is open at a stop goes on alone,
                                  without interrupts. off: vCPUs keep their usual turns
monitor disassembler              print a Python script that teaches gdb the ASF opcodes. Load it:
                                  python exec(gdb.execute('monitor disassembler', to_string=True))
monitor help                      this text";

/// A set of causes, by their place in [`CAUSES`].
#[derive(Clone, Copy, Default)]
pub struct Causes([bool; CAUSES.len()]);

impl Causes {
    pub fn any(self) -> bool {
        self.0.contains(&true)
    }

    pub fn contains(self, cause: Cause) -> bool {
        self.0[cause_index(cause)]
    }

    fn parse(words: &[&str]) -> Result<Self, String> {
        match (words, words.iter().find(|word| !CAUSES.contains(word))) {
            ([] | ["on" | "all"], _) => Ok(Self([true; _])),
            (["off"], _) => Ok(Self::default()),
            (_, None) => Ok(Self(CAUSES.map(|cause| words.contains(&cause)))),
            (_, Some(word)) => {
                Err(format!("`{word}` is not a cause. Choose from {}; or off.", CAUSES.join(", ")))
            }
        }
    }
}

/// The runs of bytes that a mask has, such as "0-3, 8".
fn byte_ranges(mask: u64) -> String {
    let bytes: Vec<_> = (0..LINE_SIZE).filter(|byte| mask >> byte & 1 != 0).collect();
    let runs = bytes.chunk_by(|low, high| low + 1 == *high).map(|run| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    });
    runs.collect::<Vec<_>>().join(", ")
}

pub fn describe_abort(end: &RegionEnd, abort: &Abort) -> String {
    let cause = match abort.cause {
        Cause::Abort(code) => format!("abort, with code {code:#x}"),
        Cause::Far => "far, an exception or an interrupt".into(),
        other => CAUSES[cause_index(other)].into(),
    };
    let (id, start, rip) = (end.cpu, end.site.rip, abort.rip);
    let mut text =
        format!("vCPU {id} aborted at {rip:#x}, in the region from {start:#x}: {cause}.");
    if let Some(conflict) = abort.conflict {
        let winner = conflict.winner;
        _ = write!(
            text,
            "\n  The winner is {}vCPU {} at {:#x}, which {} bytes {} of line {:#x}.",
            if winner.device { "a device, started by " } else { "" },
            winner.cpu,
            winner.site.rip,
            if winner.wrote { "wrote" } else { "read" },
            byte_ranges(winner.bytes),
            conflict.address,
        );
        for (verb, mask) in [("read", conflict.read), ("written", conflict.written)] {
            if mask != 0 {
                _ = write!(text, "\n  The region had {verb} bytes {}.", byte_ranges(mask));
            }
        }
    }
    text
}

/// The name of an instruction that gdb's disassembler does not know.
fn mnemonic(code: &[u8]) -> Option<&'static str> {
    let is_prefix = |&&byte: &&u8| matches!(byte, 0x26 | 0x2E | 0x36 | 0x3E | 0x64 | 0x65 | 0x67);
    Some(match code[code.iter().take_while(is_prefix).count()..] {
        [0x8F, 0xE9, 0x78, 0x0F, 0xC4, ..] => "SPECULATE_INV",
        [0x8F, 0xE9, 0x78, 0x0F, 0xC5, ..] => "SPECULATE",
        [0x8F, 0xE9, 0x78, 0x0F, 0xC6, ..] => "ABORT",
        [0x8F, 0xE9, 0x78, 0x0F, 0xC7, ..] => "COMMIT",
        [0x8F, 0x89 | 0xA9 | 0xC9 | 0xE9, 0x78, 0x12, ..] => "RELEASE",
        _ => return None,
    })
}

fn dump(text: &mut String, label: &str, line: &LineData) {
    for (row, bytes) in line.chunks(32).enumerate() {
        _ = write!(text, "    {:6} +{:<2}", if row == 0 { label } else { "" }, 32 * row);
        for (index, byte) in bytes.iter().enumerate() {
            _ = write!(text, "{}{byte:02x}", if index % 8 == 0 { " " } else { "" });
        }
        text.push('\n');
    }
}

impl Inferior<'_, '_> {
    pub fn monitor(&mut self, command: &str) -> String {
        let words: Vec<_> =
            command.split([' ', '\t', ',']).filter(|word| !word.is_empty()).collect();
        match words[..] {
            [] | ["help"] => HELP.into(),
            ["asf"] => (0..self.machine.cpu_count()).map(|id| self.describe_region(id)).collect(),
            ["disassembler"] => include_str!("disassembler.py").into(),
            ["stop-on-abort", ref causes @ ..] => match Causes::parse(causes) {
                Err(complaint) => complaint,
                Ok(causes) => {
                    self.state.stop_on_abort = causes;
                    let names = CAUSES.into_iter().zip(causes.0).filter(|&(_, stops)| stops);
                    match names.map(|(name, _)| name).collect::<Vec<_>>().join(", ") {
                        none if none.is_empty() => "No abort stops the guest.".into(),
                        names => format!("These aborts stop the guest: {names}."),
                    }
                }
            },
            ["shelter"] | ["shelter", "on" | "off"] => {
                self.state.shelter = words.get(1).map_or(self.state.shelter, |&word| word == "on");
                format!("The shelter is {}.", if self.state.shelter { "on" } else { "off" })
            }
            _ => format!("There is no `monitor {}`. The commands are:\n{HELP}", command.trim()),
        }
    }

    /// For `info threads`.
    pub fn summary(&mut self, id: usize) -> String {
        let registers = self.registers(id);
        let (sys, mut text) = (&registers.cpu.sys, format!("vCPU {id}"));
        match sys.activity {
            Activity::AwaitingStartup => return text + ", not started",
            Activity::Halted => return text + ", halted",
            Activity::Running if self.state.trapped == Some(id) => text += ", entering the kernel",
            Activity::Running if !self.concerns_gdb(sys.cpl == 3, sys.cr3) => {
                return text + ", in another process";
            }
            Activity::Running => _ = write!(text, ", ring {}", sys.cpl),
        }
        if registers.nesting > 0 {
            text += ", in a region";
        }
        if let Some(name) = mnemonic(&self.read(id, sys.code_address(registers.cpu.rip).0, 15)) {
            _ = write!(text, ", at {name}");
        }
        text
    }

    fn describe_region(&mut self, id: usize) -> String {
        let mut text = format!("Thread {}: {}\n", self.state.threads.of(id), self.summary(id));
        let registers = self.registers(id);
        if registers.nesting == 0 {
            text += "  no region is open\n";
            if let Some(end @ RegionEnd { abort: Some(abort), .. }) = &self.state.last_aborts[id] {
                _ = writeln!(text, "  last abort: {}", describe_abort(end, abort));
            }
            return text;
        }
        let (nesting, checkpoint) = (registers.nesting, registers.checkpoint);
        _ = writeln!(text, "  nesting {nesting}");
        _ = writeln!(text, "  checkpoint: rIP {:#x}, rSP {:#x}", checkpoint.rip, checkpoint.rsp);
        let lines: Vec<_> = {
            let asf = self.machine.asf();
            asf.lines(id).map(|(line, old)| (line, asf.state(id, line), old.copied())).collect()
        };
        _ = writeln!(text, "  protected lines: {}", lines.len());
        for (line, state, backup) in lines {
            let (physical, mut now) = (line.0 * LINE_SIZE as u64, [0; LINE_SIZE]);
            self.machine.ram().read(GuestAddress(physical), &mut now);
            let linear = self.machine.cpu(id).protected_address(line);
            let linear = linear.map(|address| format!("{address:#x}, ")).unwrap_or_default();
            let state = match state {
                Some(State::Modified) => "modified",
                Some(State::Owned) => "owned, unmodified, so no backup",
                _ => "shared, so no backup",
            };
            _ = writeln!(text, "  line {linear}physical {physical:#x}: {state}");
            if let Some(backup) = backup {
                dump(&mut text, "backup", &backup);
            }
            dump(&mut text, "now", &now);
        }
        text
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn masks_read_as_runs_of_bytes() {
        assert_eq!(byte_ranges(0x8000_0000_0000_010F), "0-3, 8, 63");
        assert_eq!(byte_ranges(u64::MAX), "0-63");
    }
}
