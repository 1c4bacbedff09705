//! A guest that sends requests at a scratch tree, for the tests and the fuzzer.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::PathBuf;

use rustix::fs::{CWD, FileType, mknodat};
use rustix::io::Errno;
use tempfile::TempDir;

use super::Share;
pub use super::wire::{opcode, pack};
use crate::devices::VirtioDevice;

pub const ROOT: u64 = 1;

/// A guest whose root is `shared` in a scratch folder, with `/rw` writable. Every link in it
/// leads to somewhere in that folder.
pub struct Guest {
    pub folder: TempDir,
    pub share: Share,
    /// How many bytes it offers for an answer.
    pub room: usize,
}

pub fn words(bytes: &[u8]) -> Vec<u64> {
    bytes.chunks_exact(8).map(bytemuck::pod_read_unaligned).collect()
}

impl Guest {
    pub fn unmounted() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let top = folder.path().canonicalize().unwrap();
        let root = top.join("shared");
        for directory in ["ro", "rw", "rw2", "proc"] {
            fs::create_dir_all(root.join(directory)).unwrap();
            fs::write(root.join(directory).join("file"), directory).unwrap();
        }
        fs::write(top.join("file"), "outside").unwrap();
        symlink("../ro", root.join("rw/up")).unwrap();
        symlink(top.join("file"), root.join("rw/out")).unwrap();
        mknodat(CWD, root.join("rw/fifo"), FileType::Fifo, 0o600.into(), 0).unwrap();
        Self { folder, share: Share::of(&root, &[root.join("rw")]).unwrap(), room: 4096 }
    }

    pub fn new() -> Self {
        let mut guest = Self::unmounted();
        guest.ask(opcode::INIT, 0, &pack(&[], &[7, 38, 0, 0]), &[]).unwrap();
        guest
    }

    pub fn host(&self, path: &str) -> PathBuf {
        self.folder.path().join("shared").join(path)
    }

    pub fn ask(
        &mut self,
        opcode: u32,
        node: u64,
        fixed: &[u8],
        names: &[&str],
    ) -> Result<Vec<u8>, Errno> {
        let mut request =
            [&pack(&[], &[0, opcode])[..], &pack(&[77, node, 0, 0], &[]), fixed].concat();
        names.iter().for_each(|name| request.extend(name.bytes().chain([0])));
        let answer = self.share.serve(&request, self.room);
        let header = words(&answer[..16]);
        assert_eq!((header[0] as u32 as usize, header[1]), (answer.len(), 77));
        match (header[0] >> 32) as i32 {
            0 => Ok(answer[16..].into()),
            error => Err(Errno::from_raw_os_error(-error)),
        }
    }

    pub fn node(&mut self, path: &str) -> Result<u64, Errno> {
        path.split('/')
            .try_fold(ROOT, |at, name| Ok(words(&self.ask(opcode::LOOKUP, at, &[], &[name])?)[0]))
    }

    /// All that is known about each file outside `/rw`.
    pub fn protected(&self) -> BTreeMap<PathBuf, String> {
        let (mut found, mut pending) = (BTreeMap::new(), vec![self.folder.path().to_owned()]);
        while let Some(path) = pending.pop() {
            let about = path.symlink_metadata().unwrap();
            let entries =
                fs::read_dir(&path).into_iter().flatten().map(|entry| entry.unwrap().path());
            pending.extend(entries.filter(|path| *path != self.host("rw")));
            let times = (about.mtime(), about.mtime_nsec(), about.ctime(), about.ctime_nsec());
            let state = format!("{:?}", (about.mode(), about.nlink(), times, fs::read(&path).ok()));
            found.insert(path, state);
        }
        found
    }
}
