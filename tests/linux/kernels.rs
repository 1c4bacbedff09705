//! Kernels and initrds in the forms that users have. `scripts/reliability` builds the others.

use std::path::Path;
use std::process::Command;

use crate::interpreted;
use crate::support::{Asfvm, BUSYBOX, Host, Linux, scratch, succeed};

/// Runs a script in `folder`, with the folder of the default kernel as `$0`.
fn prepare(folder: &Path, script: &str) {
    let image = Linux::get("default").image;
    succeed(
        Command::new("sh").args(["-ec", script]).arg(image.with_file_name("")).current_dir(folder),
    );
}

#[test]
fn a_debian_package_brings_its_modules() {
    let folder = scratch();
    let script = r#"umask 022; mkdir -p tree/DEBIAN tree/boot; cp -r "$0/lib" tree
        cp "$0/vmlinuz" "tree/boot/vmlinuz-$(cat "$0/release")"
        printf 'Package: k\nVersion: 1\nArchitecture: all\n' >tree/DEBIAN/control
        dpkg-deb -Znone -b tree 'noyau déjà prêt.deb'"#;
    prepare(folder.path(), script);
    let run = Asfvm::new(Host::Interp, "run", &folder.path().join("noyau déjà prêt.deb"))
        .args(["--no-cache", "--cpus", "1", "sh", "-c", "uname -r; cat tree/DEBIAN/control"])
        .run_with(|command| _ = command.current_dir(&folder));
    run.exits(0).prints(&Linux::get("default").release).prints("Package: k");
}

#[test]
fn a_build_tree_boots_with_concatenated_initrds() {
    let folder = scratch();
    let script = format!(
        r#"mkdir -p 'mein Bäumchen/arch/x86/boot' a b c
        cp "$0/vmlinuz" 'mein Bäumchen/arch/x86/boot/bzImage'
        echo one >a/1; cp {BUSYBOX} b; echo three >c/3
        printf '#!/busybox sh\necho $(/busybox cat /1 /3); /busybox poweroff -f' >c/init; chmod +x c/init
        pack() {{ (cd $1; ls | {BUSYBOX} cpio -o -H newc); }}
        {{ pack a; pack b | gzip -1; pack c | xz --check=crc32; }} >'drei Stücke'"#
    );
    prepare(folder.path(), &script);
    let run = Asfvm::new(Host::Interp, "boot", &folder.path().join("mein Bäumchen"))
        .args(["--cpus", "1", "--append", "quiet cryptomgr.notests", "--initrd"])
        .arg(folder.path().join("drei Stücke"))
        .run();
    run.exits(0).prints("one three");
}

#[test]
fn memory_above_4_gib_holds_data() {
    // Linux hands out the highest zone first.
    let script =
        "grep ^100000000- /proc/iomem; seq 100000 >/dev/shm/f; seq 100000 | cmp - /dev/shm/f";
    let arguments =
        ["--no-cache", "--cpus", "1", "--memory", "4.5GiB", BUSYBOX, "sh", "-c", script];
    interpreted("run").args(arguments).run().exits(0).prints("100000000-15fffffff : System RAM");
}
