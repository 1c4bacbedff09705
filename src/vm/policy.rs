//! When an interpreted vCPU goes back to KVM.
//!
//! It first waits, for a number of interpreted instructions, since what brought it there tends to
//! come again soon.
//!
//! Under a hardware KVM, that number doubles after each stay that was too short to pay for the
//! move, and halves after each that was not.
//!
//! Under a software KVM, a vCPU comes back for every interrupt and system call. So it keeps an
//! account of the time that its stays have saved. While that is in credit, it leaves as soon as it
//! is in user code again. A loss has to be worked off there first.

use std::time::Duration;

use super::forced::Forced;
use crate::kvm::KvmKind;

const SHORTEST_WAIT: u64 = 20_000;
const LONGEST_WAIT: u64 = SHORTEST_WAIT << 8;
/// A hardware KVM does not tell us when a guest arms a breakpoint, so a guest that has been seen
/// debugging stays interpreted for this long. Time at a debugger's prompt uses up next to none of it.
const DEBUG_WAIT: u64 = 2_000_000_000;
/// The least time on a hardware KVM that pays for the move, whatever the move itself took.
const WORTHWHILE: Duration = Duration::from_micros(100);

/// How the interpreter compares with KVM.
#[derive(Clone, Copy)]
pub struct Speed {
    /// How many times as long it takes over the same code.
    slowdown: u32,
    /// The wait for each nanosecond lost. It takes about ten times the loss.
    instructions_per_loss: u64,
    /// Under a software KVM, losses in a row double the wait up to this. It is also the first wait:
    /// the shortest programs have ended by then.
    patient_wait: u64,
}

impl Speed {
    pub const INTERPRETED: Self =
        Self { slowdown: 10, instructions_per_loss: 4, patient_wait: SHORTEST_WAIT << 5 };
    pub const COMPILED: Self =
        Self { slowdown: 3, instructions_per_loss: 16, patient_wait: SHORTEST_WAIT << 6 };
}

/// So much is lost, at most, when a vCPU turns from computing to entering the kernel all the time.
const MOST_CREDIT: Duration = Duration::from_micros(400);
/// A move that takes longer has been held up by the host, as the interpreter would have been.
const LONGEST_MOVE: Duration = Duration::from_micros(100);
/// The wait after a region, for a vCPU in credit. It is a fraction of what a move costs.
const QUIET: u64 = 2000;

#[derive(Clone, Copy)]
struct Wait {
    length: u64,
    left: u64,
    credit: Duration,
}

pub struct Policy {
    pub kind: KvmKind,
    speed: Speed,
    /// Takes the place of all of the above, but for the care over debugging.
    pub forced: Option<Forced>,
    waits: Vec<Wait>,
    /// Instructions, of any vCPU, before the guest no longer counts as debugging.
    debug_wait: u64,
}

/// How a vCPU's next turn must end, if it is not to miss its time to leave.
pub struct Plan {
    pub most: u64,
    pub exact: bool,
    pub until_user: bool,
}

impl Policy {
    pub fn new(cpus: usize, kind: KvmKind, speed: Speed, forced: Option<Forced>) -> Self {
        let left =
            if kind == KvmKind::Software && forced.is_none() { speed.patient_wait } else { 0 };
        let wait = Wait { length: SHORTEST_WAIT, left, credit: Duration::ZERO };
        Self { kind, speed, forced, waits: vec![wait; cpus], debug_wait: 0 }
    }

    /// For a vCPU that is in `user` code or not.
    pub fn plan(&self, id: usize, user: bool) -> Option<Plan> {
        let Wait { left, credit, .. } = self.waits[id];
        let until_user = self.kind == KvmKind::Software && !user;
        let most = if until_user { u64::MAX } else { left.max(1) };
        let exact = self.forced.is_some();
        ((exact || !credit.is_zero()) && self.debug_wait == 0).then_some(Plan {
            most,
            exact,
            until_user,
        })
    }

    /// Counts a turn that began and ended in `user` code or not. Returns whether the vCPU is due.
    pub fn ran(&mut self, id: usize, instructions: u64, user: [bool; 2]) -> bool {
        self.debug_wait = self.debug_wait.saturating_sub(instructions);
        let (wait, anywhere) = (&mut self.waits[id], self.kind == KvmKind::Hardware);
        if anywhere || user[0] {
            wait.left = wait.left.saturating_sub(instructions);
        }
        wait.left == 0 && self.debug_wait == 0 && (anywhere || user[1])
    }

    /// The vCPU is due, but KVM cannot run it as it is.
    pub fn restart_wait(&mut self, id: usize) {
        let wait = &mut self.waits[id];
        wait.left = self.forced.as_mut().map_or(wait.length, Forced::wait);
    }

    /// The vCPU has met code that KVM cannot run, and stays for a while.
    pub fn hold_back(&mut self, id: usize) {
        if self.kind == KvmKind::Software && self.forced.is_none() {
            self.waits[id].left = self.waits[id].left.max(QUIET);
        } else {
            self.restart_wait(id);
        }
    }

