//! Whatever goes wrong ends with a message and the documented exit status.

use std::fs::{self, Permissions};
use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use crate::interpreted;
use crate::programs::write_executable;
use crate::support::{ASFVM, Asfvm, BUSYBOX, Host, Linux, Run, gcc, scratch, succeed};

fn asfvm(arguments: &[&str]) -> Run {
    Command::new(ASFVM).args(arguments).output().unwrap().into()
}

/// Runs a subcommand with a Multiboot kernel that consists of `code`.
fn with_tiny_kernel(subcommand: &'static str, code: &str, arguments: &[&str]) -> Run {
    let folder = scratch();
    let [source, kernel] = ["kernel.s", "kernel"].map(|name| folder.path().join(name));
    let header = ".long 0x1BADB002, 0, -0x1BADB002; .globl _start; _start:";
    fs::write(&source, format!("{header} {code}\n")).unwrap();
    let layout = "-Wl,-Ttext=0x100000,--build-id=none,-n";
    succeed(gcc(&kernel).args(["-m32", "-nostdlib", "-static", layout]).arg(source));
    Asfvm::new(Host::Interp, subcommand, &kernel).args(arguments).run()
}

#[test]
fn usage_errors() {
    asfvm(&["--help"]).exits(0).prints("doctor");
    asfvm(&[]).exits(125).complains("Usage");
    asfvm(&["run"]).exits(125).complains("PROGRAM");
    for (option, value, complaint) in [
        ("--cpus", "65", "from 1 to 64"),
        ("--memory", "lots", "512M"),
        ("--engine", "tcg", "interp"),
        ("--timeout", "0", "seconds"),
        ("--asf-model", "llb-3", "llb-N"),
        ("--asf-isa", "2009", "2010"),
        ("--stats", "/missing/stats", "/missing/stats"),
        ("--no-such-option", "1", "--no-such-option"),
    ] {
        asfvm(&["run", option, value, "true"]).exits(125).complains(complaint);
    }
}

#[test]
fn missing_and_wrong_files() {
    let folder = scratch();
    let truncated = folder.path().join("truncated");
    fs::write(&truncated, &fs::read(Linux::get("default").image).unwrap()[..1 << 20]).unwrap();
    let wrong = ["/missing", "/etc", "/etc/passwd", "/dev/null", "/bin/ls"].map(Path::new);
    for kernel in wrong.into_iter().chain([&*truncated]) {
        let name = kernel.to_str().unwrap();
        Asfvm::new(Host::Interp, "boot", kernel).run().exits(125).complains(name);
        Asfvm::new(Host::Interp, "run", kernel).arg("true").run().exits(125).complains(name);
    }
    interpreted("boot").args(["--initrd", "/missing"]).run().exits(125).complains("/missing");
    let endless = ["--memory", "64M", "--initrd", "/dev/zero"];
    interpreted("boot").args(endless).run().exits(125).complains("--memory");
    with_tiny_kernel("run", "hlt", &["true"]).exits(125).complains("not a Linux kernel");
}

#[test]
fn swapped_arguments_and_an_overlong_command_line() {
    let (folder, kernel) = (scratch(), Linux::get("default").image);
    let initrd = folder.path().join("initrd.gz");
    fs::write(&initrd, succeed(Command::new("sh").args(["-c", "echo 070701 | gzip"]))).unwrap();
    let swapped = Asfvm::new(Host::Interp, "boot", &initrd).arg("--initrd").arg(&kernel);
    swapped.run().exits(125).complains("--initrd");
    interpreted("boot").arg("--initrd").arg(&kernel).run().exits(125).complains("--kernel");
    interpreted("boot")
        .args(["--append", &"x".repeat(3000)])
        .run()
        .exits(125)
        .complains("--append");
}

#[test]
fn a_decompression_bomb() {
    let folder = scratch();
    let (bomb, zeros) = (folder.path().join("bomb"), std::io::repeat(0).take(2 << 30));
    zstd::stream::copy_encode(zeros, fs::File::create(&bomb).unwrap(), 1).unwrap();
    Asfvm::new(Host::Interp, "boot", &bomb).run().exits(125).complains("limit of 512 MiB");
}

