//! A command does under `asfvm run` what it does on the host.

use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::SystemTime;
use std::{env, fs};

use rustix::process::{Resource, Rlimit, geteuid, getrlimit, setrlimit};

use crate::files::on_host;
use crate::interpreted;
use crate::support::{ASFVM, Asfvm, Host, Linux, Run, TIMEOUT_SECONDS, gcc, scratch, succeed};

/// What the host prepares in an empty folder, and the commands to compare there.
const CASES: [(&str, &str); 11] = [
    (":", "uname -n"),
    ("mkdir d; echo x >d/f", "touch d/new; stat -c %d . d d/f d/new | uniq | wc -l"),
    (
        "echo old >a; ln a b",
        "echo new >a; cat b; stat -c %i a b | uniq | wc -l; rm a; stat -c %h b",
    ),
    ("echo x >f", "stat -c %i f >i; echo y >>f; stat -c %i f | cmp - i; cat f"),
    // It is larger than the memory that the guest has for its own files.
    ("fallocate -l 300M big", "chmod 600 big; touch big; mv big moved; stat -c '%a %s' moved"),
    (":", "mkfifo p; exec 3<>p; rm p; sleep 1.1; stat -L -c %F /dev/fd/3"),
    (":", "mkdir d; cd d; rmdir ../d; sleep 1.1; stat -c %F .; ls -A"),
    (":", "$CALLS nameless && cat named"),
    ("truncate -s 8M sparse; echo x >>sparse", "$CALLS holes"),
    (":", "$CALLS future"),
    (
        "mkdir -p d/e; echo x >d/e/f",
        "cp -a d copy; mv d moved; diff -r copy moved; rm -r moved; ls",
    ),
];

/// Whether the kernel's overlay can make a file with `O_TMPFILE`.
fn has_nameless_files(linux: &Linux) -> bool {
    let version = linux.release.split('.').take(2).map(|part| part.parse::<u32>().unwrap());
    version.ge([6, 10])
}

fn commands_print_the_same(kernel: &str) {
    let linux = Linux::get(kernel);
    let (folder, mut script, mut expected) = (scratch(), String::new(), String::new());
    let calls = folder.path().join("calls");
    succeed(gcc(&calls).arg("tests/guests/file_calls.c"));
    let in_case = |place: &str, number: usize, commands: &str| {
        format!("(CALLS={calls:?}; cd {place}/{number}; echo case {number}; {commands}) 2>&1\n")
    };
    for place in ["overlay", "rw", "host"] {
        for (number, (setup, commands)) in CASES.into_iter().enumerate() {
            on_host(folder.path(), &format!("mkdir -p {place}/{number}"));
            on_host(folder.path(), &in_case(place, number, setup));
            if place == "host" {
                expected += &on_host(folder.path(), &in_case(place, number, commands));
            } else {
                script += &in_case(place, number, commands);
            }
        }
    }
    let run = Asfvm::new(Host::Interp, "run", &linux.image)
        .args(["--rw", "rw", "sh", "-c", &script])
        .run_with(|command| _ = command.current_dir(&folder));
    let mut in_overlay = expected.clone();
    if !has_nameless_files(&linux) {
        in_overlay = expected.replace("Success\ntext\n", "Operation not supported\n");
    }
    assert_eq!(run.text(), in_overlay + &expected, "{run}");
}

#[test]
fn commands_print_the_same_with_the_default_kernel() {
    commands_print_the_same("default");
}

#[test]
fn commands_print_the_same_with_linux_6_12() {
    commands_print_the_same("6.12");
}

#[test]
fn resource_limits_are_inherited() {
    let lower = |command: &mut Command| {
        let set_limits = || {
            for (resource, soft) in [(Resource::Nofile, 777), (Resource::Stack, 4 << 20)] {
                setrlimit(resource, Rlimit { current: Some(soft), ..getrlimit(resource) })?;
            }
            Ok(())
        };
        // SAFETY: the closure only makes system calls.
        unsafe { command.pre_exec(set_limits) };
    };
    let mut host = Command::new("cat");
    lower(host.arg("/proc/self/limits"));
    let run = interpreted("run").args(["cat", "/proc/self/limits"]).run_with(lower);
    assert_eq!(run.prints(" 777 ").text().as_bytes(), succeed(&mut host));
}

#[test]
fn the_time_of_day_is_the_hosts() {
    let now = || SystemTime::UNIX_EPOCH.elapsed().unwrap().as_nanos();
    let (before, run, after) = (now(), interpreted("run").args(["date", "+%s%N"]).run(), now());
    assert!((before..after).contains(&run.text().trim().parse().unwrap()), "{run}");
}