    /// A region has run, or is about to: nobody leaves for a while.
    pub fn restart_all_waits(&mut self) {
        (0..self.waits.len()).for_each(|id| self.hold_back(id));
    }

    /// A software KVM never runs the code that arms a breakpoint, so nothing is missed there.
    pub fn note_debugging(&mut self) {
        if self.kind == KvmKind::Hardware {
            self.debug_wait = DEBUG_WAIT;
        }
    }

    /// A vCPU is back after an `absence` from the interpreter, of which it was so long `in_guest`,
    /// and so much was `useful`.
    pub fn returned(&mut self, id: usize, useful: Duration, in_guest: Duration, absence: Duration) {
        let wait = &mut self.waits[id];
        if self.kind == KvmKind::Software && self.forced.is_none() {
            return wait.settle_account(self.speed, useful, absence.min(in_guest + LONGEST_MOVE));
        }
        let paid = useful >= WORTHWHILE.max(absence.saturating_sub(useful));
        wait.length =
            if paid { wait.length / 2 } else { wait.length * 2 }.clamp(SHORTEST_WAIT, LONGEST_WAIT);
        self.restart_wait(id);
    }
}

impl Wait {
    fn settle_account(&mut self, speed: Speed, useful: Duration, spent: Duration) {
        let had = self.credit + useful * speed.slowdown;
        self.credit = had.saturating_sub(spent).min(MOST_CREDIT);
        if self.credit == MOST_CREDIT {
            self.length = SHORTEST_WAIT;
        } else if self.credit.is_zero() {
            let loss = (spent - had).as_nanos() as u64;
            self.left = (loss * speed.instructions_per_loss).clamp(self.length, LONGEST_WAIT);
            self.length = speed.patient_wait.min(2 * self.length);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const USER: [bool; 2] = [true; 2];
    const PATIENT_WAIT: u64 = Speed::INTERPRETED.patient_wait;

    /// The turns that a vCPU waits after a stay, whose times are in microseconds.
    fn wait_after(policy: &mut Policy, useful: u64, absence: u64) -> u64 {
        let [useful, absence] = [useful, absence].map(Duration::from_micros);
        policy.returned(0, useful, absence, absence);
        (0..).find(|&turn| policy.ran(0, turn.min(1) * SHORTEST_WAIT, USER)).unwrap()
    }

    #[test]
    fn the_wait_follows_how_well_stays_pay() {
        let mut policy = Policy::new(1, KvmKind::Hardware, Speed::INTERPRETED, None);
        let mut after = |stay, absence| wait_after(&mut policy, stay, absence);
        assert_eq!(
            [after(10, 50), after(10, 50), after(500, 2000), after(5000, 5050)],
            [2, 4, 8, 4]
        );
        assert_eq!((0..20).map(|_| after(10, 50)).last(), Some(256));
        assert_eq!((0..20).map(|_| after(5000, 5050)).last(), Some(1));
    }

    #[test]
    fn credit_carries_a_vcpu_over_a_few_losses_only() {
        let mut policy = Policy::new(1, KvmKind::Software, Speed::INTERPRETED, None);
        assert!(!policy.ran(0, LONGEST_WAIT, [false, true]) && policy.ran(0, PATIENT_WAIT, USER));
        assert_eq!(wait_after(&mut policy, 4000, 4050), 0);
        assert!(policy.plan(0, false).is_some_and(|plan| plan.until_user));
        let waits = [(); 12].map(|()| wait_after(&mut policy, 0, 100));
        assert_eq!(waits, [0, 0, 0, 1, 20, 20, 20, 20, 32, 32, 32, 32]);
        assert!(policy.plan(0, true).is_none());
        assert_eq!(wait_after(&mut policy, 0, 1_000_000), 256);
    }

    #[test]
    fn a_stay_must_be_longer_to_pay_against_compiled_code() {
        let waits = [Speed::INTERPRETED, Speed::COMPILED].map(|speed| {
            let mut policy = Policy::new(1, KvmKind::Software, speed, None);
            assert!(policy.ran(0, speed.patient_wait, USER));
            wait_after(&mut policy, 12, 100)
        });
        assert_eq!(waits, [0, 52]);
    }

    #[test]
    fn a_region_holds_back_even_a_vcpu_in_credit() {
        let mut policy = Policy::new(1, KvmKind::Software, Speed::INTERPRETED, None);
        assert!(policy.ran(0, PATIENT_WAIT, USER) && wait_after(&mut policy, 900, 1000) == 0);
        policy.restart_all_waits();
        assert_eq!(policy.plan(0, true).map(|plan| plan.most), Some(QUIET));
        assert!(!policy.ran(0, QUIET - 1, USER) && policy.ran(0, 1, USER));
    }

    #[test]
    fn debugging_on_one_vcpu_holds_back_all() {
        let mut policy = Policy::new(2, KvmKind::Hardware, Speed::INTERPRETED, None);
        policy.note_debugging();
        assert!(!policy.ran(1, DEBUG_WAIT - 1, USER));
        assert!(policy.ran(0, 1, USER));
    }
}
