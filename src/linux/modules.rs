//! Finds the modules that a kernel needs to mount the host's files.

use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};

use memchr::memmem;

use crate::boot::{Compression, Kernel};

/// Each module, its option, and a text that only a kernel with it built in has.
const NEEDED: [(&str, &str, &str); 3] = [
    ("virtio_mmio", "CONFIG_VIRTIO_MMIO", "LNRO0005"),
    ("virtiofs", "CONFIG_VIRTIO_FS", "virtio-fs: "),
    ("overlay", "CONFIG_OVERLAY_FS", "overlayfs: "),
];
const EXTENSIONS: [&str; 4] = ["ko", "ko.xz", "ko.zst", "ko.gz"];
/// Enough for a module with its debugging information.
const MODULE_LIMIT: u64 = 256 << 20;
/// A bzImage names its release within this many bytes, and a vmlinux mostly within the second.
const SEARCHED: [u64; 2] = [64 << 10, 64 << 20];

/// Why a file is no kernel for `run`.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Kernel(#[from] crate::boot::Error),
    #[error("{} is not a Linux kernel; start it with `asfvm boot`", .0.display())]
    NotLinux(PathBuf),
}

/// Why a kernel cannot mount the host's files.
#[derive(Debug, thiserror::Error)]
pub enum Missing {
    #[error("the kernel was built without {0}")]
    Options(String),
    #[error(
        "the kernel needs modules for {options}, and has no lib/modules/{release} in its own \
             folder, the one above or /"
    )]
    Directory { options: String, release: String },
    #[error("the kernel's module {} is unusable: {reason}", path.display())]
    Module { path: PathBuf, reason: String },
}

/// The modules, unpacked and in the order to load them.
pub fn for_sharing(path: &Path) -> Result<Result<Vec<Vec<u8>>, Missing>, Error> {
    let installed = |release: &str| Installed::find(path, release).map(Installed::load_all);
    // Unpacking the kernel would take longer than all the rest of a warm start.
    let stated = release_in_file(path);
    if let Some(modules) = stated.as_deref().and_then(installed) {
        return Ok(modules);
    }
    let kernel = Kernel::open(path)?;
    if !kernel.is_linux() {
        return Err(Error::NotLinux(path.into()));
    }
    let release = stated.or_else(|| release(kernel.bytes())).unwrap_or_else(|| "RELEASE".into());
    Ok(installed(&release).unwrap_or_else(|| {
        let options = lacking(|_, text| memmem::find(kernel.bytes(), text.as_bytes()).is_some());
        options.map_or(Ok(Vec::new()), |options| Err(Missing::Directory { options, release }))
    }))
}

/// Those of the modules `names` that the kernel has as files, after all that they depend on.
pub fn drivers(path: &Path, names: &[&str]) -> Result<Vec<Vec<u8>>, Missing> {
    let installed = names.first().and_then(|_| Installed::find(path, &release_in_file(path)?));
    let Some(mut installed) = installed else { return Ok(Vec::new()) };
    for name in names {
        if listed(&installed.loadable, name).is_some() {
            installed.load(name)?;
        }
    }
    Ok(installed.modules)
}

/// The options of the modules that a kernel does not have, by name or by text, if there are any.
fn lacking(has: impl Fn(&str, &str) -> bool) -> Option<String> {
    let lacks = NEEDED.iter().filter(|(name, _, text)| !has(name, text));
    lacks.map(|(_, option, _)| option.to_string()).reduce(|all, next| format!("{all}, {next}"))
}

fn release_in_file(path: &Path) -> Option<String> {
    // Opening a pipe could block.
    let (file, mut start) = (path.is_file().then(|| File::open(path))?.ok()?, Vec::new());
    SEARCHED.into_iter().find_map(|length| {
        (&file).take(length).read_to_end(&mut start).ok()?;
        release(&start)
    })
}

/// What `uname -r` will say: from the header of a bzImage, or from the banner in a vmlinux.
fn release(image: &[u8]) -> Option<String> {
    const BANNER: &[u8] = b"Linux version ";
    let word_at = |at: usize| {
        let rest = image.get(at..).filter(|rest| rest.first().is_some_and(u8::is_ascii_digit))?;
        let length = rest.iter().position(|byte| !byte.is_ascii_graphic())?;
        String::from_utf8(rest[..length].into()).ok()
    };
    match image.get(0x202..0x210) {
        Some(&[b'H', b'd', b'r', b'S', .., low, high]) => {
            word_at(0x200 + usize::from(u16::from_le_bytes([low, high])))
        }
        _ => memmem::find_iter(image, BANNER).find_map(|at| word_at(at + BANNER.len())),
    }
}

/// A directory of modules, as installed or as built.
struct Installed {
    directory: PathBuf,
    release: String,
    /// The texts of `modules.builtin` and `modules.order`.
    built_in: String,
    loadable: String,
    loaded: Vec<String>,
    modules: Vec<Vec<u8>>,
}

/// The file of a module in one of those lists. Linux takes `-` and `_` in a name for the same.
fn listed<'a>(list: &'a str, name: &str) -> Option<&'a str> {
    list.lines().find(|line| {
        let stem = line.rsplit('/').next().and_then(|file| file.split('.').next());
        stem.is_some_and(|stem| stem.len() == name.len() && stem.replace('-', "_") == name)
    })
}

