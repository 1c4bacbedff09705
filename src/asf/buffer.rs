//! The locked-line buffers of all CPUs: who protects each line, and the backup copies.
//!
//! A speculative store goes straight to memory, after its line has been backed up. That is
//! safe because every other access to the line first aborts the region, which puts the backup
//! back.

use super::capacity::Occupancy;
use super::directory::{Directory, Filter, Holders, State};
use super::{CpuSet, Intent, Line, LineData, LineMemory, Model, PerCpu};

/// The buffer of one CPU.
#[derive(Debug)]
#[repr(align(64))]
struct Held {
    lines: Vec<Line>,
    backups: Vec<(Line, LineData)>,
    occupancy: Occupancy,
}

/// The protected lines of a machine.
#[derive(Debug)]
pub struct Buffers {
    directory: Directory,
    held: PerCpu<Held>,
}

impl Buffers {
    pub fn new(model: Model) -> Self {
        let held =
            || Held { lines: Vec::new(), backups: Vec::new(), occupancy: Occupancy::new(model) };
        Self { directory: Directory::new(), held: PerCpu::new(held) }
    }

    /// The state in which `cpu` protects `line`, if it does.
    #[inline(always)]
    pub fn state(&self, cpu: usize, line: Line) -> Option<State> {
        self.look_up(cpu, line).0
    }

    /// That state, and whether other CPUs protect the line.
    #[inline(always)]
    pub fn look_up(&self, cpu: usize, line: Line) -> (Option<State>, bool) {
        let Holders { mut cpus, state } = self.directory.get(line);
        let own = cpus.contains(cpu).then_some(state);
        cpus.remove(cpu);
        (own, !cpus.is_empty())
    }

    /// The lines of `cpu`, each with its backup if it is modified.
    pub fn lines(&self, cpu: usize) -> impl Iterator<Item = (Line, Option<&LineData>)> {
        let Held { lines, backups, .. } = &self.held[cpu];
        let backup = |line| backups.iter().find(|(saved, _)| *saved == line).map(|(_, data)| data);
        lines.iter().map(move |&line| (line, backup(line)))
    }

    /// How many lines `cpu` protects, and how many of those it has modified.
    #[inline(always)]
    pub fn counts(&self, cpu: usize) -> (u16, u16) {
        (self.held[cpu].lines.len() as u16, self.held[cpu].backups.len() as u16)
    }

    /// The CPUs whose regions cannot survive an access to `line` (6.2.1).
    #[inline(always)]
    pub fn contenders(&self, line: Line, intent: Intent) -> CpuSet {
        let Holders { cpus, state } = self.directory.get(line);
        if intent == Intent::Write || state != State::Shared { cpus } else { CpuSet::EMPTY }
    }

    /// Takes the room that raising `line` from state `from` to `to` needs. Returns whether there
    /// was any; if not, the region must end.
    #[inline(always)]
    pub fn reserve(&mut self, cpu: usize, line: Line, from: Option<State>, to: State) -> bool {
        let held = &mut self.held[cpu];
        if from.is_none() {
            if !held.occupancy.protect(line) {
                return false;
            }
            held.lines.push(line);
        }
        to != State::Modified || held.occupancy.modify(line)
    }

    /// Raises a reserved line to `state`. Its contenders have aborted.
    #[inline(always)]
    pub fn raise(&mut self, cpu: usize, line: Line, state: State, memory: &impl LineMemory) {
        self.directory.join(cpu, line, state);
        if state == State::Modified {
            self.held[cpu].backups.push((line, memory.read_line(line)));
        }
    }

    #[inline(always)]
    pub fn filters(&self) -> [&Filter; 2] {
        self.directory.filters()
    }

    /// Reserves a line and raises it to Shared or Owned, if that is simple. A list that would have
    /// to grow is not: without that call, an instruction's handler needs no frame.
    #[inline(always)]
    pub fn try_protect(&mut self, cpu: usize, line: Line, wanted: State) -> bool {
        let Some(entry) = self.directory.at_home(line) else { return false };
        let Holders { cpus, state } = entry.holders();
        if cpus.contains(cpu) {
            return state >= wanted || cpus.is_only(cpu).then(|| entry.add(cpu, wanted)).is_some();
        }
        let Held { lines, occupancy, .. } = &mut self.held[cpu];
        let welcome = cpus.is_empty() || state.max(wanted) == State::Shared;
        let fits = welcome && lines.len() != lines.capacity() && occupancy.take_way(line);
        if fits {
            lines.push(line);
            entry.add(cpu, wanted);
        }
        fits
    }

    /// The same for a store to a line that `cpu` alone protects.
    #[inline(always)]
    pub fn try_modify(&mut self, cpu: usize, line: Line, data: impl FnOnce() -> LineData) -> bool {
        let entry = self.directory.at_home(line);
        let Some(entry) = entry.filter(|entry| entry.holders().cpus.is_only(cpu)) else {
            return false;
        };
        let Held { backups, occupancy, .. } = &mut self.held[cpu];
        if entry.holders().state != State::Modified {
            if backups.len() == backups.capacity() || !occupancy.stores_are_free() {
                return false;
            }
            backups.push((line, data()));
            entry.add(cpu, State::Modified);
        }
        true
    }

    /// Releases a line, unless it is modified or not protected.
    pub fn release(&mut self, cpu: usize, line: Line) {
        if matches!(self.state(cpu, line), Some(State::Shared | State::Owned)) {
            let held = &mut self.held[cpu];
            if let Some(index) = held.lines.iter().rposition(|&protected| protected == line) {
                held.lines.swap_remove(index);
            }
            held.occupancy.release(line);
            self.directory.leave(cpu, line);
        }
    }

    /// Undoes the speculative stores of `cpu`.
    pub fn restore(&self, cpu: usize, memory: &impl LineMemory) {
        for (line, backup) in &self.held[cpu].backups {
            memory.write_line(*line, backup);
        }
    }

    /// Releases every line of `cpu`, leaving memory as it is.
    #[inline(always)]
    pub fn release_all(&mut self, cpu: usize) {
        let held = &mut self.held[cpu];
        held.occupancy.clear_queues();
        held.backups.clear();
        for &line in &held.lines {
            held.occupancy.clear_set(line);
            self.directory.leave(cpu, line);
        }
        held.lines.clear();
    }
}
