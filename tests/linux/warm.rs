//! The boot cache.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, SystemTime};
use std::{slice, thread};

use tempfile::TempDir;

use crate::support::{ASFVM, Asfvm, BUSYBOX, Host, Linux, Run, scratch, succeed};

/// No boot takes fewer instructions, and no warm start of busybox as many.
const BOOT: f64 = 150e6;

/// An empty cache of the test's own.
struct Cache(TempDir);

impl Cache {
    fn run_on(&self, kernel: &Path, arguments: &[&str]) -> Run {
        let command = Asfvm::new(Host::Interp, "run", kernel).args(arguments);
        command.run_with(|command| _ = command.env("XDG_CACHE_HOME", self.0.path())).exits(0)
    }

    fn run(&self, arguments: &[&str]) -> Run {
        self.run_on(&Linux::get("default").image, arguments)
    }

    fn entries(&self) -> Vec<PathBuf> {
        let files = fs::read_dir(self.0.path().join("asfvm/boots")).into_iter().flatten();
        files.map(|file| file.unwrap().path()).filter(|path| path.extension().is_none()).collect()
    }
}

fn booted(run: &Run) -> bool {
    run.stat("engine.interpreted_instructions") > BOOT
}

fn seconds() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs()
}

#[test]
fn sixteen_runs_at_once_share_one_boot_and_nothing_else() {
    let cache = Cache(scratch());
    let script = "head -c 16 /dev/urandom | od -An -tx1; grep stack /proc/self/maps";
    let runs = thread::scope(|scope| {
        let threads = [(); 16].map(|()| scope.spawn(|| cache.run(&[BUSYBOX, "sh", "-c", script])));
        threads.map(|thread| thread.join().unwrap())
    });
    assert_eq!((runs.iter().filter(|run| booted(run)).count(), cache.entries().len()), (1, 1));
    for line in 0..2 {
        let mut values =
            runs.each_ref().map(|run| run.text().lines().nth(line).unwrap().to_owned());
        values.sort();
        assert!(values.windows(2).all(|pair| pair[0] != pair[1]), "{values:#?}");
    }

    thread::sleep(Duration::from_secs(3));
    let before = seconds();
    let run = cache.run(&[BUSYBOX, "date", "+%s"]);
    assert!(!booted(&run), "{run}");
    assert!((before..=seconds()).contains(&run.text().trim().parse().unwrap()), "{run}");

    succeed(Command::new(ASFVM).arg("clear-cache").env("XDG_CACHE_HOME", cache.0.path()));
    assert!(booted(&cache.run(&["--no-cache", BUSYBOX, "true"])));
    assert_eq!(cache.entries(), [] as [PathBuf; 0]);
}

#[test]
fn a_damaged_or_stale_entry_is_rebuilt() {
    let cache = Cache(scratch());
    let (image, home) = (Linux::get("default").image, cache.0.path().join("kernel"));
    succeed(Command::new("cp").arg("-a").arg(image.parent().unwrap()).arg(&home));
    let kernel = home.join(image.file_name().unwrap());
    let boots = || booted(&cache.run_on(&kernel, &[BUSYBOX, "true"]));
    assert!(boots());
    let [entry] = &cache.entries()[..] else { panic!("not one entry") };

    // As if one writer had died, and something had cut another's work short.
    fs::write(entry.with_extension("partial"), "half").unwrap();
    let file = File::options().write(true).open(entry).unwrap();
    file.set_len(file.metadata().unwrap().len() - 1).unwrap();
    assert_eq!([boots(), boots()], [true, false]);
    assert!(!entry.with_extension("partial").exists());

    File::open(&kernel).unwrap().set_modified(SystemTime::now()).unwrap();
    assert_eq!([boots(), boots()], [true, false]);
    assert_eq!(cache.entries(), slice::from_ref(entry));
}

#[test]
fn kvm_takes_and_resumes_snapshots_in_the_rig() {
    // Only the same boot starts init in the same microsecond. Sleeping needs the timer back.
    let script =
        "dmesg | grep 'as init process'; for cpu in 0 1; do taskset -c $cpu sleep 0.1; done";
    let command = Asfvm::new(Host::Rig, "run", &Linux::get("default").image);
    let run = command.args([BUSYBOX, "sh", "-ec", script]).twice_in_the_rig().run().exits(0);
    let text = run.text();
    let [cold, warm] = text.lines().collect::<Vec<_>>()[..] else { panic!("{run}") };
    assert!(cold == warm && cold.contains("] Run /.asfvm/init"), "{run}");
    assert!(run.stat("engine.native_seconds") > 0.0, "{run}");
}