/// A field of the `.modinfo` section.
fn field<'a>(module: &'a [u8], name: &str) -> Option<&'a str> {
    let rest = &module[memmem::find(module, format!("\0{name}=").as_bytes())? + name.len() + 2..];
    str::from_utf8(rest.split(|&byte| byte == 0).next()?).ok()
}

impl Installed {
    fn find(kernel: &Path, release: &str) -> Option<Self> {
        let kernel = kernel.canonicalize().ok()?;
        let folder = kernel.parent()?;
        let build_tree = if folder.ends_with("arch/x86/boot") { "../../.." } else { "." };
        let roots = [".", "..", "../usr", "/"];
        let packages = roots.map(|root| folder.join(root).join("lib/modules").join(release));
        [folder.join(build_tree)].into_iter().chain(packages).find_map(|directory| {
            Some(Self {
                built_in: fs::read_to_string(directory.join("modules.builtin")).ok()?,
                loadable: fs::read_to_string(directory.join("modules.order")).unwrap_or_default(),
                directory: directory.canonicalize().ok()?,
                release: release.into(),
                loaded: Vec::new(),
                modules: Vec::new(),
            })
        })
    }

    fn load_all(mut self) -> Result<Vec<Vec<u8>>, Missing> {
        let has = |name: &str, _: &str| {
            listed(&self.built_in, name).or(listed(&self.loadable, name)).is_some()
        };
        if let Some(options) = lacking(has) {
            return Err(Missing::Options(options));
        }
        NEEDED.iter().try_for_each(|(name, ..)| self.load(name))?;
        Ok(self.modules)
    }

    /// Adds a module after those that it depends on.
    fn load(&mut self, name: &str) -> Result<(), Missing> {
        if self.loaded.iter().any(|loaded| loaded == name) || listed(&self.built_in, name).is_some()
        {
            return Ok(());
        }
        self.loaded.push(name.into());
        let stem = self.directory.join(listed(&self.loadable, name).unwrap_or(name));
        let paths = EXTENSIONS.map(|extension| stem.with_extension(extension));
        let path = paths.iter().find(|path| path.is_file()).unwrap_or(&paths[0]);
        let unusable = |reason: String| Missing::Module { path: path.clone(), reason };

        let mut module = fs::read(path).map_err(|error| unusable(error.to_string()))?;
        if let Some(format) = Compression::detect(&module) {
            module = format
                .unpack(&module, MODULE_LIMIT)
                .map_err(|error| unusable(error.to_string()))?;
        }
        if field(&module, "vermagic").and_then(|magic| magic.split(' ').next())
            != Some(&self.release)
        {
            return Err(unusable(format!("it was not built for {}", self.release)));
        }
        let dependencies = field(&module, "depends").unwrap_or_default().replace('-', "_");
        dependencies.split_terminator(',').try_for_each(|name| self.load(name))?;
        self.modules.push(module);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_build_tree_gives_its_modules_in_order_however_they_are_packed() {
        let tree = tempfile::tempdir().unwrap();
        let write = |name: &str, bytes: &[u8]| {
            let path = tree.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, bytes).unwrap();
        };
        let module = |depends| format!("\0depends={depends}\0vermagic=9.1-rc2 SMP\0").into_bytes();
        let [ring, mmio, virtiofs] = ["", "virtio-ring", "fuse,virtio-ring"].map(module);
        let mut bzimage = vec![0; 0x202];
        bzimage.extend(b"HdrS........\x10\x009.1-rc2 (me) #1");
        write("arch/x86/boot/bzImage", &bzimage);
        write("vmlinux", b"Linux version %s\0Linux version 9.1-rc2 (me)");
        write("modules.builtin", b"kernel/fs/fuse/fuse.ko\nkernel/fs/overlayfs/overlay.ko\n");
        write("modules.order", b"fs/virtiofs.o\ndrivers/virtio_mmio.o\ndrivers/virtio-ring.o\n");
        write("drivers/virtio-ring.ko", &ring);
        write("drivers/virtio_mmio.ko.zst", &zstd::encode_all(&mmio[..], 1).unwrap());
        let mut packed = Vec::new();
        flate2::read::GzEncoder::new(&virtiofs[..], Default::default())
            .read_to_end(&mut packed)
            .unwrap();
        write("fs/virtiofs.ko.gz", &packed);

        let modules = |kernel| for_sharing(&tree.path().join(kernel)).unwrap();
        for kernel in ["arch/x86/boot/bzImage", "vmlinux"] {
            assert_eq!(modules(kernel).unwrap(), [&ring[..], &mmio, &virtiofs]);
        }
        let complaint = || modules("vmlinux").unwrap_err().to_string();
        write("vmlinux", b"Linux version 9.2 (me)");
        assert!(complaint().ends_with("virtio_mmio.ko.zst is unusable: it was not built for 9.2"));
        write("modules.builtin", b"");
        assert_eq!(complaint(), "the kernel was built without CONFIG_OVERLAY_FS");
    }
}
