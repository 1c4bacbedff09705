//! Compare-and-swap on several words. Its region is one block of assembly that makes no plain
//! store, so it is safe, and its words may share their lines with anything.

use core::arch::asm;
use core::array;
use core::marker::PhantomData;

use crate::instructions::Private;
use crate::{Abort, Backoff, Word};

/// One word of an [`mcas`].
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Swap<'a> {
    address: *const u64,
    expected: u64,
    desired: u64,
    word: PhantomData<&'a ()>,
}

impl<'a> Swap<'a> {
    /// `word` must hold `expected`, and is to get `desired`.
    #[inline]
    pub fn new<W: Word>(word: &'a W, expected: W::Value, desired: W::Value) -> Self {
        Self {
            address: (&raw const *word).cast(),
            expected: W::bits(expected, Private),
            desired: W::bits(desired, Private),
            word: PhantomData,
        }
    }
}

/// If every word has its expected value, gives each its desired one and returns `true`. Otherwise
/// changes nothing. The error is a hard one: more lines than the [capacity](crate::capacity).
#[inline]
pub fn mcas(swaps: &[Swap]) -> Result<bool, Abort> {
    if swaps.is_empty() {
        return Ok(true);
    }
    let swaps = swaps.as_ptr_range();
    Backoff::persist(|| {
        let (status, next): (u32, *const Swap);
        // SAFETY: each address is that of a live 64-bit atomic. An abort comes back to this block,
        // which changes only the registers that it declares.
        unsafe {
            asm!(
                asf!(speculate),
                "jnz 5f",
                "mov {next}, {first}",
                "2: mov {address}, [{next}]",
                asf!(lock "mov rax, [{address}]"),
                "cmp rax, [{next} + 8]",
                "jne 4f",
                "add {next}, 24",
                "cmp {next}, {end}",
                "jne 2b",
                "mov {next}, {first}",
                "3: mov {address}, [{next}]",
                "mov rax, [{next} + 16]",
                asf!(lock "mov [{address}], rax"),
                "add {next}, 24",
                "cmp {next}, {end}",
                "jne 3b",
                "4:",
                asf!(commit),
                "5:",
                first = in(reg) swaps.start,
                end = in(reg) swaps.end,
                next = out(reg) next,
                address = out(reg) _,
                out("eax") status,
                options(nostack),
            );
        }
        Abort::from_bits(status).map_or(Ok(next == swaps.end), Err)
    })
}

/// [`mcas`] for as few words as always fit.
#[inline]
fn guaranteed<const N: usize>(swaps: [Swap; N]) -> bool {
    const { assert!(N <= 4, "ASF guarantees only four lines; use mcas for more") };
    loop {
        match mcas(&swaps) {
            Ok(swapped) => return swapped,
            // These fit together with `swaps` itself, so the abort was injected.
            Err(_) if N <= 2 => {}
            Err(abort) => panic!("{abort}, though it had only {N} words"),
        }
    }
}

/// [`mcas`] for two words, each given with its expected and its desired value.
#[inline]
pub fn dcas<A: Word, B: Word>(a: (&A, A::Value, A::Value), b: (&B, B::Value, B::Value)) -> bool {
    guaranteed([Swap::new(a.0, a.1, a.2), Swap::new(b.0, b.1, b.2)])
}

/// Like `fetch_update`, for up to four words at once. Returns the values from before: as `Ok` if
/// `change` gave new ones, and as `Err` if it gave `None`.
///
/// `change` runs outside any region, so it may do anything. It may be shown values that never
/// stood together, but its answer then counts for nothing, and it is called again.
///
/// # Panics
///
/// If the hardware cannot hold three or four words. That takes an injected abort, or
/// `--asf-model as` with the words and the stack in one cache set.
#[inline]
pub fn update<W: Word, const N: usize>(
    words: [&W; N],
    mut change: impl FnMut([W::Value; N]) -> Option<[W::Value; N]>,
) -> Result<[W::Value; N], [W::Value; N]> {
    loop {
        let old = words.map(|word| word.plain_load(Private));
        let new = change(old);
        let desired = new.unwrap_or(old);
        if guaranteed::<N>(array::from_fn(|i| Swap::new(words[i], old[i], desired[i]))) {
            return if new.is_some() { Ok(old) } else { Err(old) };
        }
    }
}
