//! Why KVM cannot be used.

use std::io;

/// Each message ends with what the user can do.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "there is no /dev/kvm; enable virtualization in the firmware and load the kvm module, or use `--engine interp`"
    )]
    Absent,
    #[error(
        "/dev/kvm is not open to this user; join its group (`sudo adduser $USER kvm`) and log in again, or use `--engine interp`"
    )]
    Forbidden,
    #[error(
        "this host's KVM lacks {0}; run Linux 6.0 or later on the host, or use `--engine interp`"
    )]
    TooOld(&'static str),
    #[error(
        "this host's KVM has no nested paging; enable `npt` or `ept` in its module, or use `--engine interp`"
    )]
    NoNestedPaging,
    #[error(
        "this host's TSC is not stable, so the engines would disagree about the time; use `--engine interp`"
    )]
    UnstableTsc,
    #[error("this host's KVM {0}; use `--engine interp`")]
    Unsuited(&'static str),
    #[error("this host's KVM keeps MSR {0:#x} to itself; use `--engine interp`")]
    KeepsMsr(u32),
    #[error("KVM failed to {action}: {source}; use `--engine interp`")]
    Call { action: &'static str, source: io::Error },
    #[error("KVM stopped a vCPU with {0}; use `--engine interp`")]
    UnexpectedExit(String),
}

/// Names what a failed call was for.
pub trait Context<T> {
    fn to(self, action: &'static str) -> Result<T, Error>;
}

impl<T, E: Into<io::Error>> Context<T> for Result<T, E> {
    fn to(self, action: &'static str) -> Result<T, Error> {
        self.map_err(|source| Error::Call { action, source: source.into() })
    }
}
