//! The host's files that a guest may be running, as they were when it opened them.

use std::collections::HashMap;
use std::fs;
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use object::elf::ELFMAG;
use xxhash_rust::xxh3::{Xxh3Default, xxh3_64};

use super::format::File;
use crate::memory::PAGE_SIZE;

/// The hash of the page at the start of `bytes` as a mapping shows it, with zeros after their end.
pub fn page_hash(bytes: &[u8]) -> u64 {
    let mut page = [0; PAGE_SIZE as usize];
    let length = bytes.len().min(page.len());
    page[..length].copy_from_slice(&bytes[..length]);
    xxh3_64(&page)
}

impl File {
    pub fn holding(bytes: &[u8], path: &Path) -> Self {
        let (size, head, hash) = (bytes.len() as u64, page_hash(bytes), xxh3_64(bytes));
        Self { path: path.into(), is_kernel: false, size, head, hash }
    }
}

#[derive(Default)]
pub struct Files {
    /// Those that are not in the trace yet.
    pub opened: Vec<File>,
    pub defined: u64,
    /// A build opens its compiler again and again. By device, inode, size and time of change.
    hashes: HashMap<(u64, u64, u64, i64, i64), u64>,
}

impl Files {
    /// Takes note of a kernel, a module, a program or a library, and passes over any other file.
    pub fn note(&mut self, path: &Path, is_kernel: bool) -> io::Result<()> {
        // Opening a FIFO would wait for a writer.
        if !path.is_file() {
            return Ok(());
        }
        let (mut file, mut head) = (fs::File::open(path)?, Vec::new());
        (&file).take(PAGE_SIZE).read_to_end(&mut head)?;
        // The type is ET_EXEC or ET_DYN.
        let is_linked = matches!(head.get(16..18), Some([2 | 3, 0]));
        let is_module = path.extension().is_some_and(|extension| extension == "ko");
        if !(is_kernel || head.starts_with(&ELFMAG) && (is_linked || is_module)) {
            return Ok(());
        }
        let about = file.metadata()?;
        let version = (about.dev(), about.ino(), about.size(), about.ctime(), about.ctime_nsec());
        let hash = match self.hashes.get(&version) {
            Some(&hash) => hash,
            None => {
                let mut hasher = Xxh3Default::new();
                hasher.update(&head);
                io::copy(&mut file, &mut hasher)?;
                *self.hashes.entry(version).or_insert(hasher.digest())
            }
        };
        let (path, size, head) = (std::path::absolute(path)?, about.size(), page_hash(&head));
        self.opened.push(File { path, is_kernel, size, head, hash });
        Ok(())
    }
}
