//! The boot cache: snapshots of guests whose init is waiting for its job.
//!
//! The cache is disposable. Whatever goes wrong with it costs a cold boot and nothing else.

use std::fs::{self, DirEntry, File, OpenOptions};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use serde::{Deserialize, Serialize};

use crate::boot::Kernel;
use crate::devices::Peripherals;
use crate::devices::channel::{Channel, ChannelState};
use crate::host::cache;
use crate::launch::session::{Guest, Session};
use crate::launch::{Error, Options};
use crate::linux::modules;
use crate::vm::{Machine, Snapshot};

const DIRECTORY: &str = "boots";
/// The entries used least recently go when all together exceed this.
const MAX_BYTES: u64 = 2 << 30;
/// How long to wait for another asfvm's boot, which may have been suspended.
const PATIENCE: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(20);
/// How long a booted kernel gets to finish its background work, which each warm start would repeat.
const SETTLING: Duration = Duration::from_millis(500);

/// A boot that can be kept: one whose init opens the channel and then waits for it.
pub struct Boot<'a> {
    pub kernel: &'a Path,
    pub initrd: &'a [u8],
    pub command_line: &'a str,
    pub peripherals: Peripherals,
    /// Whether another job would boot the same way.
    pub reusable: bool,
}

/// What tells a file from its replacement.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Identity(u64, u64, u64, i64, i64);

impl Identity {
    fn of(path: &Path) -> io::Result<Self> {
        let file = fs::metadata(path)?;
        Ok(Self(file.dev(), file.ino(), file.size(), file.mtime(), file.mtime_nsec()))
    }
}

/// What an entry holds beside the machine.
#[derive(Serialize, Deserialize)]
struct Attachment {
    /// Of asfvm itself and of the kernel.
    sources: [Identity; 2],
    channel: ChannelState,
}

struct Entry {
    path: PathBuf,
    sources: [Identity; 2],
}

impl Entry {
    /// A newer asfvm or a rebuilt kernel has the same entry, and so replaces its contents.
    fn of(options: &Options, boot: &Boot) -> io::Result<Self> {
        let mut name = DefaultHasher::new();
        (options.cpus, options.memory, options.model.to_string()).hash(&mut name);
        // All seeds share a boot, which must be just what a cold start would have made.
        options.seed.map(|_| options.isa.to_string()).hash(&mut name);
        (fs::canonicalize(boot.kernel)?, boot.initrd, boot.command_line).hash(&mut name);
        let directory = cache::directory().map_err(io::Error::other)?.join(DIRECTORY);
        fs::create_dir_all(&directory)?;
        Ok(Self {
            path: directory.join(format!("{:016x}", name.finish())),
            sources: [Identity::of(Path::new("/proc/self/exe"))?, Identity::of(boot.kernel)?],
        })
    }

    fn resume(&self, session: &Session, boot: &Boot, channel: &Channel) -> io::Result<Machine> {
        let file = File::open(&self.path)?;
        let (snapshot, attachment) = Snapshot::read::<Attachment>(&file)?;
        if attachment.sources != self.sources {
            return Err(io::Error::other("asfvm or the kernel has changed"));
        }
        let machine =
            session.resume(snapshot, boot.peripherals.clone()).map_err(io::Error::other)?;
        channel.restore(attachment.channel);
        // A cache that is read-only still serves.
        _ = file.set_modified(SystemTime::now());
        Ok(machine)
    }

    /// Takes the right to write the entry. It is a lock on the file that becomes the entry.
    fn claim(&self) -> io::Result<Option<File>> {
        let path = self.path.with_extension("partial");
        let file =
            OpenOptions::new().write(true).create(true).truncate(false).mode(0o600).open(&path)?;
        // The last holder may have renamed or removed the file before it let go.
        let is_current =
            |file: &File| Ok::<_, io::Error>(fs::metadata(&path)?.ino() == file.metadata()?.ino());
        match file.try_lock() {
            Ok(()) => Ok(is_current(&file).unwrap_or(false).then_some(file)),
            Err(fs::TryLockError::WouldBlock) => Ok(None),
            Err(fs::TryLockError::Error(error)) => Err(error),
        }
    }

    fn store(&self, mut file: File, snapshot: &Snapshot, channel: ChannelState) -> io::Result<()> {
        let partial = self.path.with_extension("partial");
        let stored = (file.set_len(0))
            .and_then(|()| {
                snapshot.write(&mut file, &Attachment { sources: self.sources.clone(), channel })
            })
            .and_then(|()| file.sync_all())
            .and_then(|()| fs::rename(&partial, &self.path));
        if stored.is_err() {
            fs::remove_file(partial)?;
        }
        stored.and_then(|()| trim(self.path.parent().unwrap_or(&self.path), MAX_BYTES))
    }
}

