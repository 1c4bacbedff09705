//! The default kernel, through the host's real apt from a repository in a temporary directory.

use std::fs;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use tempfile::TempDir;

use crate::support::{ASFVM, Linux, Run, TIMEOUT_SECONDS, scratch, succeed};

const COMPRESS_MODULES: &str = "find . -name '*.ko' -exec xz -0 --check=crc32 {} +";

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

    /// Makes a package with the files that `script` puts in its folder. `$0` is the folder of the
    /// default kernel, and `$1` its release.
    fn publish(&self, name: &str, depends: &str, script: &str) {
        let (linux, tree) = (Linux::get("default"), self.at(name));
        let mut stanza = format!("Package: {name}\nVersion: 1\nArchitecture: amd64\n");
        stanza.extend(Some(format!("Depends: {depends}\n")).filter(|_| !depends.is_empty()));
        fs::create_dir_all(tree.join("DEBIAN")).unwrap();
        fs::write(tree.join("DEBIAN/control"), &stanza).unwrap();
        let mut shell = Command::new("sh");
        shell.args(["-ec", script]).arg(linux.image.with_file_name("")).arg(linux.release);
        succeed(shell.current_dir(&tree));
        let file = format!("{name}_1_amd64.deb");
        let archive = self.at("mirror").join(&file);
        succeed(Command::new("dpkg-deb").args(["-Znone", "-b"]).args([&tree, &archive]));

        let digest = String::from_utf8(succeed(Command::new("sha256sum").arg(&archive))).unwrap();
        let (size, digest) = (archive.metadata().unwrap().len(), &digest[..64]);
        let index = fs::read_to_string(self.at("mirror/Packages")).unwrap();
        let entry = format!("{stanza}Filename: {file}\nSize: {size}\nSHA256: {digest}\n\n");
        fs::write(self.at("mirror/Packages"), index + &entry).unwrap();
    }

    /// As Debian 12 does.
    fn publish_kernel(&self) {
        let files = "mkdir boot; cp $0/vmlinuz boot/vmlinuz-9; cp -r $0/lib .";
        self.publish("linux-image-9-cloud-amd64", "", files);
        self.publish("linux-image-cloud-amd64", "linux-image-9-cloud-amd64", "");
    }

    /// As Debian's testing does.
    fn publish_kernel_in_parts(&self) {
        let [image, base, binary, modules] = ["image", "base", "binary", "modules"]
            .map(|part| format!("linux-{part}-9+deb14-cloud-amd64"));
        let home = "to=usr/lib/modules/$1; mkdir -p $to";
        self.publish(&base, "", &format!("{home}; cp $0/lib/modules/$1/modules.* $to"));
        self.publish(&binary, &base, &format!("{home}; cp $0/vmlinuz $to"));
        let files = format!("{home}; cp -r $0/lib/modules/$1/kernel $to; {COMPRESS_MODULES}");
        self.publish(&modules, &format!("kmod, {base}"), &files);
        self.publish(&image, &format!("dracut | initramfs-tools, {base}, {binary}, {modules}"), "");
        self.publish("linux-base-cloud-amd64", &base, "");
        self.publish("linux-image-cloud-amd64", &format!("linux-base-cloud-amd64, {image}"), "");
    }

    /// Runs a program that needs the host's files, and so the kernel's modules.
    fn runs_with_the_hosts_files(&self, options: &[&str]) {
        let mut command = self.asfvm(&["run", "--no-cache", "--cpus", "1"]);
        command.args(["--timeout", TIMEOUT_SECONDS]).args(options).args(["cat", "sources.list"]);
        let run = Run::from(command.current_dir(&self.0).output().unwrap());
        let run = run.exits(0).prints("trusted=yes");
        assert_eq!(run.stderr, b"", "{run}");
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
fn a_kernel_in_several_packages_is_fetched_whole_or_gathered_from_a_folder() {
    let machine = NewMachine::new();
    machine.publish_kernel_in_parts();
    machine.runs_with_the_hosts_files(&[]);
    machine.doctor().exits(0).prints("cache/asfvm/linux-image-cloud-amd64/usr/lib/modules/");

    let image = "linux-image-9+deb14-cloud-amd64_1_amd64.deb";
    machine.runs_with_the_hosts_files(&["--kernel", &format!("mirror/{image}")]);
    fs::rename(machine.at("mirror").join(image), machine.at(image)).unwrap();
    let alone = machine.asfvm(&["demo", "--kernel", image]).current_dir(&machine.0).output();
    Run::from(alone.unwrap()).exits(125).complains("those that it depends on");
}

#[test]
fn ubuntu_has_another_package_with_the_modules_apart() {
    let machine = NewMachine::new();
    let [image, unsigned, modules] =
        ["image", "image-unsigned", "modules"].map(|part| format!("linux-{part}-9-generic"));
    let files = "mkdir boot; install -m 600 $0/vmlinuz boot/vmlinuz-$1";
    machine.publish(&image, &format!("kmod, linux-base (>= 4.5), {modules}"), files);
    machine.publish(&modules, &format!("{image} | {unsigned}"), "cp -r $0/lib .");
    machine.publish("linux-image-virtual", &image, "");
    // This makes Debian's name known to apt, though it has no such package.
    machine.publish("tool", "linux-image-cloud-amd64", "");
    machine.runs_with_the_hosts_files(&[]);
    machine.doctor().exits(0).prints("cache/asfvm/linux-image-virtual/boot/vmlinuz-");
}

#[test]
fn fedora_and_arch_keep_the_kernel_among_its_modules() {
    let machine = NewMachine::new();
    let files = "mkdir usr; cp -r $0/lib usr; cp $0/vmlinuz usr/lib/modules/$1; ln -s usr/lib lib";
    machine.publish("root", "", &format!("{files}; {COMPRESS_MODULES}"));
    machine.runs_with_the_hosts_files(&["--kernel", "root"]);
    let folder = format!("root/lib/modules/{}", Linux::get("default").release);
    machine.runs_with_the_hosts_files(&["--kernel", &folder]);
}

/// Whether this host has a kernel of its own that can be read.
fn has_own_kernel() -> bool {
    let script = "for file in /boot/vmlinuz* /usr/lib/modules/*/vmlinuz /lib/modules/*/vmlinuz; do
        [ -f $file -a -r $file ] && exit; done; exit 1";
    Command::new("sh").args(["-c", script]).status().unwrap().success()
}

#[test]
fn without_apt_the_hosts_kernel_serves_or_the_fix_is_named() {
    let machine = NewMachine::new();
    let mut demo = machine.asfvm(&["demo", "--timeout", "0.01"]);
    let run = Run::from(demo.env("PATH", machine.at("none")).output().unwrap());
    if has_own_kernel() {
        run.exits(124);
    } else {
        run.exits(125).complains("dnf install").complains("pacman").complains("--kernel FILE");
    }
}

#[test]
fn without_the_package_boot_is_searched_or_the_fix_is_named() {
    let machine = NewMachine::new();
    let run = Run::from(machine.asfvm(&["demo", "--timeout", "0.01"]).output().unwrap());
    if has_own_kernel() {
        run.exits(124);
        machine.doctor().prints("Kernel   /boot/vmlinuz");
    } else {
        run.exits(125).complains("linux-image-cloud-amd64").complains("--kernel FILE");
    }
}
