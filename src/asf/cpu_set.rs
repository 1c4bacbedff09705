//! Sets of CPU numbers below 64, and tables by them.

use std::ops::{Index, IndexMut};

const MAX_CPUS: usize = 64;

/// It has room for every CPU, so that it needs no bounds check.
#[derive(Debug)]
pub struct PerCpu<T>([T; MAX_CPUS]);

impl<T> PerCpu<T> {
    pub fn new(each: impl Fn() -> T) -> Self {
        Self(std::array::from_fn(|_| each()))
    }
}

impl<T> Index<usize> for PerCpu<T> {
    type Output = T;

    #[inline(always)]
    fn index(&self, cpu: usize) -> &T {
        &self.0[cpu % MAX_CPUS]
    }
}

impl<T> IndexMut<usize> for PerCpu<T> {
    #[inline(always)]
    fn index_mut(&mut self, cpu: usize) -> &mut T {
        &mut self.0[cpu % MAX_CPUS]
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CpuSet(u64);

impl CpuSet {
    pub const EMPTY: Self = Self(0);

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn contains(self, cpu: usize) -> bool {
        self.0 >> cpu & 1 != 0
    }

    pub fn is_only(self, cpu: usize) -> bool {
        self.0 == 1 << cpu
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
