//! A limit on the CPU time of a case, so that one that the host never ends fails and is shown.

use std::ffi::c_int;
use std::{io, mem, ptr};

pub const SIGNAL: c_int = libc::SIGVTALRM;
/// A case takes microseconds, and waiting for a busy host does not count.
const SECONDS: libc::time_t = 2;

/// Sends [`SIGNAL`] to the thread that made it.
pub struct Watchdog(libc::timer_t);

impl Watchdog {
    pub fn new() -> Self {
        // SAFETY: zero is valid for these C types, and the call only writes `timer`.
        unsafe {
            let (mut event, mut timer): (libc::sigevent, _) = mem::zeroed();
            (event.sigev_notify, event.sigev_signo) = (libc::SIGEV_THREAD_ID, SIGNAL);
            event.sigev_notify_thread_id = libc::gettid();
            let status = libc::timer_create(libc::CLOCK_THREAD_CPUTIME_ID, &mut event, &mut timer);
            assert_eq!(status, 0, "no timer: {}", io::Error::last_os_error());
            Self(timer)
        }
    }

    /// The signal comes if `work` takes too long.
    pub fn guard(&self, work: impl FnOnce()) {
        self.set(SECONDS);
        work();
        self.set(0);
    }

    fn set(&self, seconds: libc::time_t) {
        let [it_interval, it_value] =
            [0, seconds].map(|tv_sec| libc::timespec { tv_sec, tv_nsec: 0 });
        let setting = libc::itimerspec { it_interval, it_value };
        // SAFETY: the timer exists, and the call only reads `setting`.
        assert_eq!(unsafe { libc::timer_settime(self.0, 0, &setting, ptr::null_mut()) }, 0);
    }
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        // SAFETY: the timer exists, and is not used again.
        unsafe { libc::timer_delete(self.0) };
    }
}
