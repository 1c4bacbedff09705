//! Follows a machine's regions and tripwires for the rules, and injects when one is due.

use rustc_hash::FxHashMap;

use super::deliver::deliver;
use super::image::Page;
use super::loads::LoadWatcher;
use super::places::{Places, ResolvedPlace, Sources};
use super::rule::{Outcome, Position, Rule};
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
pub struct ResolvedRule {
    pub rule: Rule,
    pub after: Option<ResolvedPlace>,
    pub within: Option<ResolvedPlace>,
    pub at: Option<ResolvedPlace>,
    pub first: Option<InjectionPoint>,
}

/// Where an injection was made, with the page of code that tells its file.
pub struct InjectionPoint {
    cpu: usize,
    rip: u64,
    page: Box<Page>,
}

pub struct Injector {
    rules: Vec<ResolvedRule>,
    places: Places,
    sources: Sources,
    /// Only if some place is in a file that can be loaded anywhere.
    loads: Option<LoadWatcher>,
    /// One bit for each vCPU whose region the rules think open.
    open: u64,
    /// Where handlers will return outside regions, and the first rule that has not had its chance
    /// there. Without this, a rule that fires at every arrival would let none pass.
    returns: FxHashMap<Position, usize>,
    /// How many rules were unfinished when pauses were last requested.
    live: usize,
    /// The tripwires have changed since.
    stale: bool,
}

fn position(cpu: &Cpu) -> Position {
    let system = cpu.system();
    Position { rip: system.code_address(cpu.rip()).0, rsp: cpu.stack_pointer(), cr3: system.cr3 }
}

impl Injector {
    pub fn new(rules: Vec<ResolvedRule>, places: Places, sources: Sources) -> Self {
        let loads = places.images.iter().any(|image| image.moves()).then(LoadWatcher::default);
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
        let describe = move |&InjectionPoint { cpu, rip, ref page }: &InjectionPoint| Injected {
            cpu,
            rip: format!("{rip:#x}"),
            symbol: with_symbols.then(|| self.places.name(rip, page, &self.sources)).flatten(),
        };
        self.rules.iter().map(move |ResolvedRule { rule, first, .. }| Injection {
            spec: rule.spec.text.clone(),
            fired: rule.fired,
            first: first.as_ref().map(describe),
            boundaries: rule.boundaries,
            excuse: rule.why_unfired(),
        })
    }

    pub fn start(&mut self, machine: &mut Controls) {
        self.open = 0;
        self.returns.clear();
        self.rules.iter_mut().for_each(|each| each.rule.forget_regions());
        let has_tripwire = |each: &ResolvedRule| each.at.is_some() || each.after.is_some();
        if self.loads.is_some() || self.rules.iter().any(has_tripwire) {
            machine.keep_interpreted();
        }
        self.request_pauses(machine);
        self.poll(machine);
    }

    pub fn poll(&mut self, machine: &mut Controls) {
        if self.loads.as_mut().is_some_and(|loads| loads.find_handler(machine.cpu(0))) {
            self.request_pauses(machine);
        }
    }

    /// Asks for the pauses that the rules still need.
    fn request_pauses(&mut self, machine: &mut Controls) {
        let live = || self.rules.iter().filter(|each| !each.rule.is_finished());
        let awaited =
            live().flat_map(|each| if each.rule.waiting { &each.after } else { &each.at });
        let mut code: Vec<_> = awaited.flat_map(|place| self.places.starts(place)).collect();
        self.live = live().count();
        if self.live == 0 {
            self.loads = None;
        }
        code.extend(self.loads.iter().flat_map(LoadWatcher::tripwires));
        machine.set_tripwires(Tripwires { code, data: Vec::new() });
        machine.stop_at_regions(live().any(|each| each.rule.spec.regions.is_some()));
        self.stale = false;
    }

    pub fn before_turn(&mut self, machine: &mut Controls, id: usize) -> Option<u64> {
        self.notice_end(machine, id);
        let now = machine.cpu(id).retired();
        self.rules.iter().filter_map(|each| each.rule.countdown(id, now)).min()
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
            || self.rules.iter().filter(|each| !each.rule.is_finished()).count() != self.live
        {
            self.request_pauses(machine);
        }
    }

    fn begin(&mut self, cpu: &Cpu, id: usize) {
        let position = position(cpu);
        let site = position.rip.wrapping_sub(SPECULATE_LENGTH);
        self.open |= 1 << id;
        for ResolvedRule { rule, within, .. } in &mut self.rules {
            if rule.applies_to(id, cpu.system().cpl)
                && within.as_ref().is_none_or(|place| self.places.covers(place, cpu, site))
            {
                rule.open(id, position, cpu.retired());
            }
        }
    }

    fn notice_end(&mut self, machine: &mut Controls, id: usize) {
        if self.open >> id & 1 == 0 || machine.asf().in_region(id) {
            return;
        }
        self.open &= !(1 << id);
        let outcome = match machine.asf().ending(id).abort {
            None => Outcome::Committed,
            Some(Cause::Abort(_) | Cause::Disallowed | Cause::Capacity) => Outcome::GaveUp,
            Some(Cause::Contention | Cause::Far | Cause::Spurious) => Outcome::Disturbed,
        };
        let now = machine.cpu(id).retired();
        self.rules.iter_mut().for_each(|each| each.rule.close(id, outcome, now));
    }

    fn arrive(&mut self, machine: &mut Controls, id: usize) {
        let in_region = machine.asf().in_region(id);
        let cpu = machine.cpu(id);
        if let Some(loads) = &mut self.loads {
            self.stale |= loads.arrive(cpu, &mut self.places.images);
        }
        let (here, ring, now) = (position(cpu), cpu.system().cpl, cpu.retired());
        for index in self.returns.remove(&here).unwrap_or(0)..self.rules.len() {
            let (ResolvedRule { rule, after, at, .. }, cpu) =
                (&mut self.rules[index], machine.cpu(id));
            let is_here = |place: &Option<ResolvedPlace>| {
                place.as_ref().is_some_and(|place| self.places.covers(place, cpu, here.rip))
            };
            if rule.waiting && is_here(after) {
                (rule.waiting, self.stale) = (false, true);
            }
            if rule.applies_to(id, ring) && is_here(at) && rule.arrive(id, now) {
                self.fire(machine, id, index);
                if position(machine.cpu(id)) != here {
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
        let ResolvedRule { rule, first, .. } = &mut self.rules[index];
        let point = first.is_none().then(|| {
            let (rip, mut page) = (position(machine.cpu(id)).rip, Box::<Page>::new([0; _]));
            machine.cpu(id).peek(Linear(rip & !(PAGE_SIZE - 1)), &mut *page);
            InjectionPoint { cpu: id, rip, page }
        });
        let made = deliver(machine, id, rule.spec.action);
        rule.record_attempt(id, made);
        if made && first.is_none() {
            *first = point;
        }
        self.notice_end(machine, id);
    }
}