#[test]
fn a_kernel_that_the_user_may_not_read() {
    const NOBODY: u32 = 65534;
    let folder = scratch();
    let [copy, kernel] = ["asfvm", "kernel"].map(|name| folder.path().join(name));
    fs::set_permissions(&folder, Permissions::from_mode(0o755)).unwrap();
    // Another thread's child could inherit a descriptor of ours, and keep the copy busy.
    succeed(Command::new("cp").arg(ASFVM).arg(&copy));
    fs::File::create(&kernel).unwrap().set_permissions(Permissions::from_mode(0o000)).unwrap();
    let mut command = Command::new(copy);
    if rustix::process::geteuid().is_root() {
        command.uid(NOBODY).gid(NOBODY);
    }
    let run = Run::from(command.args(["boot", "--kernel"]).arg(kernel).output().unwrap());
    run.exits(125).complains("may not read");
}

#[test]
fn more_memory_than_the_host_has() {
    let host = rustix::system::sysinfo();
    let mebibytes = ((host.totalram + host.totalswap) * u64::from(host.mem_unit)) >> 20;
    let run = interpreted("run").args(["--memory", &(mebibytes + 1).to_string(), "true"]).run();
    run.exits(125).complains("lower --memory");
}

#[test]
fn too_little_memory() {
    for size in ["1M", "32M"] {
        let run = interpreted("run").args(["--memory", size, "true"]).run();
        run.exits(125).complains("--memory");
    }
    let run = interpreted("run").args(["--memory", "128M", "tail", "/dev/zero"]).run();
    run.exits(128 + libc::SIGKILL).complains("ran out of memory; raise --memory");
}

/// Runs a guest with too little memory, and again with the size that asfvm advises.
fn follow_the_advice(guest: impl Fn(&str) -> Asfvm, too_little: &str) -> Run {
    let refusal = guest(too_little).run().exits(125);
    let said = String::from_utf8_lossy(&refusal.stderr);
    let advised = said.trim_end().rsplit(' ').next().unwrap();
    assert!(said.contains("--memory") && advised.ends_with('M'), "{refusal}");
    guest(advised).run().exits(0)
}

#[test]
fn the_memory_that_is_advised_is_enough() {
    // Too little for the files, for the kernel's image, and for the kernel to start.
    for (kernel, cpus, size) in
        [("default", "2", "1M"), ("6.12", "8", "32M"), ("default", "1", "64M")]
    {
        let run = |memory: &str| {
            let run = Asfvm::new(Host::Interp, "run", &Linux::get(kernel).image);
            run.args(["--no-cache", "--cpus", cpus, "--memory", memory, "echo", "enough"])
        };
        follow_the_advice(run, size).prints("enough");
    }
}

#[test]
fn the_memory_that_is_advised_allows_for_unpacking_the_initrd() {
    let folder = scratch();
    let script = format!(
        r#"cp {BUSYBOX} .; printf '#!/busybox sh\n/busybox wc -c /numbers; /busybox poweroff -f' >init
        chmod +x init; seq 99999999 | head -c 60000000 >numbers
        printf '%s\n' busybox init numbers | {BUSYBOX} cpio -o -H newc | gzip -1 >initrd"#
    );
    succeed(Command::new("sh").args(["-ec", &script]).current_dir(&folder));
    let boot = |memory: &str| {
        let options = ["--cpus", "1", "--append", "quiet cryptomgr.notests", "--memory", memory];
        interpreted("boot").args(options).arg("--initrd").arg(folder.path().join("initrd"))
    };
    follow_the_advice(boot, "1M").prints("60000000 /numbers");
}