#[test]
fn a_user_who_is_not_root_unpacks_an_archive() {
    const NOBODY: u32 = 65534;
    let (folder, kernel) = (scratch(), Linux::get("default").image);
    // That user may be unable to reach the build's folder.
    let setup = format!(
        "chmod 755 .; cp {ASFVM:?} asfvm; cp -r {:?} kernel; chmod -R a+rX asfvm kernel
         mkdir -p tree/shut/inner; echo text >tree/shut/inner/file; ln -s inner tree/shut/link
         chmod 444 tree/shut/inner/file; chmod 555 tree/shut/inner tree/shut
         tar -cf archive --owner 1234 --group 567 -C tree shut; chmod 644 archive; chmod -R u+w tree
         mkdir -m 777 out cache; mkdir -m 555 out/protected",
        kernel.parent().unwrap()
    );
    on_host(folder.path(), &setup);
    let script = "cd out; tar -xf ../archive; stat -c '%n %a %u:%g' shut shut/inner/file
        echo more >>shut/inner/file; cp -a shut copy; mv copy shut/inner; rm -r shut/inner/copy
        touch protected/file 2>/dev/null || echo refused";
    let mut command = Command::new(folder.path().join("asfvm"));
    command.args(["run", "--engine", "interp", "--timeout", TIMEOUT_SECONDS]);
    command.args(["--kernel", "kernel/vmlinuz", "--rw", "out", "sh", "-ec", script]);
    command.current_dir(&folder).env("XDG_CACHE_HOME", folder.path().join("cache"));
    if geteuid().is_root() {
        command.uid(NOBODY).gid(NOBODY).env("PATH", "/usr/bin:/bin");
    }
    let run = Run::from(command.output().unwrap());
    let left = "cd out; find shut -printf '%p %m\\n' | sort; cat shut/link/file; chmod -R u+w .";
    assert_eq!(run.text(), "shut 555 1234:567\nshut/inner/file 444 1234:567\nrefused\n", "{run}");
    assert_eq!(run.exits(0).stderr, b"");
    assert_eq!(
        on_host(folder.path(), left),
        "shut 555\nshut/inner 555\nshut/inner/file 444\nshut/link 777\ntext\nmore\n"
    );
}

/// Runs `tests/guests/file_operations.c` on the host and in a guest, on trees that the same program
/// has filled. `ASFVM_TEST_SCALE` multiplies the number of seeds.
fn random_operations_agree(kernel: &str) {
    const STEPS: usize = 1500;
    const CONTENTS: &str =
        "find . -type d -printf '%p %m\\n' -o -printf '%p %y %m %n %s %l\\n' | sort
        find . -type f -exec md5sum {} + | sort";
    let seeds = 16 * env::var("ASFVM_TEST_SCALE").map_or(1, |scale| scale.parse().unwrap());
    let folder = scratch();
    let host = |script: &str| on_host(folder.path(), script);
    let linux = Linux::get(kernel);
    let nameless = format!("-DNAMELESS={}", u8::from(has_nameless_files(&linux)));
    succeed(
        gcc(&folder.path().join("operate")).args([&nameless, "tests/guests/file_operations.c"]),
    );
    for seed in 0..seeds {
        let fill = format!("../../operate {} 300 >/dev/null", u32::MAX - seed);
        host(&format!(
            "for p in host overlay rw; do mkdir -p $p/{seed}; (cd $p/{seed}; {fill}) done"
        ));
    }
    let contents = |place| host(&format!("cd {place}; {CONTENTS}"));
    let untouched = contents("overlay");

    fs::create_dir(folder.path().join("logs")).unwrap();
    let operate = |place, caches| {
        let one = format!("../../operate $s {STEPS} {caches} >../../logs/{place}$s");
        format!("for s in $(seq 0 {}); do (cd {place}/$s; {one}) done\n", seeds - 1)
    };
    host(&operate("host", ""));
    let script = ["overlay", "rw"].map(|place| operate(place, "/proc/sys/vm/drop_caches")).concat();
    Asfvm::new(Host::Interp, "run", &linux.image)
        .args(["--rw", "rw", "--rw", "logs", "sh", "-ec", &script])
        .run_with(|command| _ = command.current_dir(&folder))
        .exits(0);

    let mut differences = Vec::new();
    for (seed, place) in (0..seeds).flat_map(|seed| [(seed, "overlay"), (seed, "rw")]) {
        let [expected, found] =
            ["host", place].map(|place| host(&format!("cat logs/{place}{seed}")));
        assert_eq!([&expected, &found].map(|log| log.lines().count()), [STEPS; 2]);
        let mut steps = expected.lines().zip(found.lines()).enumerate();
        if let Some((step, (host, guest))) = steps.find(|(_, (host, guest))| host != guest) {
            differences.push(format!("seed {seed}, step {step}\nhost: {host}\n{place}: {guest}"));
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
    assert_eq!(contents("rw"), contents("host"));
    assert_eq!(contents("overlay"), untouched);
}

#[test]
fn random_operations_agree_with_the_default_kernel() {
    random_operations_agree("default");
}

#[test]
fn random_operations_agree_with_linux_6_12() {
    random_operations_agree("6.12");
}
