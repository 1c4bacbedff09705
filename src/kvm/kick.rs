//! Getting a thread to look at its requests, whether it sleeps or runs guest code.

use std::cell::Cell;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicI32, Ordering::SeqCst};
use std::thread::{self, Thread};
use std::time::Duration;
use std::{mem, ptr};

use kvm_ioctls::VcpuFd;

use super::error::{Context, Error};
use super::sys::checked;

thread_local! {
    /// The `immediate_exit` byte of this thread's vCPU, while that is armed.
    static IMMEDIATE_EXIT: Cell<*mut u8> = const { Cell::new(ptr::null_mut()) };
    static THREAD_ID: libc::pid_t = thread_id();
}

fn thread_id() -> libc::pid_t {
    // SAFETY: the call has no preconditions.
    unsafe { libc::gettid() }
}

/// The signal alone ends KVM_RUN. The byte covers one that arrives just before the call.
extern "C" fn on_kick(_: libc::c_int) {
    let byte = IMMEDIATE_EXIT.get();
    if !byte.is_null() {
        // SAFETY: the pointer is cleared before the vCPU goes away.
        unsafe { byte.write_volatile(1) };
    }
}

/// A kick can come late, when its thread is in some other call, which then goes on.
pub fn install_handler() -> Result<(), Error> {
    // SAFETY: zeros are a valid action, and the handler only stores a byte.
    checked(unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        (action.sa_sigaction, action.sa_flags) = (on_kick as *const () as usize, libc::SA_RESTART);
        libc::sigaction(libc::SIGRTMIN(), &action, ptr::null_mut())
    })
    .to("install a signal handler")
}

/// The way to whichever thread runs a vCPU, or to the machine's.
#[derive(Default)]
pub struct Kicker {
    /// The thread to wake, if it is always the same one.
    sleeper: OnceLock<Thread>,
    /// The kernel's id of the thread that is in KVM_RUN or about to be, or zero.
    armed: AtomicI32,
    called: AtomicBool,
}

impl Kicker {
    /// Called by a thread that parks, before it first looks at any request.
    pub fn attach(&self) {
        self.sleeper.get_or_init(thread::current);
    }

    /// Call this after making the request visible.
    pub fn kick(&self) {
        let id = self.armed.swap(0, SeqCst);
        if id != 0 {
            // SAFETY: the signal has a harmless handler, and goes to a thread of this process.
            unsafe { libc::syscall(libc::SYS_tgkill, libc::getpid(), id, libc::SIGRTMIN()) };
        }
        if let Some(thread) = self.sleeper.get() {
            thread.unpark();
        }
    }

    /// Asks the thread to leave KVM, until the request is [answered](Self::answer).
    pub fn call(&self) {
        self.called.store(true, SeqCst);
        self.kick();
    }

    pub(super) fn is_called(&self) -> bool {
        self.called.load(SeqCst)
    }

    /// Returns whether there was a request.
    pub(super) fn answer(&self) -> bool {
        self.called.swap(false, SeqCst)
    }

    /// Until the guard is dropped, a kick ends or forestalls KVM_RUN. `vcpu` must outlive the guard.
    pub(super) fn arm(&self, vcpu: &mut VcpuFd) -> Armed<'_> {
        vcpu.set_kvm_immediate_exit(0);
        IMMEDIATE_EXIT.set(&raw mut vcpu.get_kvm_run().immediate_exit);
        self.armed.store(THREAD_ID.with(|&id| id), SeqCst);
        Armed(self)
    }
}

pub(super) struct Armed<'a>(&'a Kicker);

impl Drop for Armed<'_> {
    fn drop(&mut self) {
        IMMEDIATE_EXIT.set(ptr::null_mut());
        self.0.armed.store(0, SeqCst);
    }
}

/// A timer that kicks the thread that made it.
pub(super) struct Alarm(libc::timer_t);

impl Alarm {
    pub fn new() -> Result<Self, Error> {
        let mut timer = ptr::null_mut();
        // SAFETY: zeros are a valid event, and both pointers are to live values.
        checked(unsafe {
            let mut event: libc::sigevent = mem::zeroed();
            (event.sigev_notify, event.sigev_signo) = (libc::SIGEV_THREAD_ID, libc::SIGRTMIN());
            event.sigev_notify_thread_id = thread_id();
            libc::timer_create(libc::CLOCK_MONOTONIC, &mut event, &mut timer)
        })
        .to("make a timer")?;
        Ok(Self(timer))
    }

    pub fn set(&self, after: Duration) -> Result<(), Error> {
        let time = |time: Duration| libc::timespec {
            tv_sec: time.as_secs() as _,
            tv_nsec: time.subsec_nanos().into(),
        };
        // Zero would stop it.
        let it_value = time(after.max(Duration::from_nanos(1)));
        let setting = libc::itimerspec { it_interval: time(Duration::ZERO), it_value };
        // SAFETY: the timer is ours, and the setting outlives the call.
        checked(unsafe { libc::timer_settime(self.0, 0, &setting, ptr::null_mut()) })
            .to("set a timer")
    }
}

impl Drop for Alarm {
    fn drop(&mut self) {
        // SAFETY: the timer is ours.
        unsafe { libc::timer_delete(self.0) };
    }
}
