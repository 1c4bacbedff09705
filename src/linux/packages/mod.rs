//! Debian packages, unpacked in the user's cache: those that apt fetches, and those that the user
//! names.

mod apt;

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::SystemTime;

use xxhash_rust::xxh3::Xxh3Default;

pub use self::apt::is_installed as has_apt;
use crate::host::cache;
use crate::host::progress::Progress;

const MAGIC: &[u8; 14] = b"!<arch>\ndebian";
/// Four times Debian's largest kernel with its modules.
const UNPACKED_LIMIT: u64 = 2 << 30;
/// How many of the user's packages stay unpacked in the cache.
const KEPT: usize = 4;

/// How the names of a kernel's packages begin. Debian 12 has all of a kernel in the first. Ubuntu
/// keeps the modules apart, and later Debians also the kernel's file and its lists of modules.
const KERNEL_PARTS: [&str; 4] = ["linux-image-", "linux-binary-", "linux-modules-", "linux-base-"];

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    NoCache(#[from] cache::Missing),
    #[error("cannot write to {} ({source}); set XDG_CACHE_HOME to another place", path.display())]
    Cache { path: PathBuf, source: io::Error },
    #[error("cannot run {tool}: {source}")]
    Tool { tool: String, source: io::Error },
    #[error("{tool} failed: {message}")]
    Failed { tool: String, message: String },
    #[error("it unpacks to more than {} GiB", UNPACKED_LIMIT >> 30)]
    TooLarge,
    #[error("unpacking it failed ({0})")]
    Unpacking(String),
    #[error("the package lacks the file that asfvm needs")]
    Incomplete,
}

/// Finds the file that asfvm needs in an unpacked tree.
pub type Pick = fn(&Path) -> Option<PathBuf>;

/// A package that apt can fetch.
pub struct Package {
    /// What different distributions call it. The first that apt knows is fetched.
    pub names: &'static [&'static str],
    pub pick: Pick,
}

impl Package {
    /// For messages.
    pub fn title(&self) -> String {
        self.names.join(" or ")
    }

    /// The file, if the package was fetched before.
    pub fn cached(&self) -> Option<PathBuf> {
        let cache = cache::directory().ok()?;
        self.names.iter().find_map(|name| (self.pick)(&cache.join(name)))
    }

    /// Fetches the package, unless another asfvm has just done so, and returns the file.
    pub fn fetch(&self) -> Result<PathBuf, Error> {
        let _progress = Progress::new(format!("fetching {}, once", self.title()));
        let store = Store::lock(cache::directory()?)?;
        if let Some(file) = self.cached() {
            return Ok(file);
        }
        store.add(self.pick, |staging| apt::download(self.names, staging))
    }
}

/// Whether this is the file of a Debian package.
pub fn is_package(path: &Path) -> bool {
    let mut magic = [0; MAGIC.len()];
    // Opening a pipe could block.
    path.is_file()
        && File::open(path).and_then(|mut file| file.read_exact(&mut magic)).is_ok()
        && magic == *MAGIC
}

/// Unpacks a kernel's package together with its other parts, unless that was done before.
pub fn open(package: &Path, pick: Pick) -> Result<PathBuf, Error> {
    let archives = with_other_parts(package);
    let mut identity = Xxh3Default::new();
    for about in archives.iter().flat_map(fs::metadata) {
        let parts = [about.dev(), about.ino(), about.ctime() as u64, about.ctime_nsec() as u64];
        identity.update(parts.map(u64::to_le_bytes).as_flattened());
    }
    let name = format!("{:016x}", identity.digest());

    let store = Store::lock(cache::directory()?.join("packages"))?;
    let home = store.folder.join(&name);
    let file = match pick(&home) {
        Some(file) => file,
        None => {
            let _progress = Progress::new(format!("unpacking {}, once", package.display()));
            store.add(pick, |_| Ok((&name, archives)))?
        }
    };
    File::open(&home)
        .and_then(|folder| folder.set_modified(SystemTime::now()))
        .and_then(|()| store.keep_newest(KEPT))
        .map_err(unwritable(&store.folder))?;
    Ok(file)
}

/// A package, and those in its folder that hold the rest of the same kernel. They are known by the
/// names that apt gives them: `PART-RELEASE_VERSION_ARCH.deb`.
fn with_other_parts(package: &Path) -> Vec<PathBuf> {
    let part_and_release = |path: &Path| {
        let (name, _) = path.file_name()?.to_str()?.split_once('_')?;
        let part = KERNEL_PARTS.into_iter().find(|part| name.starts_with(part))?;
        Some((part, name[part.len()..].trim_start_matches("unsigned-").to_owned()))
    };
    let mut archives = vec![package.to_owned()];
    if let Some((own_part, release)) = part_and_release(package) {
        let beside = files_in(&package.with_file_name("."));
        for part in KERNEL_PARTS.into_iter().filter(|&part| part != own_part) {
            let wanted = Some((part, release.clone()));
            let found = beside.iter().filter(|path| part_and_release(path) == wanted);
            archives.extend(found.filter(|path| is_package(path)).max().cloned());
        }
    }
    archives
}

/// A folder that cannot be read has none.
pub fn files_in(folder: &Path) -> Vec<PathBuf> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path()).collect()
}

fn unwritable(folder: &Path) -> impl FnOnce(io::Error) -> Error {
    |source| Error::Cache { path: folder.into(), source }
}

