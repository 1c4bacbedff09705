//! The encodings, and LOCK MOV for each atomic type.

use core::arch::asm;
use core::sync::atomic::{self, Ordering};

#[rustfmt::skip]
macro_rules! asf {
    (speculate) => { ".byte 0x8f, 0xe9, 0x78, 0x0f, 0xc5" };
    (abort ax) => { ".byte 0x8f, 0xe9, 0x78, 0x0f, 0xc6" };
    (commit) => { ".byte 0x8f, 0xe9, 0x78, 0x0f, 0xc7" };
    (release rax) => { ".byte 0x8f, 0xe9, 0x78, 0x12, 0x00" };
    (lock $($text:literal),*) => { concat!(".byte 0xf0\n", $($text),*) };
}

/// Keeps the methods below, and the right to implement them, inside the crate.
pub struct Private;

/// One of the integer and pointer types of [`core::sync::atomic`].
pub trait Atomic: Sealed {
    /// What it holds.
    type Value: Copy;

    #[doc(hidden)]
    fn plain_load(&self, _: Private) -> Self::Value;
    #[doc(hidden)]
    fn plain_store(&self, value: Self::Value, _: Private);
    #[doc(hidden)]
    fn locked_load(&self, _: Private) -> Self::Value;
    #[doc(hidden)]
    fn locked_store(&self, value: Self::Value, _: Private);
}

/// An [`Atomic`] of 64 bits.
pub trait Word: Atomic {
    #[doc(hidden)]
    fn bits(value: Self::Value, _: Private) -> u64;
}

pub trait Sealed {}

macro_rules! atomic {
    ($name:ident $(<$target:ident>)?, $value:ty, $class:ident, $register:literal) => {
        impl$(<$target>)? Sealed for atomic::$name$(<$target>)? {}

        impl$(<$target>)? Atomic for atomic::$name$(<$target>)? {
            type Value = $value;

            #[inline]
            fn plain_load(&self, _: Private) -> $value {
                self.load(Ordering::Acquire)
            }

            #[inline]
            fn plain_store(&self, value: $value, _: Private) {
                self.store(value, Ordering::Release);
            }

            #[inline(always)]
            fn locked_load(&self, _: Private) -> $value {
                let value;
                // SAFETY: this is an atomic load from an atomic, or else a fault.
                unsafe {
                    asm!(asf!(lock "mov ", $register, ", [{1}]"), out($class) value, in(reg) self,
                        options(nostack, preserves_flags));
                }
                value
            }

            #[inline(always)]
            fn locked_store(&self, value: $value, _: Private) {
                // SAFETY: this is an atomic store to an atomic, or else a fault.
                unsafe {
                    asm!(asf!(lock "mov [{1}], ", $register), in($class) value, in(reg) self,
                        options(nostack, preserves_flags));
                }
            }
        }
    };
}

atomic!(AtomicU8, u8, reg_byte, "{0}");
atomic!(AtomicI8, i8, reg_byte, "{0}");
atomic!(AtomicU16, u16, reg, "{0:x}");
atomic!(AtomicI16, i16, reg, "{0:x}");
atomic!(AtomicU32, u32, reg, "{0:e}");
atomic!(AtomicI32, i32, reg, "{0:e}");
atomic!(AtomicU64, u64, reg, "{0}");
atomic!(AtomicI64, i64, reg, "{0}");
atomic!(AtomicUsize, usize, reg, "{0}");
atomic!(AtomicIsize, isize, reg, "{0}");
atomic!(AtomicPtr<T>, *mut T, reg, "{0}");

macro_rules! words {
    ($($name:ident $(<$target:ident>)?),*) => {$(
        impl$(<$target>)? Word for atomic::$name$(<$target>)? {
            #[inline]
            fn bits(value: Self::Value, _: Private) -> u64 {
                value as u64
            }
        }
    )*};
}

words!(AtomicU64, AtomicI64, AtomicUsize, AtomicIsize, AtomicPtr<T>);
