//! The disks and the network card of `boot`: opening what the user named, or saying why not.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, FileTypeExt, OpenOptionsExt};
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::boot::Compression;
use crate::devices::{Block, Entropy, Network, Peripherals, SECTOR, VirtioDevice, layout};
use crate::launch::Ending;
use crate::launch::session::Control;

/// The network card and the entropy device take the other slots.
const MAX_DISKS: usize = layout::virtio::MAX_DEVICES - 2;
/// Formats that the guest could only take for damaged disks, each with its name in qemu-img.
const CONTAINERS: [(usize, &[u8], &str); 4] = [
    (0, b"QFI\xFB", "qcow2"),
    (0, b"KDMV", "vmdk"),
    (0, b"vhdxfile", "vhdx"),
    (0x40, b"\x7F\x10\xDA\xBE", "vdi"),
];

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("a machine has at most {MAX_DISKS} disks")]
    TooManyDisks,
    #[error("cannot use the disk {}: {fault}", path.display())]
    Disk { path: PathBuf, fault: DiskFault },
    #[error(
        "there is no network interface {0}; make one as root with `ip tuntap add {0} mode tap user \
         $USER`"
    )]
    NoTap(String),
    #[error("cannot use the tap device {name}: {}", match source.raw_os_error() {
        Some(libc::EINVAL) => "it is no tap with a single queue; make one with `ip tuntap add`".into(),
        Some(libc::EBUSY) => "another program has it; give each guest a tap of its own".into(),
        Some(libc::EPERM) => "it is not yours; make it with `ip tuntap add … user $USER`".into(),
        _ => format!("/dev/net/tun: {source}"),
    })]
    Tap { name: String, source: io::Error },
    #[error("a network cannot repeat itself for a seeded run; drop --tap or --seed")]
    SeededNetwork,
}

#[derive(Debug, thiserror::Error)]
pub enum DiskFault {
    #[error(transparent)]
    Host(#[from] io::Error),
    #[error("you may not write to it; add `:ro` to its name, or use a copy")]
    Unwritable,
    #[error("it is neither a file nor a block device; make an image with `mkfs.ext4 -d FOLDER`")]
    NoImage,
    #[error("it is in use; only read-only disks (`FILE:ro`) can be shared")]
    InUse,
    #[error("it is a {0} image; convert it with `qemu-img convert -f {0} -O raw`")]
    Container(&'static str),
    #[error("it is compressed; unpack it first, or if it is an initrd, give it to --initrd")]
    Compressed,
    #[error("it is a kernel or a program; give a kernel to --kernel, and --disk a raw image")]
    Program,
    #[error(
        "its {0} bytes are not one or more sectors of {SECTOR}; if it was cut short, copy it again, \
         and otherwise pad it with `truncate -s %{SECTOR}`"
    )]
    Size(u64),
    #[error(
        "the host failed a request: {error}. The guest was stopped, and all that it had flushed is \
         on the disk{}",
        if matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded) {
            "; free some space, and boot it again"
        } else {
            ""
        }
    )]
    Failed { error: io::Error },
}

/// An argument of `--disk`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Disk {
    pub path: PathBuf,
    pub writable: bool,
}

impl From<OsString> for Disk {
    fn from(text: OsString) -> Self {
        let text = text.as_bytes();
        let read_only = text.strip_suffix(b":ro");
        let path = read_only.or(text.strip_suffix(b":rw")).unwrap_or(text);
        Self { path: OsStr::from_bytes(path).into(), writable: read_only.is_none() }
    }
}

/// What the user wants beside the console.
#[derive(Default)]
pub struct Hardware {
    pub disks: Vec<Disk>,
    pub tap: Option<String>,
}

impl Hardware {
    /// The modules with which Linux drives it.
    pub fn drivers(&self) -> Vec<&'static str> {
        let wanted = [(!self.disks.is_empty(), "virtio_blk"), (self.tap.is_some(), "virtio_net")];
        let own: Vec<_> =
            wanted.into_iter().filter_map(|(has, name)| has.then_some(name)).collect();
        if own.is_empty() { own } else { [&["virtio_mmio"], &own[..]].concat() }
    }

    /// The disks in order, then the network card, then the entropy device.
    pub fn open(&self, seed: Option<u64>, control: &Control) -> Result<Peripherals, Error> {
        fn shared(device: impl VirtioDevice + 'static) -> Arc<Mutex<dyn VirtioDevice>> {
            Arc::new(Mutex::new(device))
        }
        if self.disks.len() > MAX_DISKS {
            return Err(Error::TooManyDisks);
        }
        let mut virtio = Vec::new();
        for (number, disk) in self.disks.iter().enumerate() {
            let (path, control) = (disk.path.clone(), control.clone());
            let about = move |fault| Error::Disk { path: path.clone(), fault };
            let (image, sectors) = open_disk(disk).map_err(&about)?;
            let on_error = Box::new(move |error| {
                control.end(Ending::Failed(about(DiskFault::Failed { error }).into()));
            });
            let id = format!("disk{number}");
            virtio.push(shared(Block::new(image, sectors, disk.writable, id, on_error)));
        }
        match &self.tap {
            Some(_) if seed.is_some() => return Err(Error::SeededNetwork),
            Some(name) => virtio.push(shared(open_tap(name)?)),
            None => {}
        }
        virtio.push(shared(Entropy::new(seed)));
        Ok(Peripherals { virtio, ..Peripherals::default() })
    }
}

