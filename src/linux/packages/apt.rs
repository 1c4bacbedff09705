//! Downloads packages through the host's apt, without root.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs, mem};

use super::{Error, KERNEL_PARTS, files_in, unwritable};

/// The system's hooks write outside the private directories, which takes root.
const PRIVATE_APT_CONFIG: &str = "#clear APT::Update::Pre-Invoke;\n\
                                  #clear APT::Update::Post-Invoke;\n\
                                  #clear APT::Update::Post-Invoke-Success;\n\
                                  Acquire::Languages \"none\";\n";

pub fn is_installed() -> bool {
    let path = env::var_os("PATH").unwrap_or_default();
    env::split_paths(&path).any(|folder| folder.join("apt-get").is_file())
}

/// Downloads the first of `names` that apt knows. Returns that name, and the archives.
pub fn download<'a>(names: &[&'a str], directory: &Path) -> Result<(&'a str, Vec<PathBuf>), Error> {
    let mut apt = Apt { directory, options: Vec::new() };
    let name = match apt.download(names) {
        // The system's lists may be empty, or name a version that the mirror has dropped.
        Err(Error::Failed { .. }) => {
            let updated = apt.use_private_lists();
            // One source that is down fails the update, but need not be the one we want.
            apt.download(names).map_err(|error| updated.err().unwrap_or(error))?
        }
        result => result?,
    };
    Ok((name, apt.archives()))
}

/// The parts of a kernel among the dependencies that `apt-cache depends` lists. Of alternatives,
/// all but the last are marked with a bar, and the first is taken.
fn kernel_parts(listing: &str) -> impl Iterator<Item = &str> {
    let mut after_bar = false;
    let lines = listing.lines().map(str::trim).filter(|line| line.contains(": "));
    let firsts = lines.filter(move |line| !mem::replace(&mut after_bar, line.starts_with('|')));
    let names = firsts.filter_map(|line| line.trim_start_matches('|').strip_prefix("Depends: "));
    names.filter(|name| KERNEL_PARTS.iter().any(|part| name.starts_with(part)))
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

    fn archives(&self) -> Vec<PathBuf> {
        let mut files = files_in(self.directory);
        files.retain(|path| path.extension().is_some_and(|extension| extension == "deb"));
        files
    }

    fn download<'a>(&self, names: &[&'a str]) -> Result<&'a str, Error> {
        let mut failure = Error::Incomplete;
        for name in names {
            match self.packages_of(name) {
                Ok(packages) => {
                    // An earlier attempt may have left parts of another version.
                    let cleared = self.archives().iter().try_for_each(fs::remove_file);
                    cleared.map_err(unwritable(self.directory))?;
                    output_of(self.command("apt-get").arg("download").args(packages))?;
                    return Ok(name);
                }
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    /// The packages that hold the files of `name`. That of a kernel is empty, and depends on the
    /// parts of the current version, some of them through others.
    fn packages_of(&self, name: &str) -> Result<Vec<String>, Error> {
        let (mut packages, mut visited) = (vec![name.to_owned()], 0);
        while let Some(package) = packages.get(visited) {
            let listing = output_of(self.command("apt-cache").args(["depends", package]))?;
            // Of a name that other packages only mention, apt prints that name and no error.
            if listing.trim().starts_with('<') {
                let message = format!("there is no package {package}");
                return Err(Error::Failed { tool: "apt-cache".into(), message });
            }
            for part in kernel_parts(&listing) {
                if !packages.iter().any(|known| known == part) {
                    packages.push(part.into());
                }
            }
            visited += 1;
        }
        Ok(packages.split_off(usize::from(packages.len() > 1)))
    }

    fn use_private_lists(&mut self) -> Result<(), Error> {
        let [config, lists] = ["apt.conf", "lists"].map(|name| self.directory.join(name));
        fs::write(&config, PRIVATE_APT_CONFIG)
            .and_then(|()| fs::create_dir_all(lists.join("partial")))
            .map_err(unwritable(self.directory))?;
        self.options = vec!["-c".into(), config.into()];
        for (name, path) in [("Dir::State::Lists=", &*lists), ("Dir::Cache=", self.directory)] {
            self.options
                .extend(["-o".into(), [name.as_ref(), path.as_os_str()].into_iter().collect()]);
        }
        output_of(self.command("apt-get").arg("update")).map(drop)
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
