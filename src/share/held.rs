//! The descriptors that stay open between requests. Each kind has a bound, so that a large tree
//! costs no more of them than a small one.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use rustix::fs::OFlags;
use rustix::io::{Errno, Result};

use super::tree::Object;

/// The handle of a directory that cannot be listed. The overlay opens one to make a file in it.
pub const UNREADABLE: u64 = 0;
/// The most descriptors in a [`Pool`].
const POOL_SIZE: usize = 256;
/// The guest's kernel repeats an `open` at once, unless it fails for a reason of its own.
const RETRY_TIME: Duration = Duration::from_secs(5);

/// A file that the guest has open.
pub struct Handle {
    pub node: u64,
    pub file: Object,
    /// `RDONLY`, `WRONLY` or `RDWR`.
    pub access: OFlags,
    /// Whether its writes go past the guest's page cache.
    pub direct: bool,
}

/// Files by their nodes. When it is full, the one that was used least recently goes.
pub struct Pool {
    files: HashMap<u64, (u64, Object)>,
    uses: u64,
    size: usize,
}

impl Pool {
    pub fn keep(&mut self, node: u64, file: &Object) {
        self.uses += 1;
        self.files.insert(node, (self.uses, file.clone()));
        if self.files.len() > self.size
            && let Some((&oldest, _)) = self.files.iter().min_by_key(|(_, (used, _))| used)
        {
            self.files.remove(&oldest);
        }
    }

    pub fn get(&self, node: u64) -> Option<&Object> {
        self.files.get(&node).map(|(_, file)| file)
    }
}

/// An `open` that was refused with `ESTALE`. The guest looks the path up again and repeats it,
/// but only once, so it gets the file of that lookup whatever the host does meanwhile.
struct Retry {
    process: u32,
    began: Instant,
    found: Option<(u64, Object)>,
}

pub struct Held {
    handles: HashMap<u64, Handle>,
    by_node: HashMap<u64, Vec<u64>>,
    last_handle: u64,
    most_handles: usize,
    /// Writable folders. A working directory is not open, yet lasts through a move or a removal.
    pub folders: Pool,
    /// What the guest has removed and still knows, such as a FIFO, which it opens without asking.
    pub nameless: Pool,
    retries: Vec<Retry>,
}

impl Held {
    pub fn new(descriptors: usize) -> Self {
        let size = POOL_SIZE.min(descriptors / 16);
        let pool = || Pool { files: HashMap::new(), uses: 0, size };
        Self {
            handles: HashMap::new(),
            by_node: HashMap::new(),
            last_handle: UNREADABLE,
            most_handles: descriptors - 3 * size,
            folders: pool(),
            nameless: pool(),
            retries: Vec::new(),
        }
    }

    pub fn require_free_handle(&self) -> Result<()> {
        if self.handles.len() < self.most_handles { Ok(()) } else { Err(Errno::NFILE) }
    }

    pub fn open(&mut self, handle: Handle) -> Result<u64> {
        self.require_free_handle()?;
        self.last_handle += 1;
        self.by_node.entry(handle.node).or_default().push(self.last_handle);
        self.handles.insert(self.last_handle, handle);
        Ok(self.last_handle)
    }

    pub fn close(&mut self, number: u64) {
        let Some(Handle { node, .. }) = self.handles.remove(&number) else { return };
        let others = self.by_node.entry(node).or_default();
        others.retain(|&other| other != number);
        if others.is_empty() {
            self.by_node.remove(&node);
        }
    }

    pub fn handle(&self, number: u64) -> Result<&Handle> {
        self.handles.get(&number).ok_or(if number == UNREADABLE {
            Errno::ACCESS
        } else {
            Errno::BADF
        })
    }

    pub fn handles_of(&self, node: u64) -> impl Iterator<Item = &Handle> {
        self.by_node.get(&node).into_iter().flatten().map(|number| &self.handles[number])
    }

    /// Whether the guest has the node open for reading.
    pub fn has_reader(&self, node: u64) -> bool {
        self.handles_of(node).any(|handle| handle.access != OFlags::WRONLY)
    }

    /// Any descriptor of the node's file.
    pub fn file_of(&self, node: u64) -> Option<&Object> {
        let awaited = || {
            let current = self.retries.iter().filter(|retry| retry.began.elapsed() < RETRY_TIME);
            current.flat_map(|retry| &retry.found).find(|found| found.0 == node)
        };
        (self.handles_of(node).next().map(|handle| &handle.file))
            .or_else(|| self.folders.get(node))
            .or_else(|| self.nameless.get(node))
            .or_else(|| awaited().map(|(_, file)| file))
    }

    pub fn forget(&mut self, node: u64) {
        self.folders.files.remove(&node);
        self.nameless.files.remove(&node);
    }

    /// The guest's `process` is about to repeat an `open`.
    pub fn expect_retry(&mut self, process: u32) {
        self.retries.retain(|retry| retry.began.elapsed() < RETRY_TIME);
        if self.retries.len() >= self.folders.size.max(1) {
            self.retries.remove(0);
        }
        self.retries.push(Retry { process, began: Instant::now(), found: None });
    }

    /// Notes a lookup. The last before the repeated `open` is that of its file.
    pub fn looked_up(&mut self, process: u32, found: Option<(u64, &Object)>) {
        let Some(index) = self.retry_of(process) else { return };
        match found {
            Some((node, file)) => self.retries[index].found = Some((node, file.clone())),
            None => _ = self.retries.remove(index),
        }
    }

    pub fn is_retrying(&self, process: u32) -> bool {
        self.retry_of(process).is_some_and(|index| self.retries[index].began.elapsed() < RETRY_TIME)
    }

    pub fn end_retry(&mut self, process: u32) {
        self.retries.retain(|retry| retry.process != process);
    }

    fn retry_of(&self, process: u32) -> Option<usize> {
        self.retries.iter().position(|retry| retry.process == process)
    }
}
