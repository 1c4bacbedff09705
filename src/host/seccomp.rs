//! The seccomp filter, which every thread is under from before the guest's first instruction.
//! `docs/internals/reliability.md` says what it is good for.

use std::collections::BTreeMap;
use std::env;
use std::sync::OnceLock;

use libc::c_long;
use seccompiler::SeccompCmpArgLen::Dword;
use seccompiler::SeccompCmpOp::{self, Eq, MaskedEq};
use seccompiler::{
    BackendError, BpfProgram, SeccompAction, SeccompCondition, SeccompFilter, SeccompRule,
    TargetArch,
};

#[derive(Clone, Debug, thiserror::Error)]
#[error("cannot install the seccomp filter ({0}); set ASFVM_SECCOMP=off to run without it")]
pub struct Error(String);

/// The calls that may have any arguments.
#[rustfmt::skip]
const FREE: &[c_long] = {
    use libc::*;
    &[
        // Open files.
        SYS_read, SYS_write, SYS_readv, SYS_writev, SYS_pread64, SYS_pwrite64, SYS_lseek, SYS_close,
        SYS_dup, SYS_dup2, SYS_dup3, SYS_fcntl, SYS_flock, SYS_fstat, SYS_fstatfs, SYS_fsync,
        SYS_fdatasync, SYS_ftruncate, SYS_fallocate, SYS_fchmod, SYS_getdents64, SYS_poll, SYS_ppoll,
        SYS_pipe2, SYS_eventfd2, SYS_pwritev2,
        // Paths, for the host's files and the boot cache.
        SYS_open, SYS_openat, SYS_stat, SYS_lstat, SYS_newfstatat, SYS_statx, SYS_access,
        SYS_faccessat, SYS_faccessat2, SYS_readlink, SYS_readlinkat, SYS_getcwd, SYS_umask, SYS_mkdir,
        SYS_mkdirat, SYS_mknodat, SYS_linkat, SYS_symlinkat, SYS_unlink, SYS_unlinkat, SYS_rename,
        SYS_renameat, SYS_renameat2, SYS_fchmodat, SYS_fchownat, SYS_utimensat, SYS_openat2,
        // The debugger's socket, which is listening already, and the pair that signals come by.
        SYS_accept4, SYS_recvfrom, SYS_sendto, SYS_setsockopt, SYS_shutdown, SYS_socketpair,
        // Memory and threads. A second filter deals with clone3.
        SYS_brk, SYS_munmap, SYS_mremap, SYS_madvise, SYS_futex, SYS_sched_yield,
        SYS_sched_getaffinity, SYS_set_robust_list, SYS_rseq, SYS_clone3, SYS_exit, SYS_exit_group,
        // Signals and time.
        SYS_rt_sigaction, SYS_rt_sigprocmask, SYS_rt_sigreturn, SYS_sigaltstack, SYS_restart_syscall,
        SYS_clock_gettime, SYS_gettimeofday, SYS_clock_nanosleep, SYS_nanosleep, SYS_timer_create,
        SYS_timer_settime, SYS_timer_delete,
        // Questions.
        SYS_getpid, SYS_gettid, SYS_getppid, SYS_getpgrp, SYS_getpgid, SYS_getuid, SYS_geteuid,
        SYS_getgid, SYS_getegid, SYS_getrandom, SYS_getrusage, SYS_sysinfo, SYS_uname,
    ]
};

/// Not among them is TIOCSTI, which would type at the user's shell.
#[rustfmt::skip]
const TERMINAL_REQUESTS: [u64; 10] = {
    use libc::*;
    [TCGETS, TCSETS, TCSETSW, TCSETSF, TCGETS2, TCSETS2, TCSETSW2, TCSETSF2, TIOCGWINSZ, TIOCGPGRP]
};

