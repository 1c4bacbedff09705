//! What a kernel computes from, and the ways in which instructions spread over lanes.

use bytemuck::Pod;

use super::pun::{Lane, Vector, ZERO, extend, low};

/// The sources of an instruction, the same for its MMX, SSE and VEX forms.
#[derive(Clone, Copy)]
pub struct Inputs {
    /// The first of two sources: the destination, unless VEX names another register.
    pub a: Vector,
    /// The last source or the only one, which may be memory or a general register.
    pub b: Vector,
    /// The mask of a blend, or the destination, where that is a third source.
    pub c: Vector,
    pub imm: u8,
    pub has_imm: bool,
    /// The size of the largest vector: 8, 16 or 32.
    pub bytes: u8,
    /// The integer operand, or else each floating-point element, has 64 bits.
    pub wide: bool,
    /// `b` came from memory.
    pub loaded: bool,
}

/// The element at `index`, which wraps around.
#[inline(always)]
pub fn element<T: Pod, V: Pod>(vector: &V, index: usize) -> T {
    let at = index * size_of::<T>() % size_of::<V>();
    bytemuck::pod_read_unaligned(&bytemuck::bytes_of(vector)[at..at + size_of::<T>()])
}

/// A vector made of the elements that `make` gives for each index.
#[inline(always)]
pub fn build<T: Pod, V: Pod>(make: impl Fn(usize) -> T) -> V {
    let mut vector = V::zeroed();
    for (index, element) in
        bytemuck::cast_slice_mut(std::slice::from_mut(&mut vector)).iter_mut().enumerate()
    {
        *element = make(index);
    }
    vector
}

/// The bits of `b` where `mask` has ones, and those of `a` elsewhere.
#[inline(always)]
pub fn select(a: Lane, b: Lane, mask: Lane) -> Lane {
    host!(por)(host!(pandn)(mask, a), host!(pand)(b, mask))
}

/// Ones in each element whose bit of `bits` is set.
pub fn spread<T: Pod + From<bool> + std::ops::Neg<Output = T>>(bits: u32) -> Lane {
    build(|index| -T::from(bits >> index & 1 != 0))
}

impl Inputs {
    /// The vector of the lanes that the instruction has.
    #[inline(always)]
    pub fn lanes(&self, lane: impl Fn(usize) -> Lane) -> Vector {
        [lane(0), if self.bytes == 32 { lane(1) } else { ZERO }]
    }

    /// Applies `f` to each lane of `a` and `b`.
    #[inline(always)]
    pub fn pairs(&self, f: impl Fn(Lane, Lane) -> Lane) -> Vector {
        self.lanes(
            #[inline(always)]
            |i| f(self.a[i], self.b[i]),
        )
    }

    /// Applies `f` to each lane of `b` alone.
    #[inline(always)]
    pub fn each(&self, f: impl Fn(Lane, Lane) -> Lane) -> Vector {
        self.lanes(
            #[inline(always)]
            |i| f(self.b[i], self.b[i]),
        )
    }

    #[inline(always)]
    pub fn triples(&self, f: impl Fn(Lane, Lane, Lane) -> Lane) -> Vector {
        self.lanes(
            #[inline(always)]
            |i| f(self.a[i], self.b[i], self.c[i]),
        )
    }

    /// Shifts each lane of `a` by the one count in `b`.
    #[inline(always)]
    pub fn shift(&self, f: impl Fn(Lane, Lane) -> Lane) -> Vector {
        Self { b: [self.b[0]; 2], ..*self }.pairs(f)
    }

    /// For an `f` that makes half a lane of each source. Two MMX registers fill one source.
    #[inline(always)]
    pub fn halving(&self, f: impl Fn(Lane, Lane) -> Lane) -> Vector {
        if self.bytes != 8 {
            return self.pairs(f);
        }
        let both = host!(punpcklqdq)(self.a[0], self.b[0]);
        extend(f(both, both))
    }

    /// For an `f` that reads the upper half of each source, which in MMX starts at byte 4.
    #[inline(always)]
    pub fn upper(&self, f: impl Fn(Lane, Lane) -> Lane) -> Vector {
        if self.bytes != 8 {
            return self.pairs(f);
        }
        let raised = |vector| low(low::<u128, _>(vector) << 32);
        extend(f(raised(self.a), raised(self.b)))
    }

    /// For an `f` that makes a whole lane out of a `T` of `b`.
    #[inline(always)]
    pub fn widen<T: Pod>(&self, f: impl Fn(Lane, Lane) -> Lane) -> Vector {
        Self { b: [self.b[0], extend(element::<T, _>(&self.b, 1))[0]], ..*self }.each(f)
    }

    /// For an `f` that makes half a lane out of each lane of `b`.
    #[inline(always)]
    pub fn narrow(&self, f: impl Fn(Lane, Lane) -> Lane) -> Vector {
        let [lower, upper] = self.each(f);
        extend(host!(punpcklqdq)(lower, upper))
    }
}
