//! Who protects each line.
//!
//! Every access asks this while a region is open, and lines come and go with each region. A sparse
//! table with chains answers "nobody" in one load, and costs a fraction of a general hash map.

use super::{CpuSet, Line};

/// The state of a protected line, as in the table of 6.2.1. Only a shared line has several holders.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum State {
    Shared,
    Owned,
    Modified,
}

#[derive(Clone, Copy, Debug)]
pub struct Holders {
    pub cpus: CpuSet,
    pub state: State,
}

#[derive(Debug)]
struct Node {
    line: Line,
    holders: Holders,
    next: u32,
}

/// Ends a chain, being the index of no node.
const END: u32 = u32::MAX;
const BUCKET_BITS: u32 = 14;

#[derive(Debug)]
pub struct Directory {
    buckets: Box<[u32; 1 << BUCKET_BITS]>,
    nodes: Vec<Node>,
    /// The chain of unused nodes.
    free: u32,
}

/// Neighbours stay neighbours, and lines a power of two apart are spread.
#[inline(always)]
fn bucket(Line(line): Line) -> usize {
    (line ^ line >> BUCKET_BITS) as usize % (1 << BUCKET_BITS)
}

impl Directory {
    pub fn new() -> Self {
        let buckets = vec![END; 1 << BUCKET_BITS].try_into().expect("the length is right");
        Self { buckets, nodes: Vec::new(), free: END }
    }

    /// The node of `line`, and the one before it in its chain.
    #[inline(always)]
    fn find(&self, line: Line) -> Option<(usize, usize)> {
        let (mut before, mut index) = (END as usize, self.buckets[bucket(line)] as usize);
        loop {
            let node = self.nodes.get(index)?;
            if node.line == line {
                return Some((index, before));
            }
            (before, index) = (index, node.next as usize);
        }
    }

    #[inline(always)]
    pub fn get(&self, line: Line) -> Option<Holders> {
        self.find(line).map(|(index, _)| self.nodes[index].holders)
    }

    /// Adds `cpu` to the holders of `line`, which is in `state` from now on.
    #[inline(always)]
    pub fn join(&mut self, cpu: usize, line: Line, state: State) {
        if let Some((index, _)) = self.find(line) {
            let holders = &mut self.nodes[index].holders;
            holders.cpus.insert(cpu);
            holders.state = state;
            return;
        }
        let head = &mut self.buckets[bucket(line)];
        let node = Node { line, holders: Holders { cpus: CpuSet::of(cpu), state }, next: *head };
        if let Some(unused) = self.nodes.get_mut(self.free as usize) {
            *head = std::mem::replace(&mut self.free, unused.next);
            *unused = node;
        } else {
            *head = self.nodes.len() as u32;
            self.nodes.push(node);
        }
    }

    #[inline(always)]
    pub fn leave(&mut self, cpu: usize, line: Line) {
        let Some((index, before)) = self.find(line) else { return };
        let node = &mut self.nodes[index];
        node.holders.cpus.remove(cpu);
        if node.holders.cpus.is_empty() {
            let next = std::mem::replace(&mut node.next, self.free);
            self.free = index as u32;
            match self.nodes.get_mut(before) {
                Some(before) => before.next = next,
                None => self.buckets[bucket(line)] = next,
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    #[test]
    fn it_agrees_with_a_map_when_lines_share_buckets() {
        let lines = (0..1 << 17).map(Line).filter(|&line| bucket(line) < 2).collect::<Vec<_>>();
        assert_eq!(lines.len(), 16);
        let (mut directory, mut map) = (Directory::new(), HashMap::<Line, CpuSet>::new());
        let mut random = fastrand::Rng::with_seed(0);
        for _ in 0..10_000 {
            let (cpu, line) = (random.usize(..2), *random.choice(&lines).unwrap());
            if random.bool() {
                directory.join(cpu, line, State::Shared);
                map.entry(line).or_default().insert(cpu);
            } else {
                directory.leave(cpu, line);
                map.entry(line).or_default().remove(cpu);
            }
            for line in &lines {
                let expected = map.get(line).copied().filter(|cpus| !cpus.is_empty());
                assert_eq!(directory.get(*line).map(|holders| holders.cpus), expected);
            }
        }
        assert!(directory.nodes.len() <= lines.len());
    }
}
