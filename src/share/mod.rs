//! The host's files for a guest: a virtio-fs device and the FUSE server behind it.
//!
//! The guest's kernel is not trusted to check anything. `tree` alone decides what a request may
//! reach and change; the rest translates between it and the protocol.

mod change;
mod held;
mod nodes;
mod rights;
mod session;
#[cfg(any(test, fuzzing))]
pub mod testbed;
#[cfg(test)]
mod tests;
mod tree;
mod view;
mod wire;

use std::io;
use std::path::{Path, PathBuf};

use rustix::io::Errno;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use self::session::Session;
use self::tree::Tree;
pub use self::view::GuestClock;
use self::view::View;
use self::wire::{Request, opcode};
use crate::devices::VirtioDevice;

/// What `firmware/linux/root.c` mounts.
const TAG: &[u8] = b"host";
const TAG_SIZE: usize = 36;
const VIRTIO_FS: u32 = 26;
/// Descriptors that the guest's open files leave for the rest of the monitor.
const SPARE_DESCRIPTORS: u64 = 128;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot share the host's files without its /proc: {0}")]
    Host(io::Error),
    #[error("cannot use --rw {}: {source}", path.display())]
    Folder { path: PathBuf, source: io::Error },
    #[error("cannot use --rw {}: the guest has its own /proc, /sys and /dev, so name a folder \
             that is apart from them", .0.display())]
    Hidden(PathBuf),
}

/// Is told of each file that the guest opens only to read it.
type OnRead = Box<dyn Fn(&Path) + Send>;

/// The device. It holds nothing about the guest until that mounts it.
pub struct Share {
    tree: Tree,
    session: Option<Session>,
    pub on_read: Option<OnRead>,
    steady: Option<GuestClock>,
}

impl Share {
    /// Shares the host's root, read-only but for the folders in `writable`.
    pub fn new(writable: &[PathBuf]) -> Result<Self, Error> {
        Self::of(Path::new("/"), writable)
    }

    pub fn of(root: &Path, writable: &[PathBuf]) -> Result<Self, Error> {
        Ok(Self { tree: Tree::new(root, writable)?, session: None, on_read: None, steady: None })
    }

    /// Hides what differs between runs on the same files, and dates changes by `clock`.
    pub fn steady(self, clock: GuestClock) -> Self {
        Self { steady: Some(clock), ..self }
    }

    /// The writable folders, by their real paths. None is inside another.
    pub fn writable(&self) -> &[PathBuf] {
        self.tree.writable()
    }

    /// Whether the guest sees what is at `path` on the host.
    pub fn shows(&self, path: &Path) -> bool {
        path.canonicalize().is_ok_and(|path| self.tree.find(&path).is_ok())
    }

    fn answer(&mut self, request: &mut Request, room: usize) -> Result<Vec<u8>, Errno> {
        if request.opcode == opcode::INIT {
            // A seeded run must not depend on the attributes of files that it merely lists.
            let answer = wire::negotiate(request, self.steady.is_none())?;
            self.session = Some(Session::new(most_open_files(), View::new(self.steady.clone())));
            return Ok(answer);
        }
        let session = self.session.as_mut().ok_or(Errno::PROTO)?;
        let answer = session.answer(&self.tree, request, room)?;
        if let Some((tell, node)) = self.on_read.as_ref().zip(session.opened_to_read.take()) {
            session.nodes.find(&self.tree, node).into_iter().for_each(|(_, path)| tell(path));
        }
        Ok(answer)
    }
}

/// Each file that the guest has open costs a descriptor, so this takes all that the host allows.
fn most_open_files() -> usize {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    (limit - SPARE_DESCRIPTORS.min(limit / 2)) as usize
}

impl VirtioDevice for Share {
    fn id(&self) -> u32 {
        VIRTIO_FS
    }

    /// One for urgent requests and one for the others, which are all served alike.
    fn queues(&self) -> usize {
        2
    }

    fn config(&self) -> Vec<u8> {
        let mut config = TAG.to_vec();
        config.resize(TAG_SIZE, 0);
        config.extend((self.queues() as u32 - 1).to_le_bytes());
        config
    }

    fn reset(&mut self) {
        self.session = None;
    }

    fn serve(&mut self, request: &[u8], room: usize) -> Vec<u8> {
        let Ok(mut request) = Request::parse(request) else { return Vec::new() };
        let result = self.answer(&mut request, room.saturating_sub(wire::ANSWER_HEADER));
        let Request { opcode, node, .. } = request;
        log::trace!("FUSE {opcode} on node {node}: {:?}", result.as_ref().map(Vec::len));
        request.answer(result)
    }
}
