//! Disks, the network card and the entropy device of `boot`.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::Stdio;

use crate::support::scratch;
use crate::{interpreted, interpreted_process};

fn image(folder: &Path, name: &str, start: &[u8], size: u64) -> PathBuf {
    let path = folder.join(name);
    fs::write(&path, start).unwrap();
    File::options().write(true).open(&path).unwrap().set_len(size).unwrap();
    path
}

fn read_only(path: &Path) -> String {
    format!("{}:ro", path.display())
}

#[test]
fn what_a_guest_has_flushed_survives_a_kill_and_its_disks_are_locked_meanwhile() {
    let folder = scratch();
    let pattern: Vec<u8> = (0..6u32 << 20).map(|index| (index % 251) as u8).collect();
    let source = image(folder.path(), "données: a", &pattern, 6 << 20);
    let target = image(folder.path(), "target", b"", 8 << 20);
    let mut command = interpreted_process("boot");
    command.args(["--append", "quiet", "--disk", &read_only(&source), "--disk"]).arg(&target);
    let mut guest = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let script = "dd if=/dev/vda of=/dev/vdb bs=3M seek=512 oflag=seek_bytes conv=fsync; \
        cd /sys/block; echo result$? $(cat vda/ro vdb/ro vdb/serial vdb/queue/write_cache)\n";
    guest.stdin.as_mut().unwrap().write_all(script.as_bytes()).unwrap();
    let mut lines = BufReader::new(guest.stdout.take().unwrap()).lines().map(Result::unwrap);
    let result = lines.find(|line| line.starts_with("result")).unwrap();
    assert_eq!(result.trim(), "result0 1 0 disk1write back");
    for thread in fs::read_dir(format!("/proc/{}/task", guest.id())).unwrap() {
        let status = fs::read_to_string(thread.unwrap().path().join("status")).unwrap();
        assert!(status.contains("Seccomp:\t2"), "{status}");
    }

    for disk in [source.display().to_string(), target.display().to_string(), read_only(&target)] {
        interpreted("boot").args(["--disk", &disk]).run().exits(125).complains("it is in use");
    }
    interpreted("boot").args(["--disk", &read_only(&source), "--timeout", "0.01"]).run().exits(124);

    guest.kill().unwrap();
    guest.wait().unwrap();
    assert!(fs::read(target).unwrap()[512..][..pattern.len()] == pattern);
}

#[test]
fn wrong_disks_and_taps_are_named_with_their_fix() {
    let folder = scratch();
    let file = |name, start: &[u8], size| image(folder.path(), name, start, size);
    let good = file("good", b"", 512);
    for (disk, complaint) in [
        (file("a", b"QFI\xFB", 197_120), "qemu-img convert -f qcow2 -O raw"),
        (file("b", b"\x1F\x8B\x08", 1000), "it is compressed"),
        (file("c", b"\x7FELF", 1000), "give a kernel to --kernel"),
        (file("d", b"", 1000), "truncate -s %512"),
        (file("e", b"", 0), "its 0 bytes"),
        (folder.path().into(), "neither a file nor a block device"),
        (folder.path().join("absent"), "No such file"),
    ] {
        interpreted("boot").arg("--disk").arg(disk).run().exits(125).complains(complaint);
    }
    let disks = |count: usize| ["--disk".into(), good.clone()].into_iter().cycle().take(2 * count);
    interpreted("boot").args(disks(2)).run().exits(125).complains("it is in use");
    interpreted("boot").args(disks(7)).run().exits(125).complains("at most 6 disks");
    interpreted("boot").args(["--tap", "asfvm-absent"]).run().exits(125).complains("ip tuntap add");
}
