//! Compiles the guest programs that the binary embeds.

use std::env;
use std::path::Path;
use std::process::Command;

const PROGRAMS: [(&str, &[&str]); 2] =
    [("init", &["init.c", "channel.c", "host.c", "relay.c", "root.c"]), ("demo", &["demo.c"])];

fn main() {
    println!("cargo::rerun-if-changed=firmware/linux");
    println!("cargo::rerun-if-changed=firmware/include");
    println!("cargo::rerun-if-env-changed=CC");
    let compiler = env::var("CC").unwrap_or_else(|_| "cc".into());
    let out_dir = env::var_os("OUT_DIR").expect("cargo sets OUT_DIR");

    for (name, sources) in PROGRAMS {
        // CC may hold a wrapper or options, as in "ccache gcc".
        let mut words = compiler.split_whitespace();
        let output = Command::new(words.next().unwrap_or("cc"))
            .args(words)
            .args(["-O2", "-Wall", "-Wextra", "-static", "-pthread", "-Ifirmware/include"])
            // Reports name the demo's lines and variables.
            .arg(if name == "demo" { "-g" } else { "-s" })
            .args(sources.iter().map(|source| Path::new("firmware/linux").join(source)))
            .arg("-o")
            .arg(Path::new(&out_dir).join(name))
            .output()
            .unwrap_or_else(|error| {
                panic!("cannot run {compiler}: {error}; install gcc or set CC")
            });
        let messages = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.success(),
            "cannot compile the guest's {name}, which needs a static C library (libc6-dev on \
             Debian, glibc-static on Fedora):\n{messages}"
        );
        // A new compiler's new warning must not stop an installation. CI has -Werror.
        messages.lines().for_each(|line| println!("cargo::warning={line}"));
    }
}
