//! What tests force through the environment: engine changes at random instructions, and compilation.

use std::env;
use std::time::{Duration, Instant};

use super::Error;
use crate::interp::Jit;

pub const VARIABLE: &str = "ASFVM_FORCE_CHANGES";
pub const JIT: &str = "ASFVM_JIT";

/// When blocks are compiled, if the compiler is on.
pub fn compilation() -> Result<Jit, Error> {
    match env::var_os(JIT).filter(|text| !text.is_empty()) {
        None => Ok(Jit::Hot),
        Some(text) if text == "eager" => Ok(Jit::Eager),
        Some(_) => Err(Error::ForcedCompilation),
    }
}

pub struct Forced {
    /// The most that a vCPU runs in the interpreter, and on KVM.
    instructions: u64,
    stay: Duration,
    random: fastrand::Rng,
    /// When each vCPU on KVM is called back.
    recalls: Vec<Option<Instant>>,
}

impl Forced {
    pub fn from_environment(cpus: usize) -> Result<Option<Self>, Error> {
        let parse = |text: &str| {
            let (instructions, micros) = text.split_once(',')?;
            let positive = |text: &str| text.parse::<u32>().ok().filter(|&number| number > 0);
            Some(Self {
                instructions: positive(instructions)?.into(),
                stay: Duration::from_micros(positive(micros)?.into()),
                random: fastrand::Rng::new(),
                recalls: vec![None; cpus],
            })
        };
        let text = env::var_os(VARIABLE).filter(|text| !text.is_empty());
        text.map(|text| text.to_str().and_then(parse).ok_or(Error::ForcedChanges)).transpose()
    }

    pub fn wait(&mut self) -> u64 {
        self.random.u64(1..=self.instructions)
    }

    pub fn departed(&mut self, id: usize) {
        self.recalls[id] = Some(Instant::now() + self.stay.mul_f64(self.random.f64()));
    }

    /// Returns whether the vCPU's time was up.
    pub fn returned(&mut self, id: usize) -> bool {
        self.recalls[id].take().is_some_and(|at| at <= Instant::now())
    }

    /// The vCPUs whose time on KVM is up.
    pub fn overdue(&self) -> impl Iterator<Item = usize> {
        let now = Instant::now();
        (0..self.recalls.len()).filter(move |&id| self.recalls[id].is_some_and(|at| at <= now))
    }

    pub fn time_to_next_recall(&self) -> Option<Duration> {
        let now = Instant::now();
        self.recalls.iter().flatten().min().map(|at| at.saturating_duration_since(now))
    }
}
