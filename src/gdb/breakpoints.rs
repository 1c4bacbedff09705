//! gdb's breakpoints and watchpoints. The interpreter checks them, so no guest memory changes.

use std::collections::HashSet;

use gdbstub::target::ext::breakpoints::WatchKind;

use super::inferior::Inferior;
use crate::vm::{Tripwires, Watch};

const LOCK: u8 = 0xF0;

/// A hit on a watchpoint, as gdb is told of it.
#[derive(Clone, Copy)]
pub struct Access {
    pub at: u64,
    pub kind: WatchKind,
}

/// `None` if the bytes are not a range of addresses.
pub fn watch(at: u64, len: u64, kind: WatchKind) -> Option<Watch> {
    let range = at..at.checked_add(len).filter(|_| len > 0)?;
    Some(Watch { range, reads: kind != WatchKind::Write, writes: kind != WatchKind::Read })
}

#[derive(Default)]
pub struct Breakpoints {
    pub set: Tripwires,
    /// What the kernel has done to a watched byte of the program, which has not run since.
    pub deferred: Option<Access>,
    /// Breakpoints that have turned out to lie just behind an instruction's LOCK prefix. Line tables
    /// put them there if the prefix was written as `.byte`. gdb sees the instruction at that address.
    pub behind_lock: HashSet<u64>,
}

/// gdb can ask for the same one twice, as a hardware and as a software breakpoint.
fn change<T: PartialEq>(all: &mut Vec<T>, one: T, wanted: bool) {
    if wanted {
        all.push(one);
    } else if let Some(index) = all.iter().position(|each| *each == one) {
        all.remove(index);
    }
}

impl Breakpoints {
    pub fn set_breakpoint(&mut self, address: u64, wanted: bool) {
        change(&mut self.set.code, address, wanted);
    }

    /// With the byte before each breakpoint, which may be a LOCK prefix.
    pub fn for_machine(&self) -> Tripwires {
        let code = self.set.code.iter().flat_map(|&at| [at, at.wrapping_sub(1)]).collect();
        Tripwires { code, data: self.set.data.clone() }
    }

    pub fn set_watch(&mut self, watch: Watch, wanted: bool) {
        change(&mut self.set.data, watch, wanted);
    }

    /// `None` if none of gdb's watchpoints covers the access.
    pub fn access(&self, at: u64, wrote: bool) -> Option<Access> {
        let mut covering = self.set.data.iter().filter(|watch| watch.range.contains(&at));
        let watch = covering.find(|watch| if wrote { watch.writes } else { watch.reads })?;
        let kind = match (watch.reads, watch.writes) {
            (true, true) => WatchKind::ReadWrite,
            (true, false) => WatchKind::Read,
            (false, _) => WatchKind::Write,
        };
        Some(Access { at, kind })
    }
}

impl Inferior<'_, '_> {
    /// Whether gdb has a breakpoint on the instruction at `code`.
    pub(super) fn has_breakpoint(&mut self, id: usize, code: u64) -> bool {
        let (wanted, behind) = (&self.state.breakpoints.set.code, code.wrapping_add(1));
        let is_exact = wanted.contains(&code);
        if !is_exact && wanted.contains(&behind) && self.read(id, code, 1) == [LOCK] {
            self.state.breakpoints.behind_lock.insert(behind);
            return true;
        }
        if is_exact {
            self.state.breakpoints.behind_lock.remove(&behind);
        }
        is_exact
    }

    /// Where gdb is to see an instruction that begins at `rip`.
    pub(super) fn shown_ip(&mut self, id: usize, rip: u64) -> u64 {
        let is_known = self.state.breakpoints.behind_lock.contains(&rip.wrapping_add(1));
        rip + u64::from(is_known && rip < u64::MAX && self.read(id, rip, 1) == [LOCK])
    }

    /// The reverse of [`Self::shown_ip`].
    pub(super) fn true_ip(&mut self, id: usize, shown: u64) -> u64 {
        let before = shown.wrapping_sub(1);
        if self.shown_ip(id, before) == shown { before } else { shown }
    }
}
