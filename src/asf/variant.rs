//! The revisions of the instruction set, and the hardware models.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

const BUFFER_SIZES: RangeInclusive<u16> = 4..=4096;

/// A name that is neither a revision nor a model.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum NameError {
    #[error("the revisions are `spec` and `2010`")]
    Isa,
    #[error("the models are `llb-N` with N from 4 to 4096, `c4`, `c8`, `lc`, `as` and `off`")]
    Model,
}

/// A revision of the instruction set.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Isa {
    /// Specification 2.1.
    #[default]
    Spec,
    /// The MICRO 2010 paper and AMD's simulator.
    Micro2010,
}

impl FromStr for Isa {
    type Err = NameError;

    fn from_str(name: &str) -> Result<Self, NameError> {
        [Self::Spec, Self::Micro2010]
            .into_iter()
            .find(|isa| isa.to_string() == name)
            .ok_or(NameError::Isa)
    }
}

impl fmt::Display for Isa {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(match self {
            Self::Spec => "spec",
            Self::Micro2010 => "2010",
        })
    }
}

/// A rule that raises an exception under [`Isa::Spec`] and not under [`Isa::Micro2010`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Rule {
    #[error("LOCK MOV stored to an undeclared line")]
    UndeclaredStore,
    #[error("a region held a disallowed instruction")]
    DisallowedInstruction,
    #[error("SPECULATE_INV was executed")]
    InvertedRegion,
}

/// Where protected lines live, which decides when capacity is exceeded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Model {
    /// A fully associative locked-line buffer of this many lines.
    Buffer(u16),
    /// A 4-way L1 cache.
    Cache4,
    /// An 8-way L1 cache.
    Cache8,
    /// A 4-way L1 cache that spills into the load and store queues.
    QueuesAndCache,
    /// A 4-way L1 cache, with every data access in a region protected.
    AllSpeculative,
    /// No ASF.
    Off,
}

impl Default for Model {
    fn default() -> Self {
        Self::Buffer(256)
    }
}

impl FromStr for Model {
    type Err = NameError;

    fn from_str(name: &str) -> Result<Self, NameError> {
        let lines = name.strip_prefix("llb-").and_then(|lines| lines.parse().ok());
        let buffer = lines.filter(|lines| BUFFER_SIZES.contains(lines)).map(Self::Buffer);
        let named =
            [Self::Cache4, Self::Cache8, Self::QueuesAndCache, Self::AllSpeculative, Self::Off];
        named
            .into_iter()
            .chain(buffer)
            .find(|model| model.to_string() == name)
            .ok_or(NameError::Model)
    }
}

impl fmt::Display for Model {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(match self {
            Self::Buffer(lines) => return write!(out, "llb-{lines}"),
            Self::Cache4 => "c4",
            Self::Cache8 => "c8",
            Self::QueuesAndCache => "lc",
            Self::AllSpeculative => "as",
            Self::Off => "off",
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_parse() {
        assert_eq!("spec".parse(), Ok(Isa::Spec));
        assert_eq!("2010".parse(), Ok(Isa::Micro2010));
        assert_eq!("2009".parse::<Isa>(), Err(NameError::Isa));
        assert_eq!("llb-256".parse(), Ok(Model::default()));
        for name in ["llb-4", "llb-4096", "c4", "c8", "lc", "as", "off"] {
            assert_eq!(name.parse::<Model>().unwrap().to_string(), name);
        }
        for name in ["llb-3", "llb-4097", "llb-", "llb", "c16", ""] {
            assert_eq!(name.parse::<Model>(), Err(NameError::Model), "{name}");
        }
    }
}