/// Removes the files that were used least recently, until the rest fit. Runs that have one
/// mapped keep it.
fn trim(directory: &Path, room: u64) -> io::Result<()> {
    let describe = |entry: DirEntry| {
        let file = entry.metadata().ok()?;
        Some((file.modified().ok()?, file.len(), entry.path()))
    };
    let mut files: Vec<_> = fs::read_dir(directory)?.flatten().filter_map(describe).collect();
    files.sort();
    let mut total: u64 = files.iter().map(|(_, len, _)| len).sum();
    for (_, len, path) in files {
        if total > room || room == 0 {
            // Another run may be trimming too.
            fs::remove_file(path).or_else(|error| {
                if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) }
            })?;
            total -= len;
        }
    }
    Ok(())
}

/// Empties the boot cache. The downloaded kernel stays.
pub fn clear_cache() -> Result<(), Error> {
    let directory = cache::directory().map_err(io::Error::other).map(|cache| cache.join(DIRECTORY));
    let cleared = directory
        .and_then(|directory| if directory.exists() { trim(&directory, 0) } else { Ok(()) });
    cleared.map_err(Error::host("clear the boot cache"))
}

/// A machine whose init is ready for its job, or will be: from the cache, or else booted and kept
/// there. The channel is joined to it, and must not have carried anything yet.
pub fn start(
    options: &Options,
    session: &Session,
    boot: Boot,
    channel: &Channel,
) -> Result<Machine, Error> {
    let usable = options.cache && boot.reusable;
    let entry = usable.then(|| Entry::of(options, &boot).inspect_err(note).ok()).flatten();
    let (began, mut claim) = (Instant::now(), None);
    while let Some(entry) = &entry {
        // This is tried once more after the claim, as its last holder may just have finished.
        if let Ok(machine) = entry.resume(session, &boot, channel).inspect_err(note) {
            connect(channel, &machine);
            return Ok(machine);
        }
        if claim.is_some() || began.elapsed() > PATIENCE || session.is_over() {
            break;
        }
        let Ok(claimed) = entry.claim().inspect_err(note) else { break };
        if claimed.is_none() {
            thread::sleep(POLL);
        }
        claim = claimed;
    }

    let kernel = Kernel::open(boot.kernel)?;
    if !kernel.is_linux() {
        return Err(modules::Error::NotLinux(boot.kernel.into()).into());
    }
    let Boot { initrd, command_line, peripherals, .. } = boot;
    let guest = Guest { kernel: &kernel, initrd: Some(initrd), command_line, peripherals };
    let mut machine = session.build_shared(&guest)?;
    let peripherals = guest.peripherals;
    drop(kernel);
    let wanted = claim.is_some() || options.seed.is_some();
    if let Some(snapshot) = wanted.then(|| settle(&mut machine, channel)).flatten() {
        if let (Some(entry), Some(file)) = (entry, claim) {
            _ = entry.store(file, &snapshot, channel.save()).inspect_err(note);
        }
        // A seeded run starts from the snapshot in any case, and keeps no trace of the boot.
        if options.seed.is_some() {
            drop(machine);
            session.console.clear();
            machine = session.resume(snapshot, peripherals)?;
        }
    }
    connect(channel, &machine);
    Ok(machine)
}

/// Runs until init waits for its job, unless the machine ends first.
fn settle(machine: &mut Machine, channel: &Channel) -> Option<Snapshot> {
    let (clock, mut asked) = (machine.handle().clock().clone(), None);
    let mut ready = |idle| {
        let now = Duration::from_nanos(clock.nanos());
        channel.guest_waits() && (idle || now > *asked.get_or_insert(now) + SETTLING)
    };
    loop {
        let snapshot = machine.run_to_snapshot(&mut ready);
        if snapshot.is_some() || machine.has_ended() {
            return snapshot;
        }
    }
}

/// The console's is the one interrupt that init can sleep on without a driver. If it has no room
/// for this byte, it holds others that will do.
fn connect(channel: &Channel, machine: &Machine) {
    let handle = machine.handle();
    channel.connect(move || _ = handle.console_input(b"!"));
}

fn note(error: &io::Error) {
    log::debug!("boot cache: {error}");
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn trimming_takes_the_oldest_first() {
        let directory = tempfile::tempdir().unwrap();
        for (name, age) in [("b", 30), ("a", 10), ("c", 20)] {
            let file = File::create(directory.path().join(name)).unwrap();
            file.set_len(100).unwrap();
            file.set_modified(SystemTime::now() - Duration::from_secs(age)).unwrap();
        }
        let left = |room| {
            trim(directory.path(), room).unwrap();
            ["a", "b", "c"].map(|name| directory.path().join(name).exists())
        };
        assert_eq!(
            [left(300), left(299), left(100)],
            [[true; 3], [true, false, true], [true, false, false]]
        );
    }
}