/// The filters. `refusal` is for a call that asfvm has no use for.
fn programs(refusal: SeccompAction) -> Result<[BpfProgram; 2], BackendError> {
    let rule = |argument, test: SeccompCmpOp, value| {
        SeccompRule::new(vec![SeccompCondition::new(argument, Dword, test, value)?])
    };
    let any_of = |argument, values: &[u64]| -> Result<Vec<_>, _> {
        values.iter().map(|&value| rule(argument, Eq, value)).collect()
    };
    let no_code = vec![rule(2, MaskedEq(libc::PROT_EXEC as u64), 0)?];
    let (thread, own) = (libc::CLONE_THREAD as u64, u64::from(std::process::id()));
    let mut requests = any_of(1, &TERMINAL_REQUESTS)?;
    requests.push(rule(1, MaskedEq(0xFF00), u64::from(kvm_bindings::KVMIO) << 8)?);
    let controls = [libc::PR_SET_NAME, libc::PR_GET_NAME, libc::PR_SET_DUMPABLE];

    let mut allowed: BTreeMap<_, _> = FREE.iter().map(|&call| (call, Vec::new())).collect();
    allowed.extend([
        (libc::SYS_mmap, no_code.clone()),
        (libc::SYS_mprotect, no_code),
        (libc::SYS_clone, vec![rule(0, MaskedEq(thread), thread)?]),
        (libc::SYS_ioctl, requests),
        (libc::SYS_prctl, any_of(0, &controls.map(|control| control as u64))?),
        (libc::SYS_prlimit64, any_of(0, &[0])?),
        (libc::SYS_tgkill, any_of(0, &[own])?),
        // Zero is the process group, which dies of a Ctrl-C that the guest's program died of.
        (libc::SYS_kill, any_of(0, &[0, own])?),
    ]);
    // A filter cannot read the flags of clone3. Told that there is none, libc uses clone.
    let (hidden, absent) =
        ([(libc::SYS_clone3, Vec::new())], SeccompAction::Errno(libc::ENOSYS as u32));
    Ok([
        SeccompFilter::new(hidden.into(), SeccompAction::Allow, absent, TargetArch::x86_64)?
            .try_into()?,
        SeccompFilter::new(allowed, refusal, SeccompAction::Allow, TargetArch::x86_64)?
            .try_into()?,
    ])
}

/// Confines the process for good. Only the first call does anything.
pub fn confine() -> Result<(), Error> {
    static OUTCOME: OnceLock<Result<(), Error>> = OnceLock::new();
    let install = || {
        let refusal = match env::var_os("ASFVM_SECCOMP") {
            Some(mode) if mode == "off" => return Ok(()),
            // The tests use this, so that a call that is missing above cannot go unnoticed.
            Some(mode) if mode == "kill" => SeccompAction::KillProcess,
            _ => SeccompAction::Errno(libc::EPERM as u32),
        };
        let programs = programs(refusal).map_err(|error| Error(error.to_string()))?;
        let mut each =
            programs.iter().map(|program| seccompiler::apply_filter_all_threads(program));
        each.try_for_each(|outcome| outcome.map_err(|error| Error(error.to_string())))
    };
    OUTCOME.get_or_init(install).clone()
}

#[cfg(test)]
mod tests {
    use std::io::ErrorKind::PermissionDenied;
    use std::os::unix::net::UnixDatagram;
    use std::process::Command;
    use std::thread;

    use super::*;

    #[test]
    fn a_confined_thread_can_start_threads_but_no_program_socket_or_code() {
        let confined = thread::spawn(|| {
            for program in programs(SeccompAction::Errno(libc::EPERM as u32)).unwrap() {
                seccompiler::apply_filter(&program).unwrap();
            }
            assert_eq!(thread::spawn(|| 7).join().unwrap(), 7);
            assert_eq!(Command::new("true").status().unwrap_err().kind(), PermissionDenied);
            assert_eq!(UnixDatagram::unbound().unwrap_err().kind(), PermissionDenied);
            let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
            // SAFETY: a new mapping touches nothing that exists.
            let code =
                unsafe { libc::mmap(std::ptr::null_mut(), 1, libc::PROT_EXEC, flags, -1, 0) };
            assert_eq!(code, libc::MAP_FAILED);
        });
        confined.join().unwrap();
    }
}
