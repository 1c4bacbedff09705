//! Loads, stores and atomic updates of guest RAM, with the atomicity that x86 gives them.
//!
//! vCPUs that run natively touch the same bytes at any time, so no reference to them is formed.

use std::arch::asm;
use std::ptr::{self, NonNull};

use bytemuck::Pod;

use super::{GuestAddress, HIGH_RAM_START, LOW_RAM_LIMIT, Ram};

/// Copies an operand with a single access if it has the size of a register. A general copy may
/// store a byte twice, and so undo another vCPU's store that came between.
///
/// # Safety
/// Both ranges of `len` bytes are valid, and they do not overlap.
#[inline]
unsafe fn copy(from: *const u8, to: *mut u8, len: usize) {
    // SAFETY: passed on from the caller.
    unsafe {
        match len {
            1 => to.write(from.read()),
            2 => to.cast::<u16>().write_unaligned(from.cast::<u16>().read_unaligned()),
            4 => to.cast::<u32>().write_unaligned(from.cast::<u32>().read_unaligned()),
            8 => to.cast::<u64>().write_unaligned(from.cast::<u64>().read_unaligned()),
            16 => to.cast::<[u8; 16]>().write(from.cast::<[u8; 16]>().read()),
            _ => ptr::copy_nonoverlapping(from, to, len),
        }
    }
}

impl Ram {
    /// Where the host sees `len` bytes at `at`; `None` unless all of them are RAM.
    #[inline]
    pub fn host_address(&self, at: GuestAddress, len: usize) -> Option<NonNull<u8>> {
        let low = self.size.min(LOW_RAM_LIMIT);
        let (base, offset, size) = match at.0.checked_sub(HIGH_RAM_START) {
            None => (self.bases[0], at.0, low),
            Some(offset) => (self.bases[1], offset, self.size - low),
        };
        let fits = offset.checked_add(len as u64)? <= size;
        NonNull::new(ptr::with_exposed_provenance_mut(base.wrapping_add(offset as usize)))
            .filter(|_| fits)
    }

    /// Whether there is RAM at `at`.
    pub fn contains(&self, at: GuestAddress) -> bool {
        self.host_address(at, 1).is_some()
    }

    /// Fills `data` from `at`. Returns whether that is RAM.
    #[inline]
    pub fn read(&self, at: GuestAddress, data: &mut [u8]) -> bool {
        // SAFETY: the range lies in our mapping, into which no slice points.
        self.host_address(at, data.len())
            .map(|host| unsafe { copy(host.as_ptr(), data.as_mut_ptr(), data.len()) })
            .is_some()
    }

    /// `None` where there is no RAM.
    #[inline(always)]
    pub fn read_value<T: Pod>(&self, at: GuestAddress) -> Option<T> {
        // SAFETY: the range lies in our mapping, and any bytes are a `T`.
        self.host_address(at, size_of::<T>()).map(|host| unsafe { host.cast().read_unaligned() })
    }

    /// A little-endian value of up to eight bytes; zero where there is no RAM.
    #[inline]
    pub fn read_word(&self, at: GuestAddress, size: usize) -> u64 {
        if size == 8 {
            return self.read_value(at).unwrap_or(0);
        }
        let mut word = [0; 8];
        self.read(at, &mut word[..size]);
        u64::from_le_bytes(word)
    }

    /// Stores `data` at `at`. Returns whether that is RAM.
    #[inline]
    pub fn write(&self, at: GuestAddress, data: &[u8]) -> bool {
        // SAFETY: the range lies in our mapping, into which no slice points.
        self.host_address(at, data.len())
            .map(|host| unsafe { copy(data.as_ptr(), host.as_ptr(), data.len()) })
            .is_some()
    }

    /// Atomically replaces `size` bytes by `new` if they hold `old`, and returns whether they
    /// did. `None` if that is not RAM, or if the host cannot do it without locking its bus.
    pub fn compare_exchange(
        &self,
        at: GuestAddress,
        size: usize,
        old: u128,
        new: u128,
    ) -> Option<bool> {
        let host = self.host_address(at, size).filter(|_| at.0 % 64 + size as u64 <= 64)?.as_ptr();
        let swapped: u8;
        macro_rules! exchange {
            ($instruction:literal) => {
                asm!($instruction, "sete {swapped}", host = in(reg) host, new = in(reg) new as u64,
                     swapped = out(reg_byte) swapped, inout("rax") old as u64 => _, options(nostack))
            };
        }
        // SAFETY: the range lies in our mapping. CMPXCHG16B gets its feature and its alignment,
        // and RBX, which the compiler reserves, is put back.
        unsafe {
            match size {
                1 => exchange!("lock cmpxchg [{host}], {new:l}"),
                2 => exchange!("lock cmpxchg [{host}], {new:x}"),
                4 => exchange!("lock cmpxchg [{host}], {new:e}"),
                8 => exchange!("lock cmpxchg [{host}], {new:r}"),
                16 if at.0.is_multiple_of(16) && is_x86_feature_detected!("cmpxchg16b") => asm!(
                    "xchg rsi, rbx", "lock cmpxchg16b [rdi]", "mov rbx, rsi", "sete r8b",
                    in("rdi") host, inout("rsi") new as u64 => _, in("rcx") (new >> 64) as u64,
                    inout("rax") old as u64 => _, inout("rdx") (old >> 64) as u64 => _,
                    out("r8b") swapped, options(nostack),
                ),
                _ => return None,
            }
        }
        Some(swapped != 0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_access_that_leaves_ram_is_refused_whole() {
        let ram = Ram::new(4096).unwrap();
        assert!(ram.write(GuestAddress(4088), &[1; 8]));
        assert!(!ram.write(GuestAddress(4089), &[2; 8]));
        assert!(!ram.read(GuestAddress(u64::MAX), &mut [0; 8]));
        let mut data = [0; 8];
        assert!(ram.read(GuestAddress(4088), &mut data));
        assert_eq!(data, [1; 8]);
    }

    #[test]
    fn compare_exchange_swaps_only_on_a_match() {
        for size in [1, 2, 4, 8, 16] {
            let ram = Ram::new(4096).unwrap();
            assert_eq!(ram.compare_exchange(GuestAddress(64), size, 1, 2), Some(false));
            assert_eq!(ram.compare_exchange(GuestAddress(64), size, 0, u128::MAX), Some(true));
            let mut data = [0; 32];
            ram.read(GuestAddress(64), &mut data);
            assert_eq!(data.iter().filter(|&&byte| byte == 0xFF).count(), size);
        }
        assert_eq!(Ram::new(4096).unwrap().compare_exchange(GuestAddress(62), 4, 0, 1), None);
    }
}
