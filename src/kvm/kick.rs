//! Getting a vCPU's thread to look at its requests, whether it sleeps or runs guest code.

use std::cell::Cell;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::{self, Thread};

use kvm_ioctls::VcpuFd;
use vmm_sys_util::signal::{SIGRTMIN, register_signal_handler};

use super::error::{Context, Error};

thread_local! {
    /// The `immediate_exit` byte of this thread's vCPU, while that is armed.
    static IMMEDIATE_EXIT: Cell<*mut u8> = const { Cell::new(std::ptr::null_mut()) };
}

/// The signal alone ends KVM_RUN. The byte covers one that arrives just before the call.
extern "C" fn on_kick(_: libc::c_int, _: *mut libc::siginfo_t, _: *mut libc::c_void) {
    let byte = IMMEDIATE_EXIT.get();
    if !byte.is_null() {
        // SAFETY: the pointer is cleared before the vCPU goes away.
        unsafe { byte.write_volatile(1) };
    }
}

pub fn install_handler() -> Result<(), Error> {
    register_signal_handler(SIGRTMIN(), on_kick).to("install a signal handler")
}

/// The way to one vCPU's thread.
#[derive(Default)]
pub struct Kicker {
    /// The thread, with its kernel id.
    thread: OnceLock<(Thread, libc::pid_t)>,
    armed: AtomicBool,
}

impl Kicker {
    /// Called by the vCPU's thread, before it first looks at any request.
    pub(super) fn attach(&self) {
        // SAFETY: the call has no preconditions.
        self.thread.get_or_init(|| (thread::current(), unsafe { libc::gettid() }));
    }

    /// Call this after making the request visible.
    pub fn kick(&self) {
        let Some((thread, id)) = self.thread.get() else { return };
        if self.armed.swap(false, SeqCst) {
            // SAFETY: the signal has a harmless handler, and goes to a thread of this process.
            unsafe { libc::syscall(libc::SYS_tgkill, libc::getpid(), *id, SIGRTMIN()) };
        }
        thread.unpark();
    }

    /// Until the guard is dropped, a kick ends or forestalls KVM_RUN. `vcpu` must outlive the guard.
    pub(super) fn arm(&self, vcpu: &mut VcpuFd) -> Armed<'_> {
        vcpu.set_kvm_immediate_exit(0);
        IMMEDIATE_EXIT.set(&raw mut vcpu.get_kvm_run().immediate_exit);
        self.armed.store(true, SeqCst);
        Armed(self)
    }
}

pub(super) struct Armed<'a>(&'a Kicker);

impl Drop for Armed<'_> {
    fn drop(&mut self) {
        IMMEDIATE_EXIT.set(std::ptr::null_mut());
        self.0.armed.store(false, SeqCst);
    }
}
