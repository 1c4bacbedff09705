//! `--inject`: interrupts, exceptions and aborts at chosen instruction boundaries.

mod deliver;
mod image;
mod injector;
mod loads;
mod parse;
mod places;
mod rule;
mod spec;

use std::cell::RefCell;
use std::path::PathBuf;
use std::rc::Rc;

use self::injector::{Injector, ResolvedRule};
pub use self::parse::FORM;
pub use self::places::Sources;
use self::places::{Extent, Places};
use self::rule::Rule;
pub use self::spec::{Offset, Spec};
use crate::observe::{InjectionStats, RegionEnd};
use crate::symbols;
use crate::vm::{Controls, Pause, Supervisor};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("--inject: {0}")]
    File(#[from] symbols::Error),
    #[error(
        "--inject: there is no code at {place} in {}. If it was inlined or stripped, give an \
             address; if it is in another file, name that with file=",
        list(searched)
    )]
    NoSuchPlace { place: String, searched: Vec<PathBuf> },
    #[error("--inject: there is no vCPU {cpu}; they count from 0, and --cpus is {cpus}")]
    NoSuchCpu { cpu: usize, cpus: usize },
}

fn list(paths: &[PathBuf]) -> String {
    let names: Vec<_> = paths.iter().map(|path| path.display().to_string()).collect();
    if names.is_empty() { "any ELF file that asfvm knows of".into() } else { names.join(", ") }
}

/// The injections of one command, over all its reboots. Clones share them.
#[derive(Clone)]
pub struct Injections(Rc<RefCell<Injector>>);

impl Injections {
    pub fn new(specs: &[Spec], sources: Sources, cpus: usize, seed: u64) -> Result<Self, Error> {
        let (mut places, mut rules) = (Places::default(), Vec::new());
        // The machine has streams of its own from the same seed.
        let mut random = fastrand::Rng::with_seed(seed ^ u64::from_le_bytes(*b"--inject"));
        for spec in specs {
            if let Some(cpu) = spec.cpu.filter(|&cpu| cpu >= cpus) {
                return Err(Error::NoSuchCpu { cpu, cpus });
            }
            let mut find = |place: &Option<_>, extent| {
                let find = |place| places.find(place, extent, spec.file.as_deref(), &sources);
                place.as_ref().map(find).transpose()
            };
            rules.push(ResolvedRule {
                after: find(&spec.after, Extent::Entry)?,
                within: find(&spec.within, Extent::Whole)?,
                at: find(&spec.at, Extent::Entry)?,
                rule: Rule::new(spec.clone(), cpus, random.fork()),
                first: None,
            });
        }
        Ok(Self(Rc::new(RefCell::new(Injector::new(rules, places, sources)))))
    }

    /// Symbols take a moment to look up.
    pub fn stats(&self, with_symbols: bool) -> InjectionStats {
        let specs: Vec<_> = self.0.borrow().results(with_symbols).collect();
        InjectionStats { total: specs.iter().map(|spec| spec.fired).sum(), specs }
    }
}

impl Supervisor for Injections {
    fn start(&mut self, machine: &mut Controls) {
        self.0.borrow_mut().start(machine);
    }

    fn poll(&mut self, machine: &mut Controls) {
        self.0.borrow_mut().poll(machine);
    }

    fn before_turn(&mut self, machine: &mut Controls, id: usize) -> Option<u64> {
        self.0.borrow_mut().before_turn(machine, id)
    }

    fn after_turn(&mut self, machine: &mut Controls, id: usize, pause: Pause, _: &[RegionEnd]) {
        self.0.borrow_mut().after_turn(machine, id, pause);
    }
}
