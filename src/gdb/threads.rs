//! Which vCPU each of gdb's threads is.
//!
//! Thread N begins as vCPU N - 1. gdb expects a step to end in the thread that began it, so two
//! threads trade vCPUs when the guest's scheduler moves the code that is being debugged.

use std::collections::HashMap;

use gdbstub::common::Tid;

#[derive(Default)]
pub struct Threads {
    vcpus: Vec<usize>,
    /// The thread in which gdb knows each thread of the program.
    pub known_as: HashMap<u64, Tid>,
}

impl Threads {
    pub const FIRST: Tid = Tid::MIN;

    pub fn new(cpus: usize) -> Self {
        Self { vcpus: (0..cpus).collect(), known_as: HashMap::new() }
    }

    pub fn vcpu(&self, thread: Tid) -> Option<usize> {
        self.vcpus.get(thread.get() - 1).copied()
    }

    pub fn of(&self, id: usize) -> Tid {
        Self::FIRST.saturating_add(self.vcpus.iter().position(|&each| each == id).unwrap_or(0))
    }

    pub fn assign(&mut self, thread: Tid, id: usize) {
        let other = self.of(id);
        self.vcpus.swap(thread.get() - 1, other.get() - 1);
    }
}
