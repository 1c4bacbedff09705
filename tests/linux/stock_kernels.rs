//! Unmodified kernels boot cleanly to a shell.

use crate::support::{Asfvm, Host, Linux};

/// The terminal echoes this text, so the answers must not appear in it.
const SCRIPT: &str = r#"PS1=; dmesg -n 1
echo "release $(uname -r), $(nproc) online, tainted $(cat /proc/sys/kernel/tainted)"
for cpu in $(seq $(nproc)); do taskset -c $((cpu - 1)) sleep 0.01 && echo "ran on $cpu."; done
dmesg -r | sed -n 's/^<[0-4]>/complaint''=/p'
dmesg -r | sed -n 's/^<5>.*Linux version/the log starts'' with/p'
exit
"#;

/// Warnings that say nothing of the machine, only that the host did not run it for a while.
const BUSY_HOST: [&str; 2] = ["hrtimer: interrupt took", "clocksource: Long readout interval"];

fn boots_cleanly(host: Host, kernel: &str, cpus: usize) {
    let linux = Linux::get(kernel);
    let run = Asfvm::new(host, "boot", &linux.image)
        .args(["--cpus", &cpus.to_string()])
        // In the rig each byte on the console costs two slow exits.
        .args(["--append", if host == Host::Rig { "quiet" } else { "" }])
        .stdin(SCRIPT)
        .run()
        .exits(0)
        .prints(&format!("the log starts with {}", linux.release))
        .prints(&format!("release {}, {cpus} online, tainted 0", linux.release))
        .prints(&format!("ran on {cpus}."));

    let text = run.text();
    let complaints: Vec<_> = text
        .lines()
        .filter(|line| {
            ["complaint=", "WARNING", "Oops", "BUG", "Call Trace"]
                .iter()
                .any(|word| line.contains(word))
        })
        .filter(|line| !BUSY_HOST.iter().any(|words| line.contains(words)))
        .collect();
    assert!(complaints.is_empty(), "{complaints:#?}\n{run}");
    assert_eq!(run.stat("engine.native_seconds") > 0.0, host != Host::Interp, "{run}");
}

macro_rules! boots {
    ($($name:ident: $host:ident, $kernel:literal, $cpus:literal;)*) => {$(
        #[test]
        fn $name() {
            boots_cleanly(Host::$host, $kernel, $cpus);
        }
    )*};
}

boots! {
    default_on_1_vcpu: Interp, "default", 1;
    default_on_2_vcpus: Interp, "default", 2;
    default_on_8_vcpus: Interp, "default", 8;
    linux_6_12_on_1_vcpu: Interp, "6.12", 1;
    linux_6_12_on_2_vcpus: Interp, "6.12", 2;
    linux_6_12_on_8_vcpus: Interp, "6.12", 8;
    default_in_the_rig: Rig, "default", 2;
    linux_6_12_in_the_rig: Rig, "6.12", 2;
}
