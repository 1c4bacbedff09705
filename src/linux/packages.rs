//! Debian packages, fetched through the host's apt without root and unpacked in the user's cache.

use std::env;
use std::ffi::OsString;
use std::fs::{self, File};
use std::io;
use std::path::{self, Path, PathBuf};
use std::process::{Command, Stdio};

use rustix::fs::{FlockOperation, flock};

use crate::host::progress::Progress;

/// The system's hooks write outside the private directories, which takes root.
const PRIVATE_APT_CONFIG: &str = "#clear APT::Update::Pre-Invoke;\n\
                                  #clear APT::Update::Post-Invoke;\n\
                                  #clear APT::Update::Post-Invoke-Success;\n\
                                  Acquire::Languages \"none\";\n";

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("there is no cache directory, as neither XDG_CACHE_HOME nor HOME is set")]
    NoCache,
    #[error("cannot write to {} ({source}); set XDG_CACHE_HOME to another place", path.display())]
    Cache { path: PathBuf, source: io::Error },
    #[error("cannot run {tool}: {source}")]
    Tool { tool: String, source: io::Error },
    #[error("{tool} failed: {message}")]
    Failed { tool: String, message: String },
    #[error("the package {0} lacks the file that asfvm needs")]
    Incomplete(String),
}

/// A package of which asfvm needs one file.
pub struct Package {
    pub name: &'static str,
    /// The package is empty, and depends on the current version's, whose name has this prefix.
    pub stands_for: Option<&'static str>,
    /// Finds the file in the unpacked tree.
    pub pick: fn(&Path) -> Option<PathBuf>,
}

/// asfvm's directory in the user's cache.
pub fn cache_directory() -> Result<PathBuf, Error> {
    let chosen = env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let base = chosen.or_else(|| path::absolute(env::home_dir()?.join(".cache")).ok());
    Ok(base.ok_or(Error::NoCache)?.join("asfvm"))
}

impl Package {
    /// The file, if the package was fetched before.
    pub fn cached(&self) -> Option<PathBuf> {
        (self.pick)(&cache_directory().ok()?.join(self.name))
    }

    /// Fetches the package, unless another asfvm has just done so, and returns the file.
    pub fn fetch(&self) -> Result<PathBuf, Error> {
        let cache = cache_directory()?;
        let cache_error = |source| Error::Cache { path: cache.clone(), source };
        let _progress = Progress::new(format!("fetching {}, once", self.name));
        let _lock = lock(&cache).map_err(cache_error)?;
        if let Some(file) = self.cached() {
            return Ok(file);
        }

        // Under the lock, whatever is here was left by a run that was killed.
        let staging = cache.join("partial");
        remove_tree(&staging).and_then(|()| fs::create_dir(&staging)).map_err(cache_error)?;
        let result = self.unpack_in(&staging).and_then(|(tree, file)| {
            let home = cache.join(self.name);
            File::open(file)
                .and_then(|file| file.sync_all())
                .and_then(|()| remove_tree(&home))
                .and_then(|()| fs::rename(tree, &home))
                .map_err(cache_error)
        });
        remove_tree(&staging).map_err(cache_error)?;
        result?;
        self.cached().ok_or_else(|| Error::Incomplete(self.name.into()))
    }

    /// Returns the unpacked tree and the file in it.
    fn unpack_in(&self, staging: &Path) -> Result<(PathBuf, PathBuf), Error> {
        let mut apt = Apt { directory: staging, options: Vec::new() };
        match self.download(&apt) {
            // The system's lists may be empty, or name a version that the mirror has dropped.
            Err(Error::Failed { .. }) => {
                let updated = apt.use_private_lists();
                // One source that is down fails the update, but need not be the one we want.
                self.download(&apt).map_err(|error| updated.err().unwrap_or(error))?;
            }
            result => result?,
        }

        let incomplete = || Error::Incomplete(self.name.into());
        let archive = fs::read_dir(staging)
            .into_iter()
            .flatten()
            .filter_map(|entry| Some(entry.ok()?.path()))
            .find(|path| path.extension().is_some_and(|extension| extension == "deb"))
            .ok_or_else(incomplete)?;
        let tree = staging.join("tree");
        output_of(Command::new("dpkg-deb").arg("--extract").arg(archive).arg(&tree))?;
        let file = (self.pick)(&tree).ok_or_else(incomplete)?;
        Ok((tree, file))
    }

    fn download(&self, apt: &Apt) -> Result<(), Error> {
        let Some(prefix) = self.stands_for else { return apt.get(&["download", self.name]) };
        let listing = output_of(apt.command("apt-cache").args(["depends", self.name]))?;
        let current = listing
            .lines()
            .filter_map(|line| line.trim().strip_prefix("Depends: "))
            .find(|name| name.starts_with(prefix));
        apt.get(&["download", current.unwrap_or(self.name)])
    }
}

/// The host's apt, working in `directory`.
struct Apt<'a> {
    directory: &'a Path,
    options: Vec<OsString>,
}

impl Apt<'_> {
    fn command(&self, tool: &str) -> Command {
        let mut command = Command::new(tool);
        command.args(&self.options).current_dir(self.directory).env("LC_ALL", "C");
        command
    }

    fn get(&self, arguments: &[&str]) -> Result<(), Error> {
        output_of(self.command("apt-get").args(arguments)).map(drop)
    }

    fn use_private_lists(&mut self) -> Result<(), Error> {
        let [config, lists] = ["apt.conf", "lists"].map(|name| self.directory.join(name));
        fs::write(&config, PRIVATE_APT_CONFIG)
            .and_then(|()| fs::create_dir_all(lists.join("partial")))
            .map_err(|source| Error::Cache { path: self.directory.into(), source })?;
        self.options = vec!["-c".into(), config.into()];
        for (name, path) in [("Dir::State::Lists=", &*lists), ("Dir::Cache=", self.directory)] {
            self.options
                .extend(["-o".into(), [name.as_ref(), path.as_os_str()].into_iter().collect()]);
        }
        self.get(&["update"])
    }
}

fn output_of(command: &mut Command) -> Result<String, Error> {
    let tool = command.get_program().to_string_lossy().into_owned();
    match command.stdin(Stdio::null()).output() {
        Ok(output) if output.status.success() => Ok(String::from_utf8_lossy(&output.stdout).into()),
        Ok(output) => {
            let text = String::from_utf8_lossy(&output.stderr);
            let first_error = text.lines().find_map(|line| line.strip_prefix("E: "));
            Err(Error::Failed { tool, message: first_error.unwrap_or(text.trim()).into() })
        }
        Err(source) => Err(Error::Tool { tool, source }),
    }
}

/// Holds other asfvm processes off the cache until the file is dropped.
pub fn lock(cache: &Path) -> io::Result<File> {
    fs::create_dir_all(cache)?;
    let file = File::create(cache.join("lock"))?;
    flock(&file, FlockOperation::LockExclusive)?;
    Ok(file)
}

pub fn remove_tree(path: &Path) -> io::Result<()> {
    match fs::remove_dir_all(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        result => result,
    }
}
