//! Places in a guest's code and data, by name. All of their text is printable.

use std::fmt;

use serde::{Serialize, Serializer};

use crate::report::words::brief;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize)]
pub struct Location {
    pub function: Option<String>,
    pub file: Option<String>,
    pub line: Option<u32>,
    /// The path of the program, library or kernel.
    pub module: Option<String>,
    /// As the module was linked, or without one, in the guest.
    #[serde(serialize_with = "hexadecimal")]
    pub address: u64,
}

#[derive(Clone, Debug, Serialize)]
pub struct Variable {
    /// "static", "stack" or "heap".
    pub area: &'static str,
    pub symbol: Option<String>,
    pub offset: Option<u64>,
    /// The member at that offset, as in `[2].hits`.
    pub member: Option<String>,
    pub module: Option<String>,
    /// In the guest.
    #[serde(serialize_with = "hexadecimal")]
    pub address: u64,
}

/// Many readers of JSON round numbers above 2^53.
fn hexadecimal<S: Serializer>(address: &u64, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(&format_args!("{address:#x}"))
}

fn file_name(path: &str) -> String {
    brief(path.rsplit('/').next().unwrap_or(path))
}

impl Location {
    /// What makes two locations one: a line may be compiled to several addresses.
    pub fn identity(&self) -> Self {
        Self { address: if self.line.is_some() { 0 } else { self.address }, ..self.clone() }
    }

    pub fn name(&self) -> String {
        self.function.as_deref().map_or_else(|| self.binary(), brief)
    }

    /// The file and the line, or the best that there is beside [`Self::name`].
    pub fn source(&self) -> Option<String> {
        match (&self.file, self.line) {
            (Some(file), Some(line)) => Some(format!("{}:{line}", file_name(file))),
            _ => self.function.is_some().then(|| self.binary()),
        }
    }

    /// The address as `objdump -d` shows it.
    pub fn binary(&self) -> String {
        match &self.module {
            Some(module) => format!("{}+{:#x}", file_name(module), self.address),
            None => format!("{:#x}", self.address),
        }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.source() {
            Some(source) => write!(f, "{} at {source}", self.name()),
            None => write!(f, "{}", self.name()),
        }
    }
}

impl Variable {
    pub fn name(&self) -> &str {
        self.symbol.as_deref().unwrap_or(self.area)
    }
}

impl fmt::Display for Variable {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Some(symbol) = self.symbol.as_deref().map(brief) else {
            return write!(f, "{} {:#x}", self.area, self.address);
        };
        match (self.member.as_deref().map(brief), self.offset.unwrap_or(0)) {
            (Some(member), offset) => write!(f, "{symbol}{member} (+{offset})"),
            (None, 0) => write!(f, "{symbol}"),
            (None, offset) => write!(f, "{symbol}+{offset}"),
        }
    }
}
