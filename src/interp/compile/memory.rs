//! The memory that holds generated code. It is mapped twice, so that no address is both writable
//! and executable.

use std::io;
use std::ptr::{self, NonNull};
use std::sync::OnceLock;

use parking_lot::Mutex;

/// Bytes of generated code. When they are used up, everything is compiled afresh.
pub const CAPACITY: usize = 32 << 20;
/// Pages are made ready in runs of this many bytes, which costs far less than a fault for each.
const RUN: usize = 128 << 10;
/// After so many, they are huge pages: large programs would otherwise overflow the host's TLB.
const SMALL_START: usize = 4 * RUN;
const HUGE_PAGE: usize = 2 << 20;
const MADV_COLLAPSE: libc::c_int = 25;

/// Why a host gets the interpreter alone.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Unavailable {
    #[error("the host's CPU lacks AVX or BMI2")]
    OldCpu,
    #[error("the host forbids executable memory ({0})")]
    Forbidden(String),
}

struct Views {
    executable: NonNull<u8>,
    writable: NonNull<u8>,
}

// SAFETY: the mappings belong to the process, and this is their only owner.
unsafe impl Send for Views {}

/// Mappings that no machine is using.
static SPARE: Mutex<Vec<Views>> = Mutex::new(Vec::new());
static RESERVED: OnceLock<Result<(), Unavailable>> = OnceLock::new();

/// Maps the memory for one machine at a time, which a confined process could not do any more.
pub fn reserve() -> Result<(), Unavailable> {
    RESERVED.get_or_init(|| map().map(|views| SPARE.lock().push(views))).clone()
}

fn map() -> Result<Views, Unavailable> {
    if !(is_x86_feature_detected!("avx") && is_x86_feature_detected!("bmi2")) {
        return Err(Unavailable::OldCpu);
    }
    let refusal = || Unavailable::Forbidden(io::Error::last_os_error().to_string());
    let mapped = |at: *mut libc::c_void| {
        NonNull::new(at.cast::<u8>()).filter(|_| at != libc::MAP_FAILED).ok_or_else(refusal)
    };
    let anonymous = libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
    let (span, shared) = (2 * CAPACITY + HUGE_PAGE, libc::MAP_SHARED | libc::MAP_FIXED | anonymous);
    // SAFETY: these calls touch only mappings that they make. With an old size of zero, `mremap`
    // gives a second view of a shared mapping. Unlike a memfd, this leaves no descriptor open.
    unsafe {
        let private = libc::MAP_PRIVATE | anonymous;
        let room = mapped(libc::mmap(ptr::null_mut(), span, libc::PROT_NONE, private, -1, 0))?;
        let executable = room.add(room.align_offset(HUGE_PAGE));
        let writable = executable.add(CAPACITY);
        let [first, second] = [executable, writable].map(|view| view.as_ptr().cast());
        let moving = libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED;
        let granted = libc::mmap(first, CAPACITY, libc::PROT_READ | libc::PROT_EXEC, shared, -1, 0)
            == first
            && libc::mremap(first, 0, CAPACITY, moving, second) == second
            && libc::mprotect(second, CAPACITY, libc::PROT_READ | libc::PROT_WRITE) == 0;
        let views = granted.then_some(Views { executable, writable }).ok_or_else(refusal);
        views.inspect_err(|_| _ = libc::munmap(room.as_ptr().cast(), span))
    }
}

/// One machine's generated code.
pub struct CodeMemory {
    views: Views,
    /// Bytes whose pages are ready.
    ready: usize,
}

impl CodeMemory {
    /// The reserved memory, or in a process that has reserved none, a new mapping.
    pub fn take() -> Option<Self> {
        let spare = SPARE.lock().pop();
        let views = spare.or_else(|| RESERVED.get().is_none().then(map)?.ok())?;
        Some(Self { views, ready: 0 })
    }

    /// Where the code at `offset` runs.
    #[inline(always)]
    pub fn address(&self, offset: u32) -> usize {
        self.views.executable.as_ptr().expose_provenance() + offset as usize
    }

    /// No generated code may be running.
    pub fn write(&mut self, offset: u32, bytes: &[u8]) {
        let end = offset as usize + bytes.len();
        assert!(end <= CAPACITY);
        let Views { executable, writable } = self.views;
        // SAFETY: the ranges lie within both views, and the advice changes no contents. A kernel
        // that does not know it takes the faults instead.
        unsafe {
            while self.ready < end {
                let advise = |view: NonNull<u8>, start, len, advice| {
                    libc::madvise(view.add(start).as_ptr().cast(), len, advice) == 0
                };
                let (start, huge) = (self.ready, self.ready / HUGE_PAGE * HUGE_PAGE);
                advise(writable, start, RUN, libc::MADV_POPULATE_WRITE);
                advise(executable, start, RUN, libc::MADV_POPULATE_READ);
                let collapsed = start >= SMALL_START
                    && (start == SMALL_START || start == huge)
                    && [writable, executable]
                        .iter()
                        .all(|&view| advise(view, huge, HUGE_PAGE, MADV_COLLAPSE));
                self.ready = if collapsed { huge + HUGE_PAGE } else { start + RUN };
            }
            ptr::copy_nonoverlapping(
                bytes.as_ptr(),
                writable.add(offset as usize).as_ptr(),
                bytes.len(),
            );
        }
    }
}

impl Drop for CodeMemory {
    fn drop(&mut self) {
        SPARE.lock().push(Views { ..self.views });
    }
}