/// A folder of unpacked packages. Other asfvm processes wait for it until this is dropped.
struct Store {
    folder: PathBuf,
    _lock: File,
}

impl Store {
    fn lock(folder: PathBuf) -> Result<Self, Error> {
        let lock = fs::create_dir_all(&folder).and_then(|()| File::create(folder.join("lock")));
        let lock = lock.and_then(|file| file.lock().map(|()| file)).map_err(unwritable(&folder))?;
        Ok(Self { folder, _lock: lock })
    }

    /// Unpacks archives into one tree, which appears whole or not at all. `obtain` gets a folder to
    /// download to, and returns the tree's name and the archives.
    fn add<'a>(
        &self,
        pick: Pick,
        obtain: impl FnOnce(&Path) -> Result<(&'a str, Vec<PathBuf>), Error>,
    ) -> Result<PathBuf, Error> {
        // Under the lock, whatever is here was left by a run that was killed.
        let staging = self.folder.join("partial");
        let tree = staging.join("tree");
        remove_tree(&staging)
            .and_then(|()| fs::create_dir_all(&tree))
            .map_err(unwritable(&self.folder))?;
        let added = obtain(&staging).and_then(|(name, archives)| {
            archives.iter().try_for_each(|archive| unpack(archive, &tree, UNPACKED_LIMIT))?;
            let home = self.folder.join(name);
            File::open(pick(&tree).ok_or(Error::Incomplete)?)
                .and_then(|file| file.sync_all())
                .and_then(|()| remove_tree(&home))
                .and_then(|()| fs::rename(&tree, &home))
                .map_err(unwritable(&self.folder))?;
            pick(&home).ok_or(Error::Incomplete)
        });
        remove_tree(&staging).map_err(unwritable(&self.folder))?;
        added
    }

    /// Deletes all trees but those that were used last.
    fn keep_newest(&self, count: usize) -> io::Result<()> {
        let trees = files_in(&self.folder).into_iter().filter(|path| path.is_dir());
        let dated = trees.filter_map(|tree| Some((tree.metadata().ok()?.modified().ok()?, tree)));
        let mut dated: Vec<_> = dated.collect();
        dated.sort();
        dated.iter().rev().skip(count).try_for_each(|(_, tree)| remove_tree(tree))
    }
}

fn remove_tree(path: &Path) -> io::Result<()> {
    match fs::remove_dir_all(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        result => result,
    }
}

/// The archive passes through us, so that it can be cut off at `limit` bytes.
fn unpack(package: &Path, folder: &Path, limit: u64) -> Result<(), Error> {
    let start = |command: &mut Command| {
        let tool = command.get_program().to_string_lossy().into_owned();
        command.spawn().map_err(|source| Error::Tool { tool, source })
    };
    let mut dpkg = Command::new("dpkg-deb");
    dpkg.args(["--fsys-tarfile", "--"]).arg(package).stdin(Stdio::null());
    let mut dpkg = start(dpkg.stdout(Stdio::piped()).stderr(Stdio::piped()))?;
    let mut tar = Command::new("tar");
    tar.args(["-x", "--no-same-owner", "--no-same-permissions", "-C"]).arg(folder);
    let mut tar = start(tar.stdin(Stdio::piped()).stderr(Stdio::null()))?;

    let (from, mut to) = dpkg.stdout.take().zip(tar.stdin.take()).expect("both were asked for");
    let copied = io::copy(&mut from.take(limit), &mut to);
    drop(to);
    let failure = |error: io::Error| Error::Unpacking(error.to_string());
    let (read, written) = (dpkg.wait_with_output().map_err(failure)?, tar.wait().map_err(failure)?);
    if copied.as_ref().is_ok_and(|&bytes| bytes == limit) {
        Err(Error::TooLarge)
    } else if copied.is_ok() && !read.status.success() {
        let said = String::from_utf8_lossy(&read.stderr);
        Err(Error::Unpacking(said.lines().next().unwrap_or_default().into()))
    } else if !written.success() {
        Err(Error::Unpacking("tar could not write it to the cache".into()))
    } else {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linux::lookup::{self, kernel};

    #[test]
    fn a_package_is_cut_off_at_the_limit_and_a_short_one_is_refused() {
        let folder = tempfile::tempdir().unwrap();
        let script = "mkdir -p tree/DEBIAN tree/boot out && chmod 755 tree/DEBIAN &&
            printf 'Package: k\\nVersion: 1\\nArchitecture: all\\n' >tree/DEBIAN/control &&
            seq 100000 >tree/boot/vmlinuz-1 && dpkg-deb -b tree k.deb && head -c 2000 k.deb >short";
        let built = Command::new("sh").args(["-c", script]).current_dir(&folder).output().unwrap();
        assert!(built.status.success(), "{built:?}");
        let [package, short, out] = ["k.deb", "short", "out"].map(|name| folder.path().join(name));
        assert!(matches!(kernel(Some(&out)), Err(lookup::Error::EmptyFolder(_))));
        assert!(matches!(unpack(&package, &out, 100_000), Err(Error::TooLarge)));
        assert!(matches!(unpack(&short, &out, 1 << 20), Err(Error::Unpacking(_))));
        unpack(&package, &out, 1 << 20).unwrap();
        assert_eq!(kernel(Some(&out)).unwrap().metadata().unwrap().len(), 588_895);
    }
}
