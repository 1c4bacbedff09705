//! A set of CPU numbers below 64.

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CpuSet(u64);

impl CpuSet {
    pub fn of(cpu: usize) -> Self {
        Self(1 << cpu)
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn contains(self, cpu: usize) -> bool {
        self.0 >> cpu & 1 != 0
    }

    pub fn insert(&mut self, cpu: usize) {
        self.0 |= 1 << cpu;
    }

    pub fn remove(&mut self, cpu: usize) {
        self.0 &= !(1 << cpu);
    }

    /// Takes out the lowest member.
    pub fn pop(&mut self) -> Option<usize> {
        let cpu = std::num::NonZero::new(self.0)?.trailing_zeros() as usize;
        self.remove(cpu);
        Some(cpu)
    }
}
