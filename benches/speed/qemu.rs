//! QEMU's TCG at its best: a host thread for each vCPU, and a guest without mitigations.

use std::collections::BTreeSet;
use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, Stdio};

use crate::places::{Lab, MEMORY, Sample, read_stopwatch};
use crate::support::{BUSYBOX, Linux, scratch, succeed};
use crate::workloads::{Workload, write_script};

const QEMU: &str = "qemu-system-x86_64";
pub const NO_MITIGATIONS: &str = "mitigations=off";
/// Only a guest that hangs lives as long.
const LIFETIME: &str = "1h";

/// The pause lets the kernel finish starting. Then it runs the scripts that the console names.
const INIT: &str = "mount -t devtmpfs dev /dev; mount -t sysfs sys /sys
sleep 1; stty -echo; echo 'init is ready'
while read -r script && [ \"$script\" ] && \"$script\" </dev/null; do :; done
stty sane; poweroff -f";
const READY: &str = "init is ready";

pub fn version() -> String {
    let text = String::from_utf8(succeed(Command::new(QEMU).arg("--version"))).unwrap();
    text.lines().next().unwrap_or_default().into()
}

/// An initramfs of everything under `root`.
pub fn pack(root: &Path) -> Vec<u8> {
    succeed(Command::new(BUSYBOX).args(["sh", "-c", "find . | cpio -o -H newc"]).current_dir(root))
}

pub fn command(linux: &Linux, initrd: &Path, command_line: &str) -> Command {
    let mut command = Command::new("timeout");
    command
        .args(["--foreground", LIFETIME, QEMU, "-accel", "tcg,thread=multi", "-cpu", "max"])
        .args(["-smp", "2", "-m", MEMORY, "-append", command_line])
        .args(["-nodefaults", "-display", "none", "-no-reboot", "-serial", "stdio"])
        .args([Path::new("-kernel"), &linux.image, Path::new("-initrd"), initrd]);
    command
}

/// A guest that has the files of some workloads, and waits to be told which to run.
pub struct Guest {
    qemu: Child,
    console: BufReader<ChildStdout>,
    scripts: PathBuf,
}

impl Guest {
    pub fn boot(lab: &Lab, workloads: &[&Workload]) -> Self {
        let (root, folder, scripts) = (scratch(), scratch(), lab.built.join("timed"));
        let mut files = BTreeSet::from([BUSYBOX.into(), lab.built.join("stopwatch")]);
        for workload in workloads {
            files.insert(scripts.join(workload.name));
            files.extend(workload.files().into_iter().map(PathBuf::from));
        }
        for file in files {
            let copy = root.path().join(file.strip_prefix("/").unwrap());
            fs::create_dir_all(copy.parent().unwrap()).unwrap();
            // Two paths may lead to one file, which may be read-only.
            if !copy.exists() {
                fs::copy(file, copy).unwrap();
            }
        }
        // The shell finds its other applets through /proc.
        let first = format!("{BUSYBOX} mkdir -p /dev /proc /sys /tmp");
        let init = format!("{first}; {BUSYBOX} mount -t proc proc /proc\n{INIT}");
        write_script(&root.path().join("init"), &init);
        let initrd = folder.path().join("initrd");
        fs::write(&initrd, pack(root.path())).unwrap();

        // Unlike tmpfs, ramfs may take more than half of the free memory.
        let options = "console=ttyS0 quiet panic=-1 cryptomgr.notests rootfstype=ramfs";
        let mut command = command(&lab.linux, &initrd, &format!("{options} {NO_MITIGATIONS}"));
        let mut qemu = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let mut guest =
            Self { console: BufReader::new(qemu.stdout.take().unwrap()), qemu, scripts };
        let mut log = String::new();
        while !log.contains(READY) {
            assert_ne!(guest.console.read_line(&mut log).unwrap(), 0, "QEMU printed {log}");
        }
        guest
    }

    pub fn run(&mut self, name: &str) -> Sample {
        let script = self.scripts.join(name);
        writeln!(self.qemu.stdin.as_mut().unwrap(), "{}", script.display()).unwrap();
        read_stopwatch(&mut self.console, &format!("{name} in QEMU"))
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        // An empty line makes it power off, unless it has ended already.
        _ = writeln!(self.qemu.stdin.as_mut().unwrap());
        _ = self.qemu.wait();
    }
}