#[test]
fn an_option_after_the_program_gets_a_hint_if_the_program_fails() {
    let run = |words: &[&str]| interpreted("run").args(words).run();
    run(&["false", "--cpus", "4"]).exits(1).complains("--cpus went to the program");
    run(&["--", "sh", "-c", "kill -SEGV $$", "--seed=3"]).exits(139).complains("--seed went");
    assert_eq!(run(&["true", "--cpus", "4"]).exits(0).stderr, b"");
    assert_eq!(run(&["false", "--verbose"]).exits(1).stderr, b"");
}

#[test]
fn programs_that_cannot_be_started() {
    let folder = scratch();
    let at = |name: &str| folder.path().join(name);
    let mut foreign = fs::read("/bin/true").unwrap();
    write_executable(&at("truncated"), &foreign[..5000]);
    foreign[18] = 183; // e_machine: AArch64
    write_executable(&at("foreign"), foreign);
    write_executable(&at("orphan"), "#!/missing/sh\n");
    write_executable(&at("endless"), "#!./endless\n");
    fs::write(at("text"), "true\n").unwrap();

    for (program, status, complaint) in [
        ("./missing", 127, "No such file"),
        ("missing-from-path", 127, "not found in PATH"),
        ("foreign", 127, "put ./ before it"),
        ("./orphan", 127, "/missing/sh"),
        ("./text", 126, "chmod +x"),
        ("/etc", 126, "not a regular file"),
        ("./foreign", 126, "x86"),
        ("./truncated", 126, "whole"),
        ("./endless", 126, "nest"),
    ] {
        let run =
            interpreted("run").arg(program).run_with(|command| _ = command.current_dir(&folder));
        run.exits(status).complains(complaint);
    }
}

#[test]
fn a_program_that_only_the_guest_kernel_refuses() {
    let folder = scratch();
    let script = folder.path().join("script");
    // Linux wants an interpreter to be a program, or a script with a #! line of its own.
    write_executable(&folder.path().join("plain"), "true\n");
    write_executable(&script, format!("#!{}/plain\n", folder.path().display()));
    interpreted("run").arg(script).run().exits(126).complains("Exec format error");
}

#[test]
fn a_panic_under_run_shows_the_kernel_log() {
    let run = interpreted("run")
        .args([BUSYBOX, "sh", "-c", "echo before; sleep 1; echo c >/proc/sysrq-trigger"])
        .run()
        .exits(125)
        .complains("Call Trace")
        .complains("asfvm: the guest kernel panicked: sysrq triggered crash");
    assert_eq!(run.text(), "before\n");
}

#[test]
fn a_panic_under_boot_ends_it_whether_the_kernel_resets_or_spins() {
    for append in ["quiet cryptomgr.notests", "quiet cryptomgr.notests panic=0"] {
        let run = interpreted("boot").args(["--initrd", "/etc/passwd", "--append", append]).run();
        run.exits(125).complains("the guest kernel panicked: VFS: Unable to mount root fs");
    }
}

#[test]
fn a_guest_that_shuts_down_under_the_program() {
    let run = interpreted("run").args([BUSYBOX, "reboot", "-f"]).run();
    run.exits(125).complains("shut down before the program");
}

#[test]
fn timeouts() {
    let run = interpreted("run").args(["--timeout", "0.5", "sleep", "1000"]).run();
    assert!(run.exits(124).complains("timed out").stat("engine.interpreted_instructions") > 0.0);
    let reset = "mov $0xCF9, %dx; mov $6, %al; out %al, %dx; hlt";
    for code in ["jmp .", reset] {
        with_tiny_kernel("boot", code, &["--timeout", "0.5"]).exits(124).complains("timed out");
    }
}

#[test]
fn ends_of_a_small_kernel() {
    let no_idt = "lidt 1f; ud2; 1: .quad 0";
    with_tiny_kernel("boot", no_idt, &[])
        .exits(125)
        .complains("triple fault on vCPU 0 at rIP 0x100013");
    with_tiny_kernel("boot", "cli; hlt", &[]).exits(125).complains("halted");
    with_tiny_kernel("boot", "mov $0x10, %eax; out %eax, $0xF4; hlt", &[]).exits(33);
}
