//! What a host's KVM can keep a guest from having.

/// KVM answers some instructions by itself, in ways that depend on the host. The interpreter gives
/// the same answers, so that a guest sees one CPU whichever engine runs it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Limits {
    /// Writes to the TSC deadline are lost, so CPUID does not offer that timer.
    pub no_tsc_deadline: bool,
    /// The hypercall that pairs the clocks answers that it is not supported.
    pub no_clock_pairing: bool,
    /// VMCALL outside ring 0 raises #GP.
    pub no_user_vmcall: bool,
    /// RDPMC raises #GP.
    pub no_counters: bool,
}

impl Limits {
    /// What the guest lacks, and why.
    pub fn explain(self) -> Vec<&'static str> {
        let all = [
            (self.no_tsc_deadline, "no TSC-deadline timer, as this KVM drops writes to it"),
            (self.no_clock_pairing, "no ptp_kvm, as the host's clock source is not the TSC"),
            (self.no_user_vmcall, "no VMCALL outside ring 0, as this KVM raises #GP for it"),
            (self.no_counters, "no RDPMC, as this KVM raises #GP for it"),
        ];
        all.into_iter().filter_map(|(applies, text)| applies.then_some(text)).collect()
    }
}
