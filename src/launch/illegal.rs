//! Explains a death by SIGILL.
//!
//! The CPU knows which instructions it lacked, but not whether the program had a handler. Linux logs
//! where a process without one died, and init passes that on.

use std::fmt;

use crate::x86::missing::Missing;

/// How many deaths are remembered.
const KEPT: usize = 64;

/// What is known of a session's illegal instructions, the latest last.
#[derive(Default)]
pub struct SigillLog {
    pub missing: Vec<Missing>,
    /// The rIP and the name of each process that died.
    deaths: Vec<(u64, String)>,
}

/// A process that died of an instruction that the CPU lacks.
pub struct SigillDeath {
    name: String,
    missing: Missing,
}

impl SigillLog {
    /// Takes a report of the form `illegal RIP NAME PROCESS`. Returns whether it was one.
    pub fn note_report(&mut self, report: &[u8]) -> bool {
        let text = String::from_utf8_lossy(report);
        let Some(fields) = text.strip_prefix("illegal ") else { return false };
        if let Some((rip, process)) = fields.split_once(' ')
            && let (Ok(rip), Some((name, _))) =
                (u64::from_str_radix(rip, 16), process.rsplit_once(' '))
        {
            if self.deaths.len() == KEPT {
                self.deaths.remove(0);
            }
            self.deaths.push((rip, name.replace(char::is_control, " ")));
        }
        true
    }

    /// The last one. `killed` says that SIGILL ended the program itself.
    pub fn sigill_death(&self, killed: bool) -> Option<SigillDeath> {
        let explain = |(rip, name): &(u64, String)| {
            let is_there = |missing: &&Missing| [missing.rip(), missing.reported_rip].contains(rip);
            Some(SigillDeath { name: name.clone(), missing: *self.missing.iter().rfind(is_there)? })
        };
        if killed && self.deaths.is_empty() {
            // Linux logs nothing when a crash handler raises the signal again.
            return Some(SigillDeath {
                name: "the program".into(),
                missing: *self.missing.last()?,
            });
        }
        self.deaths.iter().rev().find_map(explain)
    }
}

impl fmt::Display for SigillDeath {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} died of SIGILL: {}", self.name, self.missing)
    }
}
