//! Follows a machine's regions and tripwires for the rules, and strikes when one is due.

use rustc_hash::FxHashMap;

use super::image::Page;
use super::loads::Loads;
use super::places::{Mark, Places, Sources};
use super::rule::{Close, Rule, Spot};
use super::strike::strike;
use crate::asf::Cause;
use crate::interp::Cpu;
use crate::memory::PAGE_SIZE;
use crate::observe::{Injected, Injection};
use crate::vm::{Controls, Pause, Tripwires};
use crate::x86::Linear;

const SPECULATE_LENGTH: u64 = 5;
/// A handler need not return to the instruction that it was called from.
const MOST_RETURNS: usize = 1 << 16;

/// A rule, with the code that its spec names.
pub struct Aimed {
    pub rule: Rule,
    pub after: Option<Mark>,
    pub within: Option<Mark>,
    pub at: Option<Mark>,
    pub first: Option<Scene>,
}

/// Where an injection struck, with the page of code that tells its file.
pub struct Scene {
    cpu: usize,
    rip: u64,
    page: Box<Page>,
}

pub struct Injector {
    rules: Vec<Aimed>,
    places: Places,
    sources: Sources,
    /// Only if some mark is in a file that can be loaded anywhere.
    loads: Option<Loads>,
    /// One bit for each vCPU whose region the rules think open.
    open: u64,
    /// Where handlers will return outside regions, and the first rule that has not had its chance
    /// there. Without this, a rule that fires at every arrival would let none pass.
    returns: FxHashMap<Spot, usize>,
    /// How many rules were not spent at the last wish.
    live: usize,
    /// The tripwires have changed since.
    stale: bool,
}

fn spot(cpu: &Cpu) -> Spot {
    let system = cpu.system();
    Spot { rip: system.code_address(cpu.rip()).0, rsp: cpu.stack_pointer(), cr3: system.cr3 }
}

impl Injector {
    pub fn new(rules: Vec<Aimed>, places: Places, sources: Sources) -> Self {
        let loads = places.images.iter().any(|image| image.moves()).then(Loads::default);
        Self {
            rules,
            places,
            sources,
            loads,
            open: 0,
            returns: FxHashMap::default(),
            live: 0,
            stale: false,
        }
    }

    pub fn results(&self, with_symbols: bool) -> impl Iterator<Item = Injection> {
        let describe = move |&Scene { cpu, rip, ref page }: &Scene| Injected {
            cpu,
            rip: format!("{rip:#x}"),
            symbol: with_symbols.then(|| self.places.name(rip, page, &self.sources)).flatten(),
        };
        self.rules.iter().map(move |Aimed { rule, first, .. }| Injection {
            spec: rule.spec.text.clone(),
            fired: rule.fired,
            first: first.as_ref().map(describe),
            boundaries: rule.boundaries,
            excuse: rule.excuse(),
        })
    }

    pub fn start(&mut self, machine: &mut Controls) {
        self.open = 0;
        self.returns.clear();
        self.rules.iter_mut().for_each(|aimed| aimed.rule.forget_regions());
        let has_tripwire = |aimed: &Aimed| aimed.at.is_some() || aimed.after.is_some();
        if self.loads.is_some() || self.rules.iter().any(has_tripwire) {
            machine.keep_interpreted();
        }
        self.wish(machine);
        self.poll(machine);
    }

    pub fn poll(&mut self, machine: &mut Controls) {
        if self.loads.as_mut().is_some_and(|loads| loads.find_handler(machine.cpu(0))) {
            self.wish(machine);
        }
    }

    /// Asks for the pauses that the rules still need.
    fn wish(&mut self, machine: &mut Controls) {
        let live = || self.rules.iter().filter(|aimed| !aimed.rule.is_spent());
        let marks =
            live().flat_map(|aimed| if aimed.rule.waiting { &aimed.after } else { &aimed.at });
        let mut code: Vec<_> = marks.flat_map(|mark| self.places.starts(mark)).collect();
        self.live = live().count();
        if self.live == 0 {
            self.loads = None;
        }
        code.extend(self.loads.iter().flat_map(Loads::tripwires));
        machine.set_tripwires(Tripwires { code, data: Vec::new() });
        machine.stop_at_regions(live().any(|aimed| aimed.rule.spec.regions.is_some()));
        self.stale = false;
    }

