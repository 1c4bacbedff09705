//! Large tables of the monitor's own, which cost only the pages that are used.

use std::alloc::{Layout, handle_alloc_error};
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};

use bytemuck::Zeroable;
use vm_memory::MmapRegion;

/// Asks the host to back a mapping with huge pages. One without them refuses, which only costs speed.
pub fn prefer_huge_pages<T>(start: *const T, bytes: usize) {
    // SAFETY: the advice changes no contents, wherever it is given.
    unsafe { libc::madvise(start.cast_mut().cast(), bytes, libc::MADV_HUGEPAGE) };
}

/// Like a box of zeros, which never moves and begins a page.
pub struct Zeroed<T>(MmapRegion, PhantomData<T>);

impl<T: Zeroable> Zeroed<T> {
    pub fn new() -> Self {
        let mapping = MmapRegion::new(size_of::<T>());
        Self(mapping.unwrap_or_else(|_| handle_alloc_error(Layout::new::<T>())), PhantomData)
    }
}

impl<T> Zeroed<T> {
    #[inline(always)]
    pub fn as_ptr(&self) -> *mut T {
        self.0.as_ptr().cast()
    }
}

impl<T> Deref for Zeroed<T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        // SAFETY: we own the mapping, which has the size of a `T` and began as a valid one.
        unsafe { &*self.as_ptr() }
    }
}

impl<T> DerefMut for Zeroed<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: as above.
        unsafe { &mut *self.as_ptr() }
    }
}
