//! When an interpreted vCPU goes back to KVM.
//!
//! It first runs a number of instructions in the interpreter, since what brought it there tends to
//! come again soon. That number doubles after each stay on KVM that was too short to pay for the
//! move, and halves after each that was not.

use std::time::Duration;

const SHORTEST_WAIT: u64 = 20_000;
const LONGEST_WAIT: u64 = SHORTEST_WAIT << 8;
/// KVM does not tell us when a guest arms a breakpoint, so a guest that has been seen debugging
/// stays interpreted for this long. Time at a debugger's prompt uses up next to none of it.
const DEBUG_WAIT: u64 = 2_000_000_000;
/// The least time on KVM that pays for the move, whatever the move itself took.
const WORTHWHILE: Duration = Duration::from_micros(100);

#[derive(Clone, Copy)]
struct Wait {
    length: u64,
    left: u64,
}

pub struct Policy {
    waits: Vec<Wait>,
    /// Instructions, of any vCPU, before the guest no longer counts as debugging.
    debug_wait: u64,
}

impl Policy {
    pub fn new(cpus: usize) -> Self {
        Self { waits: vec![Wait { length: SHORTEST_WAIT, left: 0 }; cpus], debug_wait: 0 }
    }

    /// Counts a turn, and returns whether the vCPU has waited long enough.
    pub fn ran(&mut self, id: usize, instructions: u64) -> bool {
        self.debug_wait = self.debug_wait.saturating_sub(instructions);
        let wait = &mut self.waits[id];
        wait.left = wait.left.saturating_sub(instructions);
        wait.left == 0 && self.debug_wait == 0
    }

    pub fn restart_wait(&mut self, id: usize) {
        self.waits[id].left = self.waits[id].length;
    }

    /// A region has run, or is about to: nobody leaves for a while.
    pub fn restart_all_waits(&mut self) {
        (0..self.waits.len()).for_each(|id| self.restart_wait(id));
    }

    pub fn note_debugging(&mut self) {
        self.debug_wait = DEBUG_WAIT;
    }

    /// A vCPU is back after `stay` on KVM, out of `absence` away from the interpreter.
    pub fn returned(&mut self, id: usize, stay: Duration, absence: Duration) {
        let paid = stay >= WORTHWHILE.max(absence.saturating_sub(stay));
        let length = &mut self.waits[id].length;
        *length = if paid { *length / 2 } else { *length * 2 }.clamp(SHORTEST_WAIT, LONGEST_WAIT);
        self.restart_wait(id);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn wait(policy: &mut Policy) -> u64 {
        (1..).find(|_| policy.ran(0, SHORTEST_WAIT)).unwrap()
    }

    #[test]
    fn the_wait_follows_how_well_stays_pay() {
        let (mut policy, micros) = (Policy::new(1), Duration::from_micros);
        let mut after = |stay, absence| {
            policy.returned(0, micros(stay), micros(absence));
            wait(&mut policy)
        };
        assert_eq!(
            [after(10, 50), after(10, 50), after(500, 2000), after(5000, 5050)],
            [2, 4, 8, 4]
        );
        assert_eq!((0..20).map(|_| after(10, 50)).last(), Some(256));
        assert_eq!((0..20).map(|_| after(5000, 5050)).last(), Some(1));
    }

    #[test]
    fn debugging_on_one_vcpu_holds_back_all() {
        let mut policy = Policy::new(2);
        policy.note_debugging();
        assert!(!policy.ran(1, DEBUG_WAIT - 1));
        assert!(policy.ran(0, 1));
    }
}