/// Returns the image, locked, and its size in sectors.
fn open_disk(disk: &Disk) -> Result<(File, u64), DiskFault> {
    let kind = disk.path.metadata()?.file_type();
    if !(kind.is_file() || kind.is_block_device()) {
        return Err(DiskFault::NoImage);
    }
    // The flag makes Linux refuse a block device that is mounted.
    let exclusive = if disk.writable && kind.is_block_device() { libc::O_EXCL } else { 0 };
    let opened =
        File::options().read(true).write(disk.writable).custom_flags(exclusive).open(&disk.path);
    let mut image = opened.map_err(|error| match error.raw_os_error() {
        Some(libc::EBUSY) => DiskFault::InUse,
        Some(libc::EACCES | libc::EROFS) if File::open(&disk.path).is_ok() => DiskFault::Unwritable,
        _ => error.into(),
    })?;
    lock(&image, disk.writable)?;

    let (size, mut start) = (image.seek(SeekFrom::End(0))?, [0; 2 * SECTOR as usize]);
    image.read_at(&mut start, 0)?;
    let has = |offset: usize, magic: &[u8]| start[offset..].starts_with(magic);
    if let Some((_, _, name)) = CONTAINERS.into_iter().find(|&(at, magic, _)| has(at, magic)) {
        return Err(DiskFault::Container(name));
    }
    // What a guest has written to its first sector must not lock its user out.
    if size == 0 || !size.is_multiple_of(SECTOR) {
        return Err(match Compression::detect(&start) {
            Some(_) => DiskFault::Compressed,
            None if has(0, b"\x7FELF") || has(0x202, b"HdrS") => DiskFault::Program,
            None => DiskFault::Size(size),
        });
    }
    Ok((image, size / SECTOR))
}

/// QEMU takes locks of this kind too, so neither program can use what the other writes to.
fn lock(image: &File, exclusive: bool) -> Result<(), DiskFault> {
    let kind = if exclusive { libc::F_WRLCK } else { libc::F_RDLCK };
    let whole = libc::flock { l_type: kind as i16, l_whence: 0, l_start: 0, l_len: 0, l_pid: 0 };
    // SAFETY: the call only reads the structure.
    if unsafe { libc::fcntl(image.as_raw_fd(), libc::F_OFD_SETLK, &whole) } == 0 {
        return Ok(());
    }
    let error = io::Error::last_os_error();
    Err(match error.raw_os_error() {
        Some(libc::EAGAIN | libc::EACCES) => DiskFault::InUse,
        _ => error.into(),
    })
}

fn open_tap(name: &str) -> Result<Network, Error> {
    // SAFETY: all zeros are a valid request.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    let letters = request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(name.bytes());
    letters.for_each(|(letter, byte)| *letter = byte as libc::c_char);
    request.ifr_ifru.ifru_flags = (libc::IFF_TAP | libc::IFF_NO_PI) as i16;
    // Given a new name, Linux would make a device for root, which leads nowhere.
    // SAFETY: the name ends in a zero.
    let index = unsafe { libc::if_nametoindex(request.ifr_name.as_ptr()) };
    if name.len() >= libc::IFNAMSIZ || index == 0 {
        return Err(Error::NoTap(name.into()));
    }
    let mut attach = || {
        let link = File::options().read(true).write(true).open("/dev/net/tun")?;
        // SAFETY: the request is the structure that this call expects.
        if unsafe { libc::ioctl(link.as_raw_fd(), libc::TUNSETIFF, &mut request) } != 0 {
            return Err(io::Error::last_os_error());
        }
        Network::new(link, address_for(name))
    };
    attach().map_err(|source| Error::Tap { name: name.into(), source })
}

/// A local address that stays the same for a tap, so that its guest keeps its DHCP lease.
fn address_for(name: &str) -> [u8; 6] {
    let hash =
        name.bytes().fold(0u32, |hash, byte| hash.wrapping_mul(257).wrapping_add(byte.into()));
    let [a, b, c, d] = hash.to_be_bytes();
    [0x02, 0xA5, a, b, c, d]
}
