//! The default kernel, through the host's real apt from a repository in a temporary directory.

use std::fs;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use tempfile::TempDir;

use crate::support::{ASFVM, Linux, Run, TIMEOUT_SECONDS, scratch, succeed};

/// A user with an empty cache, on a system whose apt has never been updated.
struct NewMachine(TempDir);

impl NewMachine {
    fn new() -> Self {
        let machine = Self(scratch());
        let root = machine.0.path().display();
        for directory in ["mirror", "lists", "none"] {
            fs::create_dir(machine.at(directory)).unwrap();
        }
        let config = format!(
            r#"Dir::Etc::SourceList "{root}/sources.list"; Dir::Etc::SourceParts "{root}/none";
               Dir::Etc::Parts "{root}/none"; Dir::State::Lists "{root}/lists";
               Dir::State::Status "/dev/null"; Dir::Cache "{root}/none";
               APT::Update::Pre-Invoke {{ "false"; }};"#
        );
        fs::write(machine.at("apt.conf"), config).unwrap();
        let source = format!("deb [trusted=yes] copy:{root}/mirror ./\n");
        fs::write(machine.at("sources.list"), source).unwrap();
        fs::write(machine.at("mirror/Packages"), "").unwrap();
        machine
    }

    fn at(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn publish_kernel(&self) {
        let stanza = |name| format!("Package: {name}\nVersion: 1\nArchitecture: amd64\n");
        let image = stanza("linux-image-9-cloud-amd64");
        for directory in ["package/DEBIAN", "package/boot"] {
            fs::create_dir_all(self.at(directory)).unwrap();
        }
        fs::write(self.at("package/DEBIAN/control"), &image).unwrap();
        let kernel = Linux::get("default").image;
        fs::copy(&kernel, self.at("package/boot/vmlinuz-9")).unwrap();
        succeed(
            Command::new("cp").arg("-r").args([kernel.with_file_name("lib"), self.at("package")]),
        );
        let archive = self.at("mirror/image.deb");
        succeed(
            Command::new("dpkg-deb").args(["-Znone", "-b"]).args([&self.at("package"), &archive]),
        );

        let digest = String::from_utf8(succeed(Command::new("sha256sum").arg(&archive))).unwrap();
        let (size, digest) = (archive.metadata().unwrap().len(), &digest[..64]);
        let file = format!("Filename: image.deb\nSize: {size}\nSHA256: {digest}\n");
        let meta = stanza("linux-image-cloud-amd64") + "Depends: linux-image-9-cloud-amd64\n";
        fs::write(self.at("mirror/Packages"), format!("{image}{file}\n{meta}{file}")).unwrap();
    }

    fn asfvm(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(ASFVM);
        command.env("XDG_CACHE_HOME", self.at("cache")).env("APT_CONFIG", self.at("apt.conf"));
        command.args(arguments).stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    fn doctor(&self) -> Run {
        self.asfvm(&["doctor"]).output().unwrap().into()
    }
}

#[test]
fn concurrent_first_runs_share_one_fetch() {
    let machine = NewMachine::new();
    machine.publish_kernel();
    machine.doctor().exits(0).prints("KVM").prints("auto picks").prints("will be fetched");
    // What a run leaves when it is killed in the middle of a download.
    fs::create_dir_all(machine.at("cache/asfvm/partial")).unwrap();
    fs::write(machine.at("cache/asfvm/partial/half.deb"), "").unwrap();

    let echo = ["run", "--timeout", TIMEOUT_SECONDS, "echo", "hello"];
    for child in [(); 3].map(|()| machine.asfvm(&echo).spawn().unwrap()) {
        let run = Run::from(child.wait_with_output().unwrap()).exits(0).prints("hello");
        assert_eq!(run.stderr, b"", "{run}");
    }
    assert_eq!(fs::read_dir(machine.at("lists")).unwrap().count(), 0);

    fs::remove_dir_all(machine.at("mirror")).unwrap();
    machine.doctor().exits(0).prints("cache/asfvm/linux-image-cloud-amd64/boot/vmlinuz-9");
    Run::from(machine.asfvm(&["demo", "--timeout", "0.01"]).output().unwrap()).exits(124);
}

#[test]
fn without_the_package_boot_is_searched_or_the_fix_is_named() {
    let machine = NewMachine::new();
    let run = Run::from(machine.asfvm(&["demo", "--timeout", "0.01"]).output().unwrap());
    let mut installed = fs::read_dir("/boot").into_iter().flatten().map(|entry| entry.unwrap());
    if installed.any(|entry| {
        entry.file_name().to_string_lossy().starts_with("vmlinuz")
            && fs::File::open(entry.path()).is_ok()
    }) {
        run.exits(124);
        machine.doctor().prints("Kernel   /boot/vmlinuz");
    } else {
        run.exits(125).complains("linux-image-cloud-amd64").complains("--kernel FILE");
    }
}
