//! What one `--inject` asks for.

use std::fmt;
use std::ops::RangeInclusive;
use std::path::PathBuf;

pub const ALL: RangeInclusive<u64> = 1..=u64::MAX;

#[derive(Clone, Debug, PartialEq)]
pub struct Spec {
    /// As the user wrote it.
    pub text: String,
    pub action: Action,
    /// Nothing counts until some vCPU has been here.
    pub after: Option<Place>,
    pub cpu: Option<usize>,
    pub ring: Option<u8>,
    /// Only regions whose SPECULATE is in this function count.
    pub within: Option<Place>,
    /// Which of the regions that count, from 1. `None` allows `at` to be outside any.
    pub regions: Option<RangeInclusive<u64>>,
    /// Where `offset` counts from, instead of a region's start.
    pub at: Option<Place>,
    /// Which arrivals there, from 1.
    pub hits: RangeInclusive<u64>,
    pub offset: Offset,
    pub chance: f64,
    pub times: u64,
    /// The ELF file that the places are in.
    pub file: Option<PathBuf>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    /// Without a vector, one that the guest has a handler for.
    Interrupt(Option<u8>),
    Nmi,
    Exception {
        vector: u8,
        code: Option<u32>,
        cr2: FaultAddress,
    },
    Contention,
    Capacity,
    Spurious,
}

impl Action {
    pub fn needs_region(self) -> bool {
        matches!(self, Self::Contention | Self::Capacity | Self::Spurious)
    }
}

/// What an injected #PF puts in CR2.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FaultAddress {
    Fixed(u64),
    Rip,
    Rsp,
}

/// How many instructions run before the injection.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Offset {
    Fixed(u64),
    /// Each boundary has the spec's chance.
    Any,
    /// One more in each retry.
    Rising,
    /// One more in each run.
    Sweep,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Place {
    Address(u64),
    Symbol { name: String, plus: u64 },
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Address(address) => write!(f, "{address:#x}"),
            Self::Symbol { name, plus: 0 } => f.write_str(name),
            Self::Symbol { name, plus } => write!(f, "{name}+{plus:#x}"),
        }
    }
}

impl Spec {
    /// The text of this spec, with another offset.
    pub fn text_at(&self, offset: u64) -> String {
        let others = self.text.split(',').filter(|part| !part.trim().starts_with("offset"));
        format!("{},offset={offset}", others.collect::<Vec<_>>().join(","))
    }
}
