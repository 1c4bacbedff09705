//! `asfvm doctor`: what this host offers, and the fix for what it lacks.

use crate::host::cache;
use crate::linux::lookup::{self, Source};
use crate::vm::{self, KvmKind};

/// The report, and whether `asfvm demo` has what it needs. Fetches nothing.
pub fn examine() -> (String, bool) {
    let survey = vm::survey();
    let kind = survey.kvm.as_ref().map(|findings| findings.kind);
    let limits = survey.kvm.iter().flat_map(|findings| findings.limits.explain());
    let kvm = match kind {
        Ok(KvmKind::Hardware) => "available, with hardware virtualisation".into(),
        Ok(KvmKind::Software) => "available, but in software (PVM): it emulates kernel code".into(),
        Err(error) => format!("unavailable: {error}"),
    };
    let engine = match kind {
        Ok(KvmKind::Hardware) => "auto picks kvm: ordinary code runs natively",
        Ok(KvmKind::Software) => "auto picks kvm: user code runs natively, kernels are interpreted",
        Err(_) => "auto picks interp, which needs no KVM",
    };
    let compiler = match &survey.compiler {
        Ok(()) => "available: hot code is compiled where KVM does not run it".into(),
        Err(error) => format!("unavailable, so what KVM does not run is interpreted: {error}"),
    };
    let cpu = match survey.missing_features.as_slice() {
        [] => "guests get x86-64-v3 and ASF".into(),
        missing => format!("guests get ASF, and x86-64-v3 without {}", missing.join(", ")),
    };
    let cpu = limits.fold(cpu, |text: String, limit| format!("{text}\n{:9}{limit}", ""));
    let kernel = lookup::kernel_source();
    let healthy = !matches!(kernel, Source::Nowhere);
    let cache = match cache::directory() {
        Ok(path) => path.display().to_string(),
        Err(error) => error.to_string(),
    };
    let rows = [
        ("KVM", kvm),
        ("Engine", engine.into()),
        ("Compiler", compiler),
        ("CPU", cpu),
        ("Kernel", describe(kernel, "pass a Linux bzImage or vmlinux with --kernel FILE")),
        ("Busybox", describe(lookup::busybox_source(), "install a static one for `asfvm boot`")),
        ("Cache", cache),
    ];
    (rows.map(|(topic, finding)| format!("{topic:<9}{finding}\n")).concat(), healthy)
}

fn describe(source: Source, fix: &str) -> String {
    match source {
        Source::File(path) => path.display().to_string(),
        Source::Apt { package, fallback } => {
            let otherwise = fallback.map_or(fix.into(), |path| path.display().to_string());
            format!("{package} will be fetched through apt on first use; failing that, {otherwise}")
        }
        Source::Nowhere => format!("none found, and there is no apt to fetch one; {fix}"),
    }
}