    pub fn before_turn(&mut self, machine: &mut Controls, id: usize) -> Option<u64> {
        self.notice_end(machine, id);
        let now = machine.cpu(id).retired();
        self.rules.iter().filter_map(|aimed| aimed.rule.countdown(id, now)).min()
    }

    pub fn after_turn(&mut self, machine: &mut Controls, id: usize, pause: Pause) {
        self.notice_end(machine, id);
        match pause {
            Pause::RegionOpened if machine.asf().in_region(id) => self.begin(machine.cpu(id), id),
            Pause::Breakpoint => self.arrive(machine, id),
            _ => {}
        }
        for index in 0..self.rules.len() {
            if self.rules[index].rule.countdown(id, machine.cpu(id).retired()) == Some(0) {
                self.fire(machine, id, index);
            }
        }
        if self.stale
            || self.rules.iter().filter(|aimed| !aimed.rule.is_spent()).count() != self.live
        {
            self.wish(machine);
        }
    }

    fn begin(&mut self, cpu: &Cpu, id: usize) {
        let spot = spot(cpu);
        let site = spot.rip.wrapping_sub(SPECULATE_LENGTH);
        self.open |= 1 << id;
        for Aimed { rule, within, .. } in &mut self.rules {
            if rule.heeds(id, cpu.system().cpl)
                && within.as_ref().is_none_or(|mark| self.places.covers(mark, cpu, site))
            {
                rule.open(id, spot, cpu.retired());
            }
        }
    }

    fn notice_end(&mut self, machine: &mut Controls, id: usize) {
        if self.open >> id & 1 == 0 || machine.asf().in_region(id) {
            return;
        }
        self.open &= !(1 << id);
        let close = match machine.asf().ending(id).abort {
            None => Close::Committed,
            Some(Cause::Abort(_) | Cause::Disallowed | Cause::Capacity) => Close::GaveUp,
            Some(Cause::Contention | Cause::Far | Cause::Spurious) => Close::Disturbed,
        };
        let now = machine.cpu(id).retired();
        self.rules.iter_mut().for_each(|aimed| aimed.rule.close(id, close, now));
    }

    fn arrive(&mut self, machine: &mut Controls, id: usize) {
        let in_region = machine.asf().in_region(id);
        let cpu = machine.cpu(id);
        if let Some(loads) = &mut self.loads {
            self.stale |= loads.arrive(cpu, &mut self.places.images);
        }
        let (here, ring, now) = (spot(cpu), cpu.system().cpl, cpu.retired());
        for index in self.returns.remove(&here).unwrap_or(0)..self.rules.len() {
            let (Aimed { rule, after, at, .. }, cpu) = (&mut self.rules[index], machine.cpu(id));
            let is_here = |mark: &Option<Mark>| {
                mark.as_ref().is_some_and(|mark| self.places.covers(mark, cpu, here.rip))
            };
            if rule.waiting && is_here(after) {
                (rule.waiting, self.stale) = (false, true);
            }
            if rule.heeds(id, ring) && is_here(at) && rule.arrive(id, now) {
                self.fire(machine, id, index);
                if spot(machine.cpu(id)) != here {
                    if self.returns.len() == MOST_RETURNS {
                        self.returns.clear();
                    }
                    if !in_region {
                        self.returns.insert(here, index + 1);
                    }
                    return;
                }
            }
        }
    }

    fn fire(&mut self, machine: &mut Controls, id: usize, index: usize) {
        let Aimed { rule, first, .. } = &mut self.rules[index];
        let scene = first.is_none().then(|| {
            let (rip, mut page) = (spot(machine.cpu(id)).rip, Box::<Page>::new([0; _]));
            machine.cpu(id).peek(Linear(rip & !(PAGE_SIZE - 1)), &mut *page);
            Scene { cpu: id, rip, page }
        });
        let made = strike(machine, id, rule.spec.action);
        rule.settle(id, made);
        if made && first.is_none() {
            *first = scene;
        }
        self.notice_end(machine, id);
    }
}
