//! Numbers for the guest's call stacks. One that has been seen before costs a load for each frame.

use std::collections::hash_map::Entry;
use std::ops::Range;

use rustc_hash::FxHashMap;

use super::code::{Code, FRESH};
use super::format::{Area, DEPTH, Definition, Frame};
use super::unwind::{self, Place, Rule, Value};
use crate::interp::{Cpu, Standing};
use crate::memory::PAGE_SIZE;

/// At this many, all are forgotten, so memory does not grow with the run.
const MOST_NODES: usize = 1 << 16;
const LARGEST_FRAME: u64 = 1 << 20;
const RED_ZONE: u64 = 128;
/// How often a rule is sought again that needs a page which the guest has not mapped yet.
const RETRIES: u8 = 16;
/// A wrong rule could find a new word, and so cost a new node, every time.
const CREDIT: u8 = 4;
/// The lengths of calls, likeliest first.
const CALL_LENGTHS: [u64; 7] = [5, 2, 3, 6, 4, 7, 8];

/// A frame, with those that it has called.
struct Node {
    /// Where its code goes on.
    address: u64,
    page: u32,
    /// `None` if it was taken for a frame, but its address follows no call.
    number: Option<u32>,
    checked: u64,
    rule: Rule,
    retries: u8,
    /// How many more words that are no return address its rule may find.
    credit: u8,
    /// The return address that was last found, and the index of its node.
    caller: Option<(u64, usize)>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Parent {
    Space(u64),
    Callee(usize),
}

/// A vCPU's last walk. A loop of regions makes the same one again and again.
#[derive(Clone, Default)]
struct Walk {
    /// CR3, rIP, rSP and rBP.
    start: [u64; 4],
    /// The addresses and the values of the words that it read.
    words: Vec<(u64, Option<u64>)>,
    /// When the first of its nodes goes stale.
    expiry: u64,
    number: u32,
    /// The part of the stack that it covered.
    extent: Range<u64>,
}

pub struct Stacks {
    pub code: Code,
    nodes: Vec<Node>,
    indices: FxHashMap<(Parent, u64), usize>,
    /// By page and address.
    rules: FxHashMap<(u32, u64), Rule>,
    frame_count: u32,
    walks: Vec<Walk>,
}

impl Stacks {
    pub fn new(code: Code, cpus: usize) -> Self {
        let (nodes, indices, rules) = Default::default();
        Self { code, nodes, indices, rules, frame_count: 0, walks: vec![Walk::default(); cpus] }
    }

    /// The number of the stack that `cpu` has.
    #[inline]
    pub fn number(&mut self, cpu: &Cpu, standing: Standing) -> u32 {
        let Standing { id, rip, rsp, rbp, now, .. } = standing;
        let (start, last) = ([cpu.system().cr3, rip, rsp, rbp], &self.walks[id]);
        let is_same = last.start.iter().zip(start).all(|(&then, now)| then == now)
            && now < last.expiry
            && last.words.iter().all(|&(at, word)| cpu.stack_word(at) == word);
        if is_same { last.number } else { self.walk(cpu, standing, start) }
    }

    #[inline(never)]
    fn walk(&mut self, cpu: &Cpu, standing: Standing, start: [u64; 4]) -> u32 {
        let Standing { id, rip, mut rsp, mut rbp, word_size, now } = standing;
        let mut words = std::mem::take(&mut self.walks[id].words);
        words.clear();
        let mut read = |at| {
            let word = cpu.stack_word(at);
            words.push((at, word));
            word
        };
        if self.nodes.len() >= MOST_NODES {
            (self.nodes, self.indices, self.rules) = Default::default();
            self.code.forget();
        }
        let mut index = self.node(cpu, &standing, Parent::Space(start[0]), rip);
        let mut checked = self.nodes[index].checked;
        let mut number = self.nodes[index].number.expect("an innermost frame has a number");
        for _ in 1..DEPTH {
            let Node { rule, caller, credit: 1.., .. } = self.nodes[index] else { break };
            let locate = |Place { from_bp, offset }| {
                if from_bp { rbp } else { rsp }.wrapping_add_signed(offset.into())
            };
            let slot = locate(rule.return_address);
            let address = (slot.wrapping_sub(rsp) < LARGEST_FRAME).then(|| read(slot));
            let Some(address) = address.flatten() else { break };
            index = match caller {
                Some((last, next)) if last == address && self.nodes[next].is_fresh(now) => next,
                _ => {
                    let next = self.node(cpu, &standing, Parent::Callee(index), address);
                    self.nodes[index].caller = Some((address, next));
                    next
                }
            };
            checked = checked.min(self.nodes[index].checked);
            let Some(outer) = self.nodes[index].number else { break };
            rbp = match rule.bp {
                Value::Is(place) => locate(place),
                Value::StoredAt(place) if self.nodes[index].needs_bp() => {
                    read(locate(place)).unwrap_or(0)
                }
                _ => 0,
            };
            (number, rsp) =
                (outer, slot.wrapping_add(if rule.pops { word_size.into() } else { 0 }));
        }
        let extent = standing.rsp.saturating_sub(RED_ZONE)..rsp;
        self.walks[id] = Walk { start, words, expiry: checked + FRESH, number, extent };
        number
    }

