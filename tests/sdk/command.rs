//! `asfvm sdk`.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::hand_out;
use crate::support::{ASFVM, ROOT, Run, scratch, succeed};

fn sdk(folder: &Path, options: &[&str]) -> Run {
    Command::new(ASFVM).arg("sdk").arg(folder).args(options).output().unwrap().into()
}

#[test]
fn it_writes_every_file_of_the_source_tree() {
    let folder = scratch();
    let ignored = ["LICENSE", ".gitignore", "packaged", "target", "Cargo.lock", "objects", "*.a"];
    let mut diff = Command::new("diff");
    diff.arg("-r").args(ignored.map(|name| format!("--exclude={name}")));
    diff.arg(hand_out(folder.path())).arg(Path::new(ROOT).join("sdk"));
    Run::from(diff.output().unwrap()).exits(0);
}

#[test]
fn it_replaces_a_changed_file_only_when_forced() {
    let folder = scratch();
    let root = hand_out(folder.path());
    let [header, makefile] = ["include/asf.h", "tm/Makefile"].map(|name| root.join(name));
    let written = || fs::metadata(&header).unwrap().modified().unwrap();
    let first = written();
    sdk(&root, &[]).exits(0).prints("cargo add --path");
    assert_eq!(written(), first);

    fs::remove_file(&header).unwrap();
    fs::write(&makefile, "mine").unwrap();
    sdk(&root, &[]).exits(125).complains("tm/Makefile differs").complains("--force");
    assert!(fs::read(&makefile).unwrap() == b"mine" && !header.exists());
    sdk(&root, &["--force"]).exits(0);
    assert!(fs::read(&makefile).unwrap() != b"mine" && header.exists());

    sdk(&header, &["--force"]).exits(125).complains("cannot write the SDK to");
}

#[test]
fn the_package_holds_the_crate_and_the_old_header() {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.current_dir(ROOT).args(["package", "--list", "--offline", "--allow-dirty"]);
    let listing = String::from_utf8(succeed(&mut cargo)).unwrap();
    for file in ["sdk/packaged/manifest.toml", "sdk/packaged/src/lib.rs", "firmware/include/asf.h"]
    {
        assert!(listing.lines().any(|line| line == file), "no {file} in\n{listing}");
    }
}
