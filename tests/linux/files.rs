//! The host's files in the guest of `asfvm run`.

use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::Path;
use std::process::Command;

use crate::interpreted;
use crate::support::{Asfvm, BUSYBOX, Host, Linux, ROOT, Run, scratch, succeed};

pub fn read(path: impl AsRef<Path>) -> String {
    fs::read_to_string(path).unwrap()
}

/// Runs a script that must succeed in `folder`, and returns its output.
pub fn on_host(folder: &Path, script: &str) -> String {
    String::from_utf8(succeed(Command::new("sh").args(["-ec", script]).current_dir(folder)))
        .unwrap()
}

/// Works in the overlay and then in `out`, which is shared, with the same commands.
const SCRIPT: &str = r#"set -e
    work() {
        mkdir -p a/b; echo one >a/b/file; echo two >>a/b/file; mv a c; ln c/b/file hard
        ln -s c/b/file soft; chmod 640 hard; touch -d @86400 hard; mkfifo fifo
        echo piped >fifo & cat fifo
        exec 3<>gone; rm gone; echo nameless >&3; cat /dev/fd/3
        mv old/tree moved; rm -r old; echo more >>moved/kept; seq 30000 >long; truncate -s 4 long
        cat soft moved/kept long; stat -c '%h %a %Y %u' c/b/file; ls -m
    }
    (cd overlay; work); (cd out; work; ln -s ../input link; echo overlaid >link; cat ../input)
    echo through >out/escape/new; cat overlay/new
    ls many | wc -l; md5sum <big
    echo "pid 1 is $(readlink /proc/1/exe)"; test -c /dev/null; test -d /sys/kernel
"#;

fn only_rw_folders_change(kernel: &str) {
    let folder = scratch();
    let at = |name: &str| folder.path().join(name);
    for place in ["overlay", "out"] {
        fs::create_dir_all(at(place).join("old/tree")).unwrap();
        fs::write(at(place).join("old/tree/kept"), "kept\n").unwrap();
    }
    fs::create_dir(at("many")).unwrap();
    (0..700).for_each(|name| fs::write(at(&format!("many/{name:040}")), "").unwrap());
    fs::write(at("big"), Vec::from_iter((0..3_000_001u64).map(|n| (n * n % 65521) as u8))).unwrap();
    fs::write(at("input"), "original\n").unwrap();
    symlink(at("overlay"), at("out/escape")).unwrap();
    // Another name for the folder, and one inside it, add nothing.
    symlink("out", at("alias")).unwrap();

    let run = Asfvm::new(Host::Interp, "run", &Linux::get(kernel).image)
        .args(["--rw", "alias", "--rw", "out/old", "sh", "-c", SCRIPT])
        .run_with(|command| _ = command.current_dir(&folder).env("LC_ALL", "C"))
        .exits(0);
    let work = |more| {
        let files = format!("c, {more}fifo, hard, long, moved, soft");
        format!("piped\nnameless\none\ntwo\nkept\nmore\n1\n2\n2 640 86400 0\n{files}\n")
    };
    let sum = succeed(Command::new("md5sum").stdin(fs::File::open(at("big")).unwrap()));
    let rest = format!("overlaid\nthrough\n700\n{}", String::from_utf8(sum).unwrap());
    assert_eq!(run.text(), work("") + &work("escape, ") + &rest + "pid 1 is /.asfvm/init\n");
    assert_eq!(run.stderr, b"");

    assert_eq!(fs::read_dir(at("overlay")).unwrap().count(), 1);
    let files = ["input", "overlay/old/tree/kept", "out/soft", "out/moved/kept", "out/long"];
    let contents = ["original\n", "kept\n", "one\ntwo\n", "kept\nmore\n", "1\n2\n"];
    assert_eq!(files.map(at).map(read), contents);
    let hard = at("out/hard").metadata().unwrap();
    assert_eq!((hard.nlink(), hard.mode(), hard.mtime()), (2, 0o100640, 86400));
    assert!(!at("out/old").exists());
}

#[test]
fn only_rw_folders_change_with_the_default_kernel() {
    only_rw_folders_change("default");
}

#[test]
fn only_rw_folders_change_with_linux_6_12() {
    only_rw_folders_change("6.12");
}

#[test]
fn a_small_file_costs_three_requests() {
    const FILES: usize = 400;
    let folder = scratch();
    for number in 0..FILES {
        let directory = folder.path().join((number / 20).to_string());
        fs::create_dir_all(&directory).unwrap();
        fs::write(directory.join(number.to_string()), [b'x'; 5000]).unwrap();
    }
    let requests = |script| {
        let run = interpreted("run").args([BUSYBOX, "sh", "-c", script]).run_with(|command| {
            command.current_dir(&folder).env("ASFVM_LOG", "asfvm::share=trace");
        });
        let log = String::from_utf8(run.exits(0).stderr).unwrap();
        // How often the guest renews attributes depends on how long it takes.
        log.matches("FUSE ").count() - log.matches("FUSE 3 ").count()
    };
    let more = requests("md5sum */*") - requests("md5sum 0/0");
    assert!((FILES..FILES * 7 / 2).contains(&more), "{more} requests");
}

#[test]
fn gcc_compiles_an_asf_program_in_the_guest() {
    let folder = scratch();
    let manual = read(Path::new(ROOT).join("docs/reference/usage.md"));
    let example = manual.split_once("$ cat count.c\n").unwrap().1.split_once("\n$ ").unwrap().0;
    fs::write(folder.path().join("count.c"), example).unwrap();
    let script = r#"gcc -O2 -I"$0/firmware/include" count.c -o count && ./count"#;
    let run = interpreted("run")
        .args(["sh", "-c", script, ROOT])
        .run_with(|command| _ = command.current_dir(&folder))
        .exits(0);
    assert_eq!((run.text(), run.stat("regions.committed")), ("1\n".into(), 1.0));
    assert!(!folder.path().join("count").exists());
}

#[test]
fn folders_that_cannot_be_shared_are_refused() {
    let folder = scratch();
    fs::write(folder.path().join("file"), "").unwrap();
    for (name, complaint) in
        [("missing", "No such file"), ("file", "Not a directory"), ("/sys", "its own /proc, /sys")]
    {
        let run = interpreted("run").args(["--rw", name, "true"]);
        run.run_with(|command| _ = command.current_dir(&folder)).exits(125).complains(complaint);
    }
}

/// Runs a command with a copy of the kernel that has no modules beside it.
pub fn without_modules(arguments: &[&str], adjust: impl FnOnce(&mut Command)) -> Run {
    let folder = scratch();
    let kernel = folder.path().join("vmlinuz");
    let mut image = fs::read(Linux::get("default").image).unwrap();
    // This host may have modules for the release that the header names.
    let release = 0x200 + usize::from(u16::from_le_bytes([image[0x20E], image[0x20F]]));
    image[release] = b'0';
    fs::write(&kernel, image).unwrap();
    Asfvm::new(Host::Interp, "run", &kernel).args(arguments).run_with(adjust)
}

#[test]
fn a_kernel_without_its_modules_still_runs_a_program() {
    let missing = "needs modules for CONFIG_VIRTIO_MMIO, CONFIG_VIRTIO_FS, CONFIG_OVERLAY_FS";
    let run = without_modules(&[BUSYBOX, "sh", "-c", "test -e /etc/passwd || echo alone"], |_| {});
    run.exits(0).prints("alone").complains(missing);
    let folder = scratch();
    let run = without_modules(&["--rw", ".", "true"], |command| _ = command.current_dir(&folder));
    run.exits(125).complains("--rw needs").complains(missing);
}
