//! The Rust crate, as a dependency of a new package.

use std::fs;
use std::process::Command;

use crate::support::{scratch, succeed};
use crate::{EVERY_BOUNDARY, SMALL, compiler, guest_source, hand_out, passes, run_in};

#[test]
fn the_crate_survives_an_abort_at_every_boundary() {
    let folder = scratch();
    let folder = folder.path();
    hand_out(folder);
    succeed(compiler("gcc", folder).arg("-c").arg(guest_source("registers.S")));
    let manifest = format!(
        "[package]\nname = 'guest'\nedition = '2024'\n\
         [dependencies]\nasf.path = 'sdk/rust'\n\
         [[bin]]\nname = 'guest'\npath = {:?}\n",
        guest_source("crate.rs")
    );
    fs::write(folder.join("Cargo.toml"), manifest).unwrap();
    for profile in ["dev", "release"] {
        succeed(
            Command::new(env!("CARGO"))
                .current_dir(folder)
                .env("RUSTFLAGS", "-Dwarnings")
                .args(["rustc", "--offline", "--target-dir=target", "--profile", profile, "--"])
                .arg(format!("-Clink-arg={}", folder.join("registers.o").display())),
        );
    }

    let programs = ["debug", "release"].map(|profile| format!("target/{profile}/guest"));
    let run = run_in(folder, SMALL, &EVERY_BOUNDARY, &programs);
    assert_eq!(passes(&run), 2 * 7, "{run}");
    let hard_errors = ["--inject", "capacity,offset=rising"];
    let run = run_in(folder, SMALL, &hard_errors, &programs.clone().map(|path| path + " two"));
    assert!(passes(&run) == 2 && run.stat("aborts.capacity") > 0.0, "{run}");
    let run = run_in(folder, SMALL, &[], &programs.map(|program| program + " threads"));
    assert!(passes(&run) == 2 && run.stat("aborts.contention") > 0.0, "{run}");
}