    /// What the data at `address` is a part of, in a long-mode address space.
    pub fn area(&mut self, cr3: u64, address: u64, now: u64) -> Area {
        let holds = |walk: &Walk| walk.start[0] == cr3 && walk.extent.contains(&address);
        match self.code.area(cr3, address, now) {
            Area::Other if self.walks.iter().any(holds) => Area::Stack,
            area => area,
        }
    }

    #[inline]
    fn node(&mut self, cpu: &Cpu, standing: &Standing, parent: Parent, address: u64) -> usize {
        let known = self.indices.get(&(parent, address)).copied();
        let fresh = known.filter(|&index| self.nodes[index].is_fresh(standing.now));
        fresh.unwrap_or_else(|| self.examine(cpu, standing, parent, address, known))
    }

    /// Confirms the `known` node, or makes one.
    #[cold]
    fn examine(
        &mut self,
        cpu: &Cpu,
        standing: &Standing,
        parent: Parent,
        address: u64,
        known: Option<usize>,
    ) -> usize {
        let callee =
            if let Parent::Callee(index) = parent { self.nodes[index].number } else { None };
        let is_frame = callee.is_none() || follows_call(cpu, address);
        let linear = cpu.system().code_address(address.wrapping_sub(callee.is_some().into())).0;
        let page = if is_frame { self.code.page(cpu, linear, standing.now) } else { u32::MAX };
        let index = known.filter(|&index| self.nodes[index].page == page).unwrap_or_else(|| {
            let number = is_frame.then(|| {
                let frame = Frame { page, offset: (linear % PAGE_SIZE) as u16, callee };
                self.code.encoder.define(&Definition::Frame(frame));
                self.frame_count += 1;
                self.frame_count - 1
            });
            if let (Parent::Callee(callee), false) = (parent, is_frame) {
                self.nodes[callee].credit -= 1;
            }
            let rule = Rule::by_frame_pointer(standing.word_size.into());
            let retries = if is_frame { RETRIES } else { 0 };
            self.nodes.push(Node {
                address,
                page,
                number,
                checked: 0,
                rule,
                retries,
                credit: CREDIT,
                caller: None,
            });
            self.indices.insert((parent, address), self.nodes.len() - 1);
            self.nodes.len() - 1
        });
        self.nodes[index].checked = standing.now;
        self.seek_rule(cpu, index);
        index
    }

    fn seek_rule(&mut self, cpu: &Cpu, index: usize) {
        let node = &mut self.nodes[index];
        let Some(retries) = node.retries.checked_sub(1) else { return };
        (node.rule, node.retries) = match self.rules.entry((node.page, node.address)) {
            Entry::Occupied(rule) => (*rule.get(), 0),
            Entry::Vacant(vacancy) => {
                let mut unmapped = false;
                let found = unwind::rule(node.address, |ip| {
                    cpu.instruction_at(ip).inspect_err(|_| unmapped = true).ok()?
                });
                match found {
                    None if unmapped => (node.rule, retries),
                    _ => (*vacancy.insert(found.unwrap_or(node.rule)), 0),
                }
            }
        };
    }
}

impl Node {
    #[inline]
    fn is_fresh(&self, now: u64) -> bool {
        now.wrapping_sub(self.checked) < FRESH
    }

    /// Whether its rule reads rBP, or passes it on.
    #[inline]
    fn needs_bp(&self) -> bool {
        self.rule.return_address.from_bp
            || matches!(self.rule.bp, Value::Is(place) | Value::StoredAt(place) if place.from_bp)
    }
}

fn follows_call(cpu: &Cpu, address: u64) -> bool {
    CALL_LENGTHS.iter().any(|&length| {
        cpu.instruction_at(address.wrapping_sub(length)).ok().flatten().is_some_and(|call| {
            call.next_ip() == address && (call.is_call_near() || call.is_call_near_indirect())
        })
    })
}
