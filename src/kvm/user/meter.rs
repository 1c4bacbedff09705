//! Telling the guest's own time on a software KVM from KVM's, which can be most of it.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use kvm_ioctls::VcpuFd;

use crate::kvm::error::{Context, Error};
use crate::kvm::sys;

/// KVM's count of the page faults that it took to fill its shadow tables.
const FAULTS: &[u8] = b"pf_fixed\0";
/// The bytes of `struct kvm_stats_desc` before its name.
const DESCRIPTOR: usize = 16;

pub struct Meter {
    statistics: File,
    at: u64,
    faults: u64,
    /// The shortest time so far to enter the guest and leave it.
    trip: Duration,
}

/// Where the file has the count of faults.
fn locate(statistics: &File) -> io::Result<u64> {
    let mut header = [0u32; 6];
    statistics.read_exact_at(bytemuck::bytes_of_mut(&mut header), 0)?;
    let [_, name_size, count, _, descriptors, data] = header;
    let size = DESCRIPTOR + name_size as usize;
    let mut all = vec![0; size * count as usize];
    statistics.read_exact_at(&mut all, descriptors.into())?;
    let ours = all.chunks(size).find(|descriptor| descriptor[DESCRIPTOR..].starts_with(FAULTS));
    let offset: u32 = bytemuck::pod_read_unaligned(&ours.ok_or(io::ErrorKind::NotFound)?[8..12]);
    Ok((data + offset).into())
}

impl Meter {
    pub fn new(vcpu: &VcpuFd) -> Result<Self, Error> {
        let statistics = sys::statistics(vcpu)?;
        let at = locate(&statistics).to("find its count of page faults")?;
        Ok(Self { statistics, at, faults: 0, trip: Duration::MAX })
    }

    /// What is left of a `run`, which entered the guest for certain if it `stopped` by itself. A
    /// fault that stays inside KVM costs less than half a trip, and a trip with cold caches more.
    pub fn useful(&mut self, run: Duration, stopped: bool) -> Result<Duration, Error> {
        let mut count = [0; 8];
        self.statistics.read_exact_at(&mut count, self.at).to("count page faults")?;
        let count = u64::from_le_bytes(count);
        let faults = count - std::mem::replace(&mut self.faults, count);
        if stopped {
            self.trip = self.trip.min(run);
        }
        Ok(run.saturating_sub(self.trip.mul_f64(1.25 + 0.5 * faults as f64)))
    }
}
