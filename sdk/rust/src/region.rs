//! Closures as regions.

use core::arch::{asm, naked_asm};
use core::marker::PhantomData;
use core::mem::MaybeUninit;

use crate::instructions::Private;
use crate::{Abort, Atomic, Backoff};

/// The open region, through which its closure reaches shared memory.
pub struct Region(PhantomData<*mut ()>);

impl Region {
    /// Protects the line of `atomic`, and reads it.
    #[inline(always)]
    pub fn load<A: Atomic>(&self, atomic: &A) -> A::Value {
        atomic.locked_load(Private)
    }

    /// Protects the line of `atomic`, and writes to it. Others see that only after the commit.
    #[inline(always)]
    pub fn store<A: Atomic>(&self, atomic: &A, value: A::Value) {
        self.prefetchw(atomic);
        atomic.locked_store(value, Private);
    }

    /// Protects the line of a 16-byte value, and reads it.
    ///
    /// # Safety
    ///
    /// As for [`core::ptr::read`], except that other regions may write there.
    #[cfg(target_feature = "sse2")]
    #[inline(always)]
    pub unsafe fn load_vector(&self, from: *const Vector) -> Vector {
        let value;
        // SAFETY: the caller vouches for the address.
        unsafe {
            asm!(asf!(lock "movdqa {}, [{}]"), out(xmm_reg) value, in(reg) from,
                options(nostack, preserves_flags));
        }
        value
    }

    /// Protects the line of a 16-byte value, and writes to it.
    ///
    /// # Safety
    ///
    /// As for [`core::ptr::write`], except that other regions may read and write there.
    #[cfg(target_feature = "sse2")]
    #[inline(always)]
    pub unsafe fn store_vector(&self, to: *mut Vector, value: Vector) {
        self.prefetchw(to);
        // SAFETY: the caller vouches for the address.
        unsafe {
            asm!(asf!(lock "movdqa [{}], {}"), in(reg) to, in(xmm_reg) value,
                options(nostack, preserves_flags));
        }
    }

    /// Protects the line at `address` for reading. It faults as a load would.
    #[inline(always)]
    pub fn prefetch<T>(&self, address: *const T) {
        // SAFETY: it changes no memory.
        unsafe {
            asm!(asf!(lock "prefetch [{}]"), in(reg) address, options(nostack, preserves_flags))
        }
    }

    /// Protects the line at `address` for writing. It faults as a store would.
    #[inline(always)]
    pub fn prefetchw<T>(&self, address: *const T) {
        // SAFETY: it changes no memory.
        unsafe {
            asm!(asf!(lock "prefetchw [{}]"), in(reg) address, options(nostack, preserves_flags))
        }
    }

    /// Stops protecting the line at `address`, unless the region has written to it.
    #[inline(always)]
    pub fn release<T>(&self, address: *const T) {
        // SAFETY: it changes no memory.
        unsafe { asm!(asf!(release rax), in("rax") address, options(nostack, preserves_flags)) }
    }

    /// Ends the outermost region with [`Cause::Software`](crate::Cause::Software).
    #[inline(always)]
    pub fn abort(&self, code: u16) -> ! {
        // SAFETY: whoever began the region has allowed for an abort anywhere.
        unsafe { asm!(asf!(abort ax), in("ax") code, options(noreturn, nostack)) }
    }
}

#[cfg(target_feature = "sse2")]
type Vector = core::arch::x86_64::__m128i;

/// Runs `body` once, as a speculative region. Regions nest; an abort returns from the outermost.
///
/// # Safety
///
/// An abort abandons `body` between any two machine instructions, runs no destructor, and undoes
/// only the stores that went through the [`Region`]. So `body`, and all that it calls:
///
/// - writes only to its own local variables and through the [`Region`], or else to memory that is
///   valid whichever of its writes, or parts of them, have happened;
/// - holds nothing whose destructor must run, and takes no lock;
/// - does not allocate, free, print or panic. To give up, it calls [`Region::abort`].
#[inline]
pub unsafe fn region<T: Copy, F: Fn(&Region) -> T>(body: F) -> Result<T, Abort> {
    extern "sysv64" fn call<T, F: Fn(&Region) -> T>(body: *const (), result: *mut ()) {
        // SAFETY: these are the two pointers that `region` passes below.
        unsafe { result.cast::<T>().write((*body.cast::<F>())(&Region(PhantomData))) }
    }

    let mut result = MaybeUninit::<T>::uninit();
    // SAFETY: the caller allows for an abort in `body`, and `call` holds nothing.
    let status =
        unsafe { enter((&raw const body).cast(), result.as_mut_ptr().cast(), call::<T, F>) };
    // SAFETY: a region commits only after `call` has written the result.
    Abort::from_bits(status).map_or_else(|| Ok(unsafe { result.assume_init() }), Err)
}

/// Like [`region`], but retries until the region commits, aborts itself or has a hard error.
///
/// # Safety
///
/// As for [`region`].
#[inline]
pub unsafe fn atomic<T: Copy>(body: impl Fn(&Region) -> T) -> Result<T, Abort> {
    // SAFETY: the conditions are the same.
    Backoff::persist(|| unsafe { region(&body) })
}

#[rustfmt::skip]
macro_rules! push {
    ($($register:literal)*) => { concat!($(
        "push ", $register, "\n.cfi_adjust_cfa_offset 8\n.cfi_rel_offset ", $register, ", 0\n"
    ),*) };
}

#[rustfmt::skip]
macro_rules! pop {
    ($($register:literal)*) => { concat!($(
        "pop ", $register, "\n.cfi_adjust_cfa_offset -8\n.cfi_restore ", $register, "\n"
    ),*) };
}

/// An abort restores only RIP and RSP, which no compiler expects of inline assembly. So a region is
/// a call, and what a callee must preserve waits on the stack above the checkpoint.
#[unsafe(naked)]
unsafe extern "sysv64" fn enter(
    body: *const (),
    result: *mut (),
    call: extern "sysv64" fn(*const (), *mut ()),
) -> u32 {
    naked_asm!(
        ".cfi_startproc",
        push!("rbx" "rbp" "r12" "r13" "r14" "r15"),
        "sub rsp, 8",
        ".cfi_adjust_cfa_offset 8",
        // A kernel's code must not touch the floating-point units.
        ".if {floats}",
        "stmxcsr [rsp]",
        "fnstcw [rsp + 4]",
        ".endif",
        asf!(speculate),
        "jnz 3f",
        "call rdx",
        asf!(commit),
        ".cfi_remember_state",
        "2: add rsp, 8",
        ".cfi_adjust_cfa_offset -8",
        pop!("r15" "r14" "r13" "r12" "rbp" "rbx"),
        "ret",
        ".cfi_restore_state",
        "3: cld",
        ".if {floats}",
        "ldmxcsr [rsp]",
        "emms",
        "fldcw [rsp + 4]",
        ".endif",
        "jmp 2b",
        ".cfi_endproc",
        floats = const cfg!(target_feature = "sse") as u8,
    )
}
