//! Whether the scripts reach everything that they are meant to compare.

use std::collections::BTreeSet;

use super::oracle::{Hardware, LINE, Op, Oracle, Outcome, Rule, Verb};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Case {
    /// By its low status byte.
    Abort(u8),
    Broken(Rule),
    CapacityFault,
    /// A region that had modified several lines, while another was open.
    ConcurrentCommit,
    Release {
        modified: bool,
    },
    /// A cell of the table in 6.2.1.
    Meeting {
        lock: bool,
        prefetch: bool,
        writes: bool,
        owned: bool,
    },
    SeveralVictims,
}

#[derive(Default)]
pub struct Coverage(BTreeSet<Case>);

impl Coverage {
    /// Steps the oracle, and notes what that reached.
    pub fn step(&mut self, oracle: &mut Oracle, cpu: usize, op: Op) -> Outcome {
        let ahead = cases_ahead(oracle, cpu, op);
        let (aborts, broken) = (oracle.aborts.len(), oracle.broken.len());
        let outcome = oracle.step(cpu, op);
        let aborts = &oracle.aborts[aborts..];
        self.0.extend(aborts.iter().copied().map(Case::Abort));
        self.0.extend((aborts.len() > 1).then_some(Case::SeveralVictims));
        match oracle.broken.get(broken) {
            Some(Rule::Capacity) if oracle.setup.asf_fault => self.0.extend([Case::CapacityFault]),
            Some(&rule) => self.0.extend([Case::Broken(rule)]),
            None => self.0.extend(ahead),
        }
        outcome
    }

    /// What the variant allows and no script has reached.
    pub fn missing(&self, isa_2010: bool, hardware: Hardware) -> Vec<Case> {
        use Rule::*;
        let mut wanted = vec![Case::CapacityFault, Case::ConcurrentCommit, Case::SeveralVictims];
        wanted.extend([0x10, 0x12, 0x13, 0xFE, 0xFF].map(Case::Abort));
        wanted.extend([false, true].map(|modified| Case::Release { modified }));
        wanted.extend((0..16).map(|bits| {
            let [lock, prefetch, writes, owned] = [1, 2, 4, 8].map(|bit| bits & bit != 0);
            Case::Meeting { lock, prefetch, writes, owned }
        }));
        if !isa_2010 && hardware != Hardware::As {
            // The store needs a declarator first, and that has already aborted the owner.
            let store = Case::Meeting { lock: true, prefetch: false, writes: true, owned: true };
            wanted.retain(|&case| case != store);
            wanted.push(Case::Broken(UndeclaredStore));
        }
        let mut rules = vec![NoSuchOpcode, TooDeep, NoRegion, LockOutsideRegion, NotWriteBack];
        rules.extend([Capacity, Disallowed]);
        rules.extend((!isa_2010).then_some(NoInversion));
        rules.extend((hardware != Hardware::As).then_some(PlainStore));
        rules.extend((hardware == Hardware::Lc).then_some(StoreQueue));
        wanted.extend(rules.into_iter().map(Case::Broken));
        wanted.retain(|case| !self.0.contains(case));
        wanted
    }
}

/// The cases that `op` reaches unless it is refused.
fn cases_ahead(oracle: &Oracle, cpu: usize, op: Op) -> Vec<Case> {
    let own = &oracle.cores[cpu];
    let mut others = oracle.cores.iter().filter(|&core| !std::ptr::eq(core, own));
    match op {
        Op::Commit
            if own.levels.len() == 1
                && own.protected.iter().filter(|held| held.modified).count() > 1
                && others.any(|core| !core.protected.is_empty()) =>
        {
            vec![Case::ConcurrentCommit]
        }
        Op::Release(address) => {
            let held = own.protected.iter().filter(|held| held.line == address / LINE);
            held.map(|held| Case::Release { modified: held.modified }).collect()
        }
        Op::Memory(reference) => others
            .flat_map(|core| &core.protected)
            .filter(|held| reference.lines().contains(&held.line))
            .map(|held| Case::Meeting {
                lock: reference.lock,
                prefetch: matches!(reference.verb, Verb::Prefetch | Verb::PrefetchW),
                writes: !matches!(reference.verb, Verb::Prefetch | Verb::Load),
                owned: held.owned,
            })
            .collect(),
        _ => Vec::new(),
    }
}
